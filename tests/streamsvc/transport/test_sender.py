"""Senders against real Mosquitto, with the service's processor behind it."""

import asyncio
import json
import threading
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from streamsvc.client import feeding, sender
from streamsvc.client.sender import Sender
from streamsvc.client.spool import SpooledSender
from streamsvc.errors import StreamsvcError
from streamsvc.transport.messages import Incoming
from streamsvc_drivers.frame import to_frame
from streamsvc_drivers.registry import open_driver
from tests.running import Client, Mosquitto, until
from tests.streamsvc.service.harness import Desk, expected, trip
from tests.streamsvc.transport import brokers

pytestmark = [pytest.mark.timeout(60), pytest.mark.filterwarnings("ignore:100% of the distance")]

LIMIT = "max_packet_size 50000"


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(sender, "ASK_AFTER_S", 0.1)
    monkeypatch.setattr(sender, "RECONNECT_AFTER_S", 0.05)


class Service:
    """It starts in no time, and keeps the messages that reach it."""

    def __init__(self, folder):
        self.desk, self.tables = Desk(folder), []
        self._folder, self._lock = folder, threading.Lock()

    def answer(self, paho, _, message):
        with self._lock:
            self.tables.append(pa.ipc.open_stream(message.payload).read_all())
            for each in self.desk.step([Incoming(message.topic, message.payload)]).messages:
                if "/receipts/" in each.topic:
                    paho.publish(each.topic, each.payload)

    def forget(self):
        with self._lock:
            self.desk.close()
            self.desk = Desk(self._folder / "afresh")

    def accepted(self):
        with self._lock:
            return self.desk.status()["samples"]["accepted"] if self.desk.processor.store.find("r") else 0


@contextmanager
def served(folder, *lines):
    service = Service(folder)
    with Mosquitto(folder, *lines) as mosquitto, Client(mosquitto.url, "streamsvc/r/samples/+") as client:
        client.paho.on_message = service.answer
        client.paho.reconnect_delay_set(0.05, 0.05)
        yield mosquitto, service
    service.desk.close()


def trips(vehicles=10, seconds=600):
    """One vehicle after the other, so that cutting by rows alone would make most of them late."""
    return pa.Table.from_pylist([row for each in range(vehicles) for row in trip(0, seconds - 1, str(each))])


def publish(url, samples, **options):
    with streamsvc.Publisher(url, run="r", **options) as publisher:
        publisher.send(samples)


def network_file(folder, segments):
    corners = np.random.default_rng(1).uniform(11, 11.1, (segments, 2, 2)).tolist()
    features = [
        {
            "type": "Feature",
            "properties": {"id": str(n or "x")},
            "geometry": {"type": "LineString", "coordinates": line},
        }
        for n, line in enumerate(corners)
    ]
    (folder / "net.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return folder / "net.geojson"


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        (LIMIT, brokers.as_it_is),
        (LIMIT, brokers.older_broker),
        (LIMIT, brokers.curt_broker),
        ("message_size_limit 50000", brokers.as_it_is),
    ],
)
async def test_a_large_table_is_split_and_gives_the_same_windows(tmp_path, setting, kind):
    with served(tmp_path, setting) as (mosquitto, service):
        async with kind(mosquitto) as url:
            await asyncio.to_thread(publish, url, trips())
        assert service.desk.stored() == expected(trips())


def test_frames_that_wait_are_split_when_the_limit_is_lowered(tmp_path):
    with served(tmp_path) as (mosquitto, service):
        with streamsvc.Publisher(mosquitto.url, run="r") as publisher:
            mosquitto.kill()
            publisher.send(trips())
            with (tmp_path / "mosquitto.conf").open("a") as settings:
                print(LIMIT, file=settings)
            mosquitto.start()
        assert service.desk.stored() == expected(trips())


@pytest.mark.parametrize("setting", [LIMIT, "message_size_limit 50000"])
def test_a_network_that_cannot_fit_is_an_error_with_a_way_out(tmp_path, setting):
    with served(tmp_path, setting) as (mosquitto, _), pytest.raises(ValueError, match="serve --network"):
        publish(mosquitto.url, trips(1), network=network_file(tmp_path, 3000))


def test_a_sources_own_network_is_left_out_since_its_user_cannot_do_that(tmp_path, caplog):
    (tmp_path / "trip.csv").write_text("time_s,speed_m_s\n0,10\n1,10\n")
    driver = open_driver(str(tmp_path / "trip.csv"))
    driver.network = network_file(tmp_path, 3000)
    with served(tmp_path, LIMIT) as (mosquitto, service):
        feeder = Sender(mosquitto.url, "r", "one")
        feeding.feed(driver, feeder)
        feeder.disconnect()
        assert service.accepted() == 2
    assert "serve --network" in caplog.text


@pytest.mark.filterwarnings("ignore:1 rows were skipped")
def test_a_sample_that_cannot_fit_is_counted_as_invalid_and_blocks_nothing(tmp_path, caplog):
    samples = [*trip(0, 4), *trip(5, 5, "x" * 60_000), *trip(5, 9)]
    with served(tmp_path, LIMIT) as (mosquitto, service):
        publish(mosquitto.url, pa.Table.from_pylist(samples))
        assert service.desk.stored() == expected(trip(0, 9))
        assert service.desk.status()["samples"]["invalid"] == 1
    assert "counts as invalid" in caplog.text


def test_no_message_has_over_a_million_rows_or_unpacks_to_over_32_mb(tmp_path):
    nothing = pa.array(np.full(1_100_000, np.nan))  # two columns that share their memory
    uneven = ["x" * 100_000] * 400 + [""] * 99_600
    with served(tmp_path) as (mosquitto, service):
        feeder = Sender(mosquitto.url, "r", "one")
        feeder.send(pa.record_batch({"time_s": nothing, "speed_m_s": nothing}))
        feeder.send(to_frame({"time_s": 0.0, "speed_m_s": np.nan, "vehicle": uneven}))
        feeder.flush()
        feeder.disconnect()
    assert feeder.receipt.offset == 1_200_000
    assert max(map(len, service.tables)) <= 1_000_000
    assert max(table.nbytes for table in service.tables) <= 32_000_000


def frame(first_s, last_s):
    return to_frame(pa.Table.from_pylist(trip(first_s, last_s)))


def test_a_publisher_that_was_forgotten_carries_on(tmp_path):
    with served(tmp_path) as (mosquitto, service):
        publisher = streamsvc.Publisher(mosquitto.url, run="r", network=network_file(tmp_path, 3))
        publisher.send(frame(0, 9))
        until(lambda: service.accepted() == 10)
        service.forget()
        with pytest.warns(UserWarning, match="as a new stream"), publisher:  # noqa: PT031
            publisher.send(frame(10, 19))
            publisher.send(frame(20, 24))
            until(lambda: service.accepted() == 15, 30)  # without waiting for more to be sent
            publisher.send(frame(25, 29))
        assert service.desk.stored() == expected(trip(10, 29), network=tmp_path / "net.geojson")


def test_a_device_that_was_forgotten_carries_on(tmp_path, caplog):
    with served(tmp_path) as (mosquitto, service):
        device = SpooledSender(mosquitto.url, "r", "car", tmp_path)
        with closing(device.spool):
            device.send(frame(0, 9))
            until(lambda: device.delivered == 10)
            service.forget()
            device.send(frame(10, 29))
            device.finish()
        assert service.desk.stored() == expected(trip(10, 29))
    (warning,) = [record.message for record in caplog.records if record.name.startswith("streamsvc.client")]
    assert "as a new stream" in warning


def test_a_file_that_was_forgotten_is_an_error(tmp_path):
    with served(tmp_path) as (mosquitto, service):
        feeder = Sender(mosquitto.url, "r", "file", "its digest")
        feeder.send(frame(0, 9))
        feeder.flush()
        service.forget()
        with pytest.raises(StreamsvcError, match="no longer has what it confirmed"):
            feeder.finish()
        feeder.disconnect()
