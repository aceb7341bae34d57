"""Many devices, each with its own topic, and large messages. Name cases to run only those. Linux only."""

import json
import os
import selectors
import socket
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from resource import RLIMIT_NOFILE, getrlimit, setrlimit

import numpy as np
import pyarrow as pa

from benchmarks.measuring import cpu_s, memory_mb, run_cases, written_kb
from streamsvc.transport import arrow
from tests.running import Client, Served, until

CONNECT = b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0"
ACKNOWLEDGEMENT_BYTES = 4
FOLDER = Path("build")  # on a disk, since the system's folder for such files may be in memory


@contextmanager
def serving(*arguments):
    """On one core. The senders get another."""
    FOLDER.mkdir(exist_ok=True)
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder, ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores)
        os.sched_setaffinity(0, cores[:1])
        served = stack.enter_context(Served(folder, *arguments))
        os.sched_setaffinity(0, cores[-1:])
        yield served


class Devices:
    """Raw QoS 1 packets, which cost the senders little. Each reports at its own moment of a second."""

    def __init__(self, served, count, as_gateway=False):
        setrlimit(RLIMIT_NOFILE, (getrlimit(RLIMIT_NOFILE)[1],) * 2)
        self.count, self.sent, self._answered_bytes, self._as_gateway = count, 0, 0, as_gateway
        self._selector, self._sockets, self._second = selectors.DefaultSelector(), [], int(time.time())
        for _ in range(1 if as_gateway else count):
            self._sockets.append(connection := socket.create_connection(("127.0.0.1", served.mqtt_port)))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(CONNECT)
            assert connection.recv(4) == b"\x20\x02\0\0"
            self._selector.register(connection, selectors.EVENT_READ)

    def send(self, number, second):
        topic = f"streamsvc/r/samples/{'gateway' if self._as_gateway else number}".encode()
        speed_m_s = abs((second + number) % 40 - 20) * 0.7
        sample = {
            "time_s": second,
            "vehicle": f"v{number}",
            "speed_m_s": speed_m_s,
            "segment": f"s{number % 500}",
        }
        body = (
            len(topic).to_bytes(2)
            + topic
            + (self.sent % 65_535 + 1).to_bytes(2)
            + json.dumps(sample).encode()
        )
        self._sockets[number % len(self._sockets)].sendall(
            bytes([0x32, len(body) % 128 | 128, len(body) // 128]) + body
        )
        self.sent += 1

    def drive(self, seconds, numbers=None, waiting=False):
        """In real time. Returns the most messages that were unacknowledged at once."""
        numbers, started, most = numbers or range(self.count), time.monotonic(), 0
        for second in range(seconds):
            for place, number in enumerate(numbers):
                while (early_s := started + second + place / len(numbers) - time.monotonic()) > 0.002:
                    self._read(early_s)
                self.send(number, self._second + second)
                if waiting:
                    self.wait()
            self._read(0)
            most = max(most, self._unacknowledged)
        self._second += seconds
        self.wait()
        return most

    def wait(self):
        while self._unacknowledged:
            self._read(1)

    @property
    def _unacknowledged(self):
        return self.sent - self._answered_bytes // ACKNOWLEDGEMENT_BYTES

    def _read(self, timeout_s):
        for key, _ in self._selector.select(timeout_s):
            self._answered_bytes += len(key.fileobj.recv(1 << 20))

    def close(self):
        for connection in self._sockets:
            connection.close()


def _cost(served, devices, seconds, **how):
    """CPU seconds and kB written for each message, and the most that waited."""
    before = np.array([cpu_s(served.process), written_kb(served.process), devices.sent])
    most = devices.drive(seconds, **how)
    busy_s, kb, messages = (
        np.array([cpu_s(served.process), written_kb(served.process), devices.sent]) - before
    )
    assert until(lambda: served.status("r")["samples"]["accepted"] == devices.sent)
    return busy_s / messages, kb / messages, most


def ten_thousand():
    costs_s = []
    for as_gateway in (True, False):
        with serving() as served:
            devices = Devices(served, 10_000, as_gateway)
            devices.drive(5)
            cost_s, _, most = _cost(served, devices, 90)
            costs_s.append(cost_s)
            yield (
                f"{'one gateway' if as_gateway else '10,000 connections'}: {cost_s * 1e6:.0f} µs a message, "
                f"{cost_s * 10_000:.0%} of a core, at most {most:,} unacknowledged, "
                f"peak {memory_mb(served.process, 'VmHWM'):,.0f} MB"
            )
            devices.close()
    yield f"a device's message costs {costs_s[1] / costs_s[0]:.2f} times the gateway's"


def silent():
    costs_s = []
    for count in (1, 10_001):
        with serving() as served:
            devices = Devices(served, count)
            devices.drive(2)
            devices.drive(35, [0])
            costs_s.append(_cost(served, devices, 30, numbers=[0])[0])
            devices.close()
    alone_ms, beside_ms = np.multiply(costs_s, 1000)
    yield f"a lone device's second takes {alone_ms:.1f} ms, and {beside_ms:.1f} beside 10,000 silent ones"


def _floor_kb():
    """Of appending 200 bytes to a file and syncing it."""
    process = type("Own", (), {"pid": os.getpid()})
    with tempfile.TemporaryFile(dir=FOLDER, buffering=0) as file:
        before_kb = written_kb(process)
        for _ in range(200):
            file.write(bytes(200))
            os.fsync(file.fileno())
        return (written_kb(process) - before_kb) / 200


def twenty():
    for waiting in (False, True):
        with serving() as served:
            devices = Devices(served, 20)
            devices.drive(5)
            how = "one sender that waits for each acknowledgement" if waiting else "each on its own"
            yield f"{how}: {_cost(served, devices, 120, waiting=waiting)[1]:.1f} kB written a message"
            devices.close()
    yield f"a bare append and fsync writes {_floor_kb():.1f} kB"


def _added_mb(served, client, payload, rows, run="r", source="large"):
    """To the peak of memory, and the longest that a message of another run waited meanwhile."""
    Path(f"/proc/{served.process.pid}/clear_refs").write_text("5")
    before_mb, counted = memory_mb(served.process), sum(served.status(run).get("samples", {}).values())
    client.paho.publish(f"streamsvc/{run}/samples/{source}", payload, 1)
    waits_s, calm = [], 0
    while calm < 20:
        started = time.monotonic()
        client.publish("streamsvc/other/samples/one", {"time_s": time.time(), "speed_m_s": 9})
        waits_s.append(time.monotonic() - started)
        time.sleep(0.1)
        is_done = sum(served.get("run", run=run)["samples"].values()) >= counted + rows
        calm = calm + 1 if is_done and waits_s[-1] < 0.05 else 0
    added_mb = memory_mb(served.process, "VmHWM") - before_mb
    return (
        f"{len(payload) / 1e6:.1f} MB adds {added_mb:.0f} MB; another run waits at most {max(waits_s):.1f} s"
    )


def _traffic(vehicles, first_s, seconds, segments, by_vehicle=False, prefix="v"):
    rows, names = np.arange(vehicles * seconds), pa.array([f"s{each}" for each in range(segments)])
    number, second = np.divmod(rows, seconds) if by_vehicle else np.divmod(rows, vehicles)[::-1]
    return pa.table({
        "time_s": first_s + second.astype(float),
        "vehicle": pa.array([f"{prefix}{each}" for each in range(vehicles)]).take(number),
        "speed_m_s": abs((second + number) % 40 - 20) * 0.7,
        "segment": names.take((number + second // 30) % segments),
    })  # fmt: skip


def large():
    warm = _traffic(1000, -100, 90, 1000)
    payloads = {
        "Arrow by time": lambda: arrow.to_bytes(_traffic(1000, 0, 9900, 1000), "zstd"),
        "Arrow by vehicle": lambda: arrow.to_bytes(_traffic(1000, 0, 9900, 1000, by_vehicle=True), "zstd"),
        "JSON": lambda: json.dumps(_traffic(1000, 0, 750, 1000).to_pylist()).encode(),
    }
    for name, payload in payloads.items():
        with serving() as served, Client(served.broker) as client:
            client.publish("streamsvc/r/samples/large", arrow.to_bytes(warm))
            rows = 750_000 if name == "JSON" else 9_900_000
            yield f"{rows:,} rows of {name} in {_added_mb(served, client, payload(), rows)}"


def back_fill():
    with serving() as served, Client(served.broker) as client:
        for first_s in range(0, 3600, 30):
            every_tenth = _traffic(10_000, first_s, 30, 10_000).filter(np.arange(300_000) // 10_000 % 10 == 0)
            client.publish("streamsvc/r/samples/city", arrow.to_bytes(every_tenth, "zstd"))
        until(lambda: served.get("run", run="r")["samples"]["accepted"] == 3_600_000)
        late = arrow.to_bytes(_traffic(3, 0, 3500, 10_000, prefix="late"))
        yield f"an hour into 10,000 segments, in {_added_mb(served, client, late, 10_500, source='late')}"


if __name__ == "__main__":
    run_cases([ten_thousand, silent, twenty, large, back_fill], sys.argv[1:])
