import asyncio
import json

from streamsvc.service.service import Service
from streamsvc.transport import messages
from streamsvc.transport.address import Address
from streamsvc.transport.link import outside_broker
from streamsvc.transport.messages import Incoming
from streamsvc.transport.topics import ALL_SAMPLES
from tests.running import Client, Mosquitto, until
from tests.streamsvc.service.harness import trip

TOPIC = "streamsvc/r/samples/one"


class BrokerAway:
    connected = False
    reconnections = 0

    async def publish(self, messages):
        await asyncio.Event().wait()


async def test_windows_that_a_stop_kept_from_the_broker_go_out_after_the_restart(desk):
    service = Service(desk.config)
    service.inbox.put(Incoming(TOPIC, json.dumps(trip(0, 130)).encode()))
    working = asyncio.create_task(service.work(desk.processor, BrokerAway()))
    await asyncio.to_thread(until, lambda: service.counts["messages"])
    service.stop()
    await working
    desk.restart()
    desk.send()
    assert desk.announced() == [(0, "closed"), (60, "closed")]


async def test_a_brokers_backlog_beyond_the_inbox_is_worked_off(desk, tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "MOST_WAITING", 200)
    service, samples = Service(desk.config), trip(0, 3000)
    with Mosquitto(tmp_path, "max_queued_messages 0") as mosquitto:

        def link():
            return outside_broker(Address.of(mosquitto.url), "service", service.inbox, [ALL_SAMPLES])

        async with link() as first:  # leaves a session behind
            await asyncio.to_thread(until, lambda: first.connected)
        with Client(mosquitto.url) as client:
            client.publish(TOPIC, *samples)
        async with link() as second:
            working = asyncio.create_task(service.work(desk.processor, second))
            await asyncio.to_thread(until, lambda: service.counts["messages"] >= len(samples), 60)
            service.stop()
            await working
    assert desk.status()["samples"]["accepted"] == len(samples)
