"""Where the default event loop cannot watch a socket, as on Windows."""

import asyncio
from types import SimpleNamespace

import pytest

from streamsvc.cli import demo
from streamsvc.cli.commands import serve
from streamsvc.cluster import shard
from streamsvc.pipeline.partition import Partition
from streamsvc.service.config import Config
from streamsvc.service.service import Service
from streamsvc.transport.address import Address
from tests.running import Mosquitto


class LikeProactor(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError

    add_writer = remove_reader = remove_writer = add_reader


@pytest.fixture
def loops(monkeypatch):
    """The loop of each service that got a connection. It stops at that."""
    connected = []

    async def work(service, processor, link):
        async with asyncio.timeout(10):
            while not link.connected:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        connected.append(asyncio.get_running_loop())

    monkeypatch.setattr(asyncio.events, "new_event_loop", LikeProactor)
    monkeypatch.setattr(Service, "work", work)
    return connected


def start_serve(settings, monkeypatch):
    monkeypatch.setattr(serve.console, "log_to_console", lambda: None)  # these change the whole process
    monkeypatch.setattr(serve.startup, "prepare_kernels", lambda: None)
    serve.serve(settings)


def start_demo(settings, monkeypatch):
    monkeypatch.setattr(demo, "_copy_scenario", lambda folder: folder)
    monkeypatch.setattr(demo, "_drive", lambda *_: None)
    demo.run_demo(settings, demo.Show(None, None, False))


@pytest.mark.parametrize("start", [start_serve, start_demo])
def test_a_service_connects_to_an_outside_broker(start, loops, tmp_path, monkeypatch):
    with Mosquitto(tmp_path) as mosquitto:
        start({"data": tmp_path / "data", "http_port": 0, "broker": mosquitto.url}, monkeypatch)
    assert len(loops) == 1


def test_the_embedded_broker_keeps_the_default_loop(loops, tmp_path, monkeypatch):
    start_serve({"data": tmp_path / "data", "http_port": 0, "mqtt_port": 0}, monkeypatch)
    assert list(map(type, loops)) == [LikeProactor]


def test_a_shard_connects(loops, tmp_path, monkeypatch):
    stopping_worker = SimpleNamespace(status=SimpleNamespace(name="closing"))
    monkeypatch.setattr("distributed.get_worker", lambda: stopping_worker)
    monkeypatch.setattr("distributed.secede", lambda: None)
    with Mosquitto(tmp_path) as mosquitto:
        config = Config.of({"data": tmp_path / "data"})
        shard.run_shard(config, Partition(0, 1), Address.of(mosquitto.url), "store", "owner")
    assert len(loops) == 1
