"""The link and a broker's limit on the size of a message."""

import asyncio
from contextlib import asynccontextmanager

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from streamsvc.transport import arrow, topics
from streamsvc.transport.address import Address
from streamsvc.transport.link import outside_broker
from streamsvc.transport.messages import Inbox, Outgoing
from tests.running import Client, Mosquitto, until
from tests.streamsvc.transport import brokers

pytestmark = [pytest.mark.timeout(60), pytest.mark.filterwarnings("ignore:100% of the distance")]


@pytest.fixture(scope="module")
def window():
    names = np.repeat(np.arange(20_000), 2).astype(str)
    samples = {"time_s": np.tile([0.0, 1.0], 20_000), "speed_m_s": 10.0, "vehicle": names, "segment": names}
    return streamsvc.windows(samples).replace_schema_metadata({"run": "r", "state": "closed"})


def message(rows):
    return Outgoing(topics.windows("r"), arrow.to_bytes(rows), qos=1)


@asynccontextmanager
async def linked(url):
    async with outside_broker(Address.of(url), "service", Inbox(), []) as link:
        await asyncio.to_thread(until, lambda: link.connected)
        yield link


async def heard(link, mosquitto, *messages):
    with Client(mosquitto.url, "streamsvc/r/#") as listener:
        await link.publish([*messages, Outgoing("streamsvc/r/last", b"", qos=1)])
        await asyncio.to_thread(until, lambda: listener.heard("/last"))
    return [each.payload for each in listener.messages[:-1]]


def assert_are_parts(payloads, window):
    parts = [pa.ipc.open_stream(payload).read_all() for payload in payloads]
    assert [part.schema.metadata for part in parts] == [
        window.schema.metadata | {b"part": b"%d" % (index + 1), b"parts": b"%d" % len(parts)}
        for index in range(len(parts))
    ]
    assert pa.concat_tables(parts).equals(window)


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        ("max_packet_size", brokers.as_it_is),
        ("max_packet_size", brokers.older_broker),
        ("message_size_limit", brokers.as_it_is),
        ("message_size_limit", brokers.earlier_mosquitto),
    ],
)
async def test_only_a_window_that_does_not_fit_comes_in_parts(tmp_path, window, setting, kind):
    fitting = message(window.slice(0, len(window) * 1_900_000 // len(message(window).payload)))
    with Mosquitto(tmp_path, f"{setting} 2000000") as mosquitto:
        async with kind(mosquitto) as url, linked(url) as link:
            first, *parts, last = await heard(link, mosquitto, fitting, message(window), fitting)
    assert first == last == fitting.payload
    assert_are_parts(parts, window)


async def test_a_limit_may_change_between_connections(tmp_path, window):
    rows, settings = window.slice(0, 1000), tmp_path / "mosquitto.conf"
    with Mosquitto(tmp_path) as mosquitto:
        unlimited = settings.read_text()
        async with linked(mosquitto.url) as link:

            async def heard_with(line):
                mosquitto.kill()
                settings.write_text(unlimited + line)
                await asyncio.to_thread(until, lambda: not link.connected)
                await asyncio.to_thread(mosquitto.start)
                return await heard(link, mosquitto, message(rows))

            assert_are_parts(await heard_with("max_packet_size 50000\n"), rows)
            assert await heard_with("") == [message(rows).payload]


async def test_what_can_never_fit_is_reported_and_blocks_nothing(tmp_path, window, caplog):
    alert = Outgoing(topics.alert("r", "x", "nox_g"), bytes(2000), qos=1)
    with Mosquitto(tmp_path, "max_packet_size 1000") as mosquitto:
        async with linked(mosquitto.url) as link:
            assert await heard(link, mosquitto, message(window), alert) == []
    errors = [record.message for record in caplog.records if record.levelname == "ERROR"]
    assert [error.split()[0] for error in errors] == [topics.windows("r"), alert.topic]
