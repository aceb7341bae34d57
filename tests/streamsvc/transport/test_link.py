"""The link against real Mosquitto."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from streamsvc.transport import inbox_client, messages, topics
from streamsvc.transport import link as link_module
from streamsvc.transport.address import Address
from streamsvc.transport.link import outside_broker
from streamsvc.transport.messages import Inbox, Outgoing
from tests.running import Client, Mosquitto, until
from tests.streamsvc.transport.brokers import older_broker


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path, "max_queued_messages 0") as broker:
        yield broker


async def soon(condition):
    await asyncio.to_thread(until, condition, 30)


@asynccontextmanager
async def linked(url, inbox):
    async with outside_broker(Address.of(url), "service", inbox, ["in"]) as link:
        await soon(lambda: link.connected)
        yield link


def publish(url, numbers):
    with Client(url) as client:
        client.publish("in", *numbers)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_what_was_not_confirmed_comes_again_and_nothing_else(mosquitto, version):
    async with older_broker(mosquitto) as older_url:
        url, first, second = mosquitto.url if version == "5" else older_url, Inbox(), Inbox()
        async with linked(url, first):
            await asyncio.to_thread(publish, mosquitto.url, range(10))
            await soon(lambda: len(first) == 10)
            for message in (await first.take(0))[:6]:
                message.confirm()
        await asyncio.to_thread(publish, mosquitto.url, [10])
        async with linked(url, second):
            await soon(lambda: len(second) >= 5)
    assert [json.loads(message.payload) for message in await second.take(0)] == [6, 7, 8, 9, 10]


async def test_a_full_inbox_stops_the_reading_but_not_the_publishing(mosquitto, monkeypatch):
    monkeypatch.setattr(messages, "MOST_WAITING", 20)
    monkeypatch.setattr(inbox_client, "PACKETS_PER_READ", 5)
    inbox, received = Inbox(), []
    async with linked(mosquitto.url, inbox) as link:
        await asyncio.to_thread(publish, mosquitto.url, range(300))
        await soon(lambda: inbox.full)
        with Client(mosquitto.url, "out") as listener:
            await link.publish([Outgoing("out", b"1", qos=1), Outgoing("out", b"2")])
            await soon(lambda: len(listener.messages) == 2)
        assert len(inbox) <= 25
        while len(received) < 300:
            received += await inbox.take(1)
    assert [json.loads(message.payload) for message in received] == list(range(300))


async def test_a_message_waits_for_a_broker_that_is_away(mosquitto):
    async with linked(mosquitto.url, Inbox()) as link:
        await asyncio.to_thread(mosquitto.kill)
        publishing = asyncio.create_task(link.publish([Outgoing("out", b"1", retain=True, qos=1)]))
        await soon(lambda: not link.connected)
        assert not publishing.done()
        await asyncio.to_thread(mosquitto.start)
        await publishing
        await soon(lambda: link.connected)
    with Client(mosquitto.url, "out", topics.STATUS) as listener:
        await soon(lambda: len(listener.messages) == 2)
    assert {message.payload for message in listener.messages} == {b"1", topics.OFFLINE}


async def test_a_broker_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr(link_module, "KEEP_ALIVE_S", 1)
    callers = []
    async with await asyncio.start_server(lambda _, writer: callers.append(writer), "127.0.0.1", 0) as server:
        address = Address("127.0.0.1", server.sockets[0].getsockname()[1])
        async with outside_broker(address, "service", Inbox(), []) as link:
            await soon(lambda: len(callers) > 1)
            assert not link.connected
        for writer in callers:
            writer.close()


async def test_without_aiomqtts_private_client_messages_come_the_public_way(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(inbox_client, "_inner_client", lambda client: None)
    inbox = Inbox()
    async with linked(mosquitto.url, inbox):
        await asyncio.to_thread(publish, mosquitto.url, range(10))
        await soon(lambda: len(inbox) == 10)
    assert [json.loads(message.payload) for message in await inbox.take(0)] == list(range(10))
    assert "a crash can lose" in caplog.text
