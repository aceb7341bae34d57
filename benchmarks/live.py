"""The service through a real Mosquitto, with commits on. Name cases to run only those. Linux only."""

import asyncio
import cProfile
import json
import pstats
import socket
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import aiomqtt
import numpy as np

import streamsvc
from benchmarks.city import City
from benchmarks.measuring import cpu_s, memory_mb, run_cases, spread, timed, written_kb
from benchmarks.offline import BOLOGNA, FOLDER, bologna
from streamsvc.client import packing
from streamsvc.service.config import Config
from streamsvc.service.processor import Processor
from streamsvc.store.reader import reading
from streamsvc.transport.messages import Incoming
from streamsvc.transport.wire import Envelope, SampleMessage
from streamsvc_drivers.frame import complete_until, to_frame
from tests import needs
from tests.running import Client, Mosquitto, Served, until

RUNS = 3
JSON_MESSAGES = 200_000
EVERY_S = 10  # how often the default windows are published
STAGES = {  # each by a module and a function
    "the whole step": ("processor", "step"),
    "unpacking and checking": ("arrow", "from_bytes"),
    "the journal": ("writer", "add_entry"),
    "the pipeline": ("pipeline", "push"),
    "storing the pane": ("journal", "store_subtotals"),
    "the window's rows and message": ("publishing", "announce"),
    "the commit": ("~", "<method 'commit' of 'sqlite3.Connection' objects>"),
}


@contextmanager
def serving(*arguments):
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(folder, "max_queued_messages 0", "set_tcp_nodelay true") as mosquitto,
        Served(folder, *arguments, broker=mosquitto.url) as served,
    ):
        yield served


def coupled():
    folder = bologna()
    peer_s = timed(
        lambda: needs.sumo("sumo", *BOLOGNA, "--emission-output", "out.xml", cwd=FOLDER / "phemlight"), 2
    )
    runs = iter("ab")
    with serving() as served:
        ours_s = timed(lambda: served.feed(folder / "run.sumocfg", next(runs), "--", *BOLOGNA[2:]), 2)
    yield f"SUMO's emission-output {peer_s:.1f} s, our feed {ours_s:.1f} s: {peer_s / ours_s:.2f} times"


def _has_snapshot(served):
    with reading(served.data) as store:
        return bool(store.connection.execute("SELECT 1 FROM snapshots").fetchone())


def _wire_bytes_a_sample(frame):
    pieces = packing.pieces(to_frame(frame), packing.FRAME_BYTES)
    return sum(len(SampleMessage(piece).to_bytes()) for piece in pieces) / len(frame)


def _flat_out(city, motions, next_frame):
    samples = len(next_frame) * len(motions)
    with (
        serving() as served,
        Client(served.broker, "streamsvc/city/windows") as watcher,
        streamsvc.Publisher(served.broker, run="city") as publisher,
    ):
        windows_at, started, idle_s = [], time.monotonic(), cpu_s(served.process)
        watcher.paho.on_message = lambda *heard: windows_at.append(heard[-1].timestamp)
        for second, motion in enumerate(motions):
            publisher.send(city.frame(*motion), until_s=second + 1)
        until(lambda: len(windows_at) == len(motions) // EVERY_S)
        assert served.status("city")["samples"]["accepted"] == samples
        assert _has_snapshot(served)
        figures = {
            "times real time": len(motions) / (windows_at[-1] - started),
            "between the slowest two windows": EVERY_S / max(np.diff([started, *windows_at])),
            "peak in GB": memory_mb(served.process, "VmHWM") / 1000,
            "ns of the service's processor time a sample": (cpu_s(served.process) - idle_s) / samples * 1e9,
            "bytes written a sample": 1000 * written_kb(served.process) / samples,
            "GB in the store": sum(each.stat().st_size for each in served.data.iterdir()) / 1e9,
        }
        served.kill()
        killed = time.monotonic()
        served.start()
        publisher.send(next_frame)
        until(lambda: served.status("city")["samples"]["accepted"] == samples + len(next_frame))
        return figures | {
            "s to go on after a kill": time.monotonic() - killed,
            "peak in GB then": memory_mb(served.process, "VmHWM") / 1000,
        }


def _spreads(runs, form):
    return (f"{name}: {spread([run[name] for run in runs], form)}" for name in runs[0])


def two_million(seconds=90):
    """As fast as the service takes them, with the default windows. Then it is killed, and started again.

    The sender and the broker share the service's cores. The vehicles' motion is made up beforehand.
    """
    city = City(2_000_000, 200_000)
    motions, next_frame = [city.move() for _ in range(seconds)], city.step()
    yield from _spreads([_flat_out(city, motions, next_frame) for _ in range(RUNS)], ".2f")
    yield f"{_wire_bytes_a_sample(next_frame):.0f} bytes a sample on the wire"


def _delays_ms(windows=120):
    city = City(100_000, 20_000)
    with (
        serving("--window", 12, "--every", 2) as served,
        Client(served.broker, "streamsvc/city/windows") as watcher,
        streamsvc.Publisher(served.broker, run="city") as publisher,
    ):
        sent_at, started = [], time.monotonic()
        for step in range(2 * (windows + 1)):
            time.sleep(max(started + 0.4 * step - time.monotonic(), 0))
            frame = city.step()
            sent_at.append(time.monotonic())
            publisher.send(frame, until_s=city.time_s)
        until(lambda: len(watcher.messages) == windows + 1)
        assert _has_snapshot(served)
        assert all(len(window) > 19_000 for window in watcher.windows())
        delays_ms = [
            1000 * (each.timestamp - at) for each, at in zip(watcher.messages, sent_at[1::2], strict=True)
        ]
    first_ms, *delays_ms = delays_ms
    return {
        "99th percentile in ms": np.percentile(delays_ms, 99),
        "median": np.median(delays_ms),
        "longest": max(delays_ms),
        "the run's very first": first_ms,
    }


def latency():
    """From just before a window's last step is sent until a subscriber has the window.

    Like the default windows, these consist of six panes. Steps come at 2.5 times real time.
    """
    return _spreads([_delays_ms() for _ in range(RUNS)], ".0f")


def latency_stages(windows=40):
    """The service's share of `latency`, without a broker. The profiler adds a little to each figure."""
    city, profile = City(100_000, 20_000), cProfile.Profile()
    with tempfile.TemporaryDirectory() as folder:
        processor = Processor(Config.of({"data": folder, "window_s": 12, "every_s": 2}))
        for step in range(-12, 2 * windows):
            frame = complete_until(to_frame(city.step()), city.time_s)
            payload = SampleMessage(frame, Envelope("s", (step + 12) * len(frame))).to_bytes()
            messages = [Incoming("streamsvc/city/samples/one", payload)]
            if step >= 0 and step % 2:
                assert len(profile.runcall(processor.step, messages).messages) == 2  # a window and a receipt
            else:
                processor.step(messages)
            while processor.step([]).upkeep:
                pass
        processor.store.close()
    taken_s = Counter()
    for (path, _, name), (_, _, _, cumulative_s, _) in pstats.Stats(profile).stats.items():
        taken_s[Path(path).stem, name] += cumulative_s
    for stage, function in STAGES.items():
        yield f"{stage}: {1000 * taken_s[function] / windows:.1f} ms"


def _flood(broker, run):
    """Raw PUBLISH packets, so that the sender costs next to nothing."""
    topic, packets = f"streamsvc/{run}/samples/one".encode(), [b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0"]
    for index in range(JSON_MESSAGES):
        sample = {
            "time_s": index // 1000,
            "vehicle": f"v{index % 1000}",
            "speed_m_s": index % 7,
            "segment": "a",
        }
        body = len(topic).to_bytes(2) + topic + json.dumps(sample).encode()
        packets.append(bytes([0x30, len(body)]) + body)
    connection, flood = (
        socket.create_connection(("127.0.0.1", int(broker.rpartition(":")[2]))),
        b"".join(packets),
    )
    started = time.perf_counter()
    connection.sendall(flood)
    return connection, started


async def _bare_subscriber_s(broker):
    async with aiomqtt.Client("127.0.0.1", int(broker.rpartition(":")[2])) as client:
        await client.subscribe("streamsvc/#")
        flooding = asyncio.create_task(asyncio.to_thread(_flood, broker, "bare"))
        for _ in range(JSON_MESSAGES):
            await anext(client.messages)
        finished = time.perf_counter()
    connection, started = await flooding
    connection.close()
    return finished - started


def json_messages():
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder, "max_queued_messages 0") as mosquitto:
        peer_s = asyncio.run(_bare_subscriber_s(mosquitto.url))
    with serving() as served:
        connection, started = _flood(served.broker, "r")
        with connection:
            until(lambda: served.get("status")["messages"] == JSON_MESSAGES)
        ours_s = time.perf_counter() - started
        assert served.status("r")["samples"]["accepted"] == JSON_MESSAGES
    rate, peer = JSON_MESSAGES / ours_s, JSON_MESSAGES / peer_s
    yield f"{rate:,.0f} a second, a bare aiomqtt subscriber {peer:,.0f}: {rate / peer:.0%}"


def soak():
    """100 million samples of 50,000 vehicles at a time, each of which stays for a minute or so."""
    city = City(50_000, 10_000, trip_s=60)
    with serving() as served, streamsvc.Publisher(served.broker, run="soak") as publisher:
        started = time.perf_counter()
        for tenth in range(1, 11):
            for _ in range(200):
                publisher.send(city.step())
            until(lambda: served.status("soak")["samples"]["accepted"] == city.time_s * 50_000)
            taken_s = time.perf_counter() - started
            yield f"{tenth}0 million after {taken_s:.1f} s, {memory_mb(served.process):.0f} MB"


if __name__ == "__main__":
    run_cases([coupled, two_million, latency, latency_stages, json_messages, soak], sys.argv[1:])
