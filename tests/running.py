"""The service, a real Mosquitto and an independent MQTT client, each as a test's own process or thread."""

import json
import os
import signal
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import httpx
import paho.mqtt.client as mqtt
import pyarrow as pa
from prometheus_client.parser import text_string_to_metric_families

from tests import needs

PATIENCE_S = 240


def until(condition, patience_s=PATIENCE_S):
    """The condition's first true value."""
    deadline = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    process = None

    def launch(self, command, log, **options):
        with log.open("ab") as file:
            self.process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, **options)

    def stop(self, sent=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(sent)
        return self.process.wait(PATIENCE_S)

    def kill(self):
        self.stop(signal.SIGKILL)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        if self.process:
            self.kill()


class Served(Process):
    """`streamsvc serve` with its store in `folder`. It keeps its ports when it is started again."""

    def __init__(self, folder, *arguments, broker=None, environment=None, authority=None, disk=None):
        self.data, self._log = disk.folder if disk else Path(folder, "data"), Path(folder, "serve.log")
        self.http_port, self.mqtt_port = needs.free_port(), needs.free_port()
        tls = "s" if authority else ""
        self.url = f"http{tls}://127.0.0.1:{self.http_port}"
        self.broker = broker or f"mqtt{tls}://127.0.0.1:{self.mqtt_port}"
        self.environment = os.environ | (environment or {})
        token = self.environment.get("STREAMSVC_HTTP_TOKEN")
        self.http = httpx.Client(
            base_url=self.url,
            timeout=60,
            trust_env=False,
            verify=ssl.create_default_context(cafile=authority) if authority else False,
            headers={"Authorization": f"Bearer {token}"} if token else {},
        )
        link = ("--broker", broker) if broker else ("--mqtt-port", self.mqtt_port)
        self.command = [
            *(disk.prefix if disk else ()),
            *needs.STREAMSVC,
            "serve",
            "--data",
            self.data,
            "--http-port",
            self.http_port,
            *link,
            *arguments,
        ]

    def start(self, wait=True):
        self.launch(self.command, self._log, env=self.environment)
        if wait:
            until(self.is_ready)
        return self

    def is_ready(self):
        assert self.process.poll() is None, self.log
        return is_listening(self.http_port) and self.http.get("/readyz").status_code == 200

    @property
    def log(self):
        return self._log.read_text()

    def get(self, path, **query):
        return self.http.get(f"/api/v1/{path}", params=query).raise_for_status().json()

    def status(self, run):
        return next((each for each in self.get("runs")["runs"] if each["name"] == run), {})

    def wait_for(self, run, state="ended"):
        return until(lambda: (status := self.status(run)).get("state") == state and status)

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def feed(self, source, run, *arguments, **options):
        return needs.streamsvc("feed", source, "--broker", self.broker, "--run", run, *arguments, **options)

    def export(self, run, *arguments):
        path = self.data.parent / "exported.parquet"
        needs.streamsvc("export", "--data", self.data, "--run", run, "-o", path, *arguments)
        return read_parquet(path)


class Mosquitto(Process):
    """On its default settings, unless `lines` add to them."""

    def __init__(self, folder, *lines, anonymous=True):
        self.port, self._folder = needs.free_port(), Path(folder)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        own_user = ["user root"] if os.geteuid() == 0 else []  # or it could not read the test's files
        settings = [
            *own_user,
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {str(anonymous).lower()}",
            *lines,
        ]
        (self._folder / "mosquitto.conf").write_text("\n".join(settings) + "\n")

    def start(self):
        self.launch(
            [needs.program("mosquitto"), "-c", self._folder / "mosquitto.conf"],
            self._folder / "mosquitto.log",
        )
        until(lambda: is_listening(self.port), 30)
        return self


class Dask(Process):
    def __init__(self, folder, role, *arguments):
        options = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        self._command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *options]
        self._log = folder / f"{role}.log"

    def start(self):
        self.launch(self._command, self._log)
        return self


class Client:
    """Plain paho, which shares no code with the product. It keeps what it hears."""

    def __init__(self, url, *filters, protocol=mqtt.MQTTv311):
        self.messages, subscribed = [], []
        self.paho = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=protocol)
        self.paho.on_message = lambda client, data, message: self.messages.append(message)
        self.paho.on_subscribe = lambda *_: subscribed.append(True)
        self.paho.on_connect = lambda *_: self.paho.subscribe([(each, 1) for each in filters or ["nothing"]])
        self.paho.connect("127.0.0.1", int(url.rpartition(":")[2]))
        self.paho.loop_start()
        until(lambda: subscribed, 30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.paho.disconnect()
        self.paho.loop_stop()

    def publish(self, topic, *payloads, qos=1, retain=False):
        """Each payload is bytes, or else something to write as JSON. Waits for the broker's confirmation."""
        encoded = [each if isinstance(each, bytes) else json.dumps(each) for each in payloads]
        for sent in [self.paho.publish(topic, each, qos, retain) for each in encoded]:
            sent.wait_for_publish(PATIENCE_S)

    def heard(self, part):
        return [message for message in list(self.messages) if part in message.topic]

    def windows(self):
        return [pa.ipc.open_stream(message.payload).read_all() for message in self.heard("/windows")]

    def latest_rows(self):
        """The last version of each published window, in order."""
        by_begin = {table["begin_s"][0].as_py(): table for table in self.windows() if len(table)}
        return [row for begin in sorted(by_begin) for row in by_begin[begin].to_pylist()]


def read_parquet(path):
    from pyarrow import parquet

    return parquet.read_table(path).to_pylist()


def offline(folder, source, *arguments):
    """The window rows that `streamsvc run` gives."""
    needs.streamsvc("run", source, "-o", Path(folder, "offline.parquet"), *arguments)
    return read_parquet(Path(folder, "offline.parquet"))
