"""The embedded broker, with paho and Mosquitto's own clients as peers."""

import asyncio
import itertools
import socket
import subprocess

import paho.mqtt.client as mqtt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc.transport import messages
from streamsvc.transport.broker import Hub, embedded_broker
from streamsvc.transport.connection import Connection
from streamsvc.transport.messages import Inbox
from streamsvc.transport.packets import Message
from streamsvc.transport.parsing import Options
from streamsvc.transport.router import Branch, Router, is_filter, matches
from tests import needs
from tests.running import Client, until

SAMPLES = "streamsvc/r/samples/s"


@pytest.fixture
async def broker():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        hub = Hub(Inbox(), most_message_bytes=1 << 20)
        async with embedded_broker(hub, listener, None):
            yield hub, f"mqtt://127.0.0.1:{listener.getsockname()[1]}"


@pytest.mark.parametrize("protocol", [mqtt.MQTTv31, mqtt.MQTTv311, mqtt.MQTTv5])
async def test_publish_subscribe_and_retain(broker, protocol):
    def as_clients():
        with Client(broker[1], "a/+/c", "b/#", protocol=protocol) as early:
            for qos in range(3):
                early.publish("a/é/c", bytes([qos]) * 200_000, qos=qos)
            early.publish("a/b", b"unwanted")
            early.publish("b/gone", b"1", b"", retain=True)
            early.publish("b", b"kept", retain=True)
            until(lambda: len(early.messages) == 6)
            assert [each.payload[-1:] for each in early.messages] == [b"\0", b"\1", b"\2", b"1", b"", b"t"]
            early.paho.unsubscribe("b/#")
            early.publish("b", b"unwanted")
            early.publish("a/b/c", b"last")
            assert until(lambda: early.messages[6:])[0].payload == b"last"
        with Client(broker[1], "#", protocol=protocol) as late:
            until(lambda: len(late.messages) == 2)
            assert [(each.topic, each.retain) for each in late.messages] == [
                ("streamsvc/status", True),
                ("b", True),
            ]

    await asyncio.to_thread(as_clients)


async def test_a_sample_is_confirmed_only_when_the_service_says_so(broker):
    hub, url = broker
    with await asyncio.to_thread(Client, url) as client:
        sample, other = client.paho.publish(SAMPLES, b"{}", 1), client.paho.publish("other", b"", 1)
        (message,) = await hub.inbox.take(30)
        await asyncio.sleep(0.2)
        assert not sample.is_published()
        assert not other.is_published()  # acknowledgements keep their order
        message.confirm()
        await asyncio.to_thread(until, lambda: sample.is_published() and other.is_published(), 30)


async def test_a_full_inbox_slows_the_sender_and_loses_nothing(broker, monkeypatch):
    monkeypatch.setattr(messages, "MOST_WAITING", 100)
    hub, url = broker
    lines = [b"%0200d" % number for number in range(20_000)]
    command = [
        needs.program("mosquitto_pub"),
        "-h",
        "127.0.0.1",
        "-p",
        url.rpartition(":")[2],
        "-t",
        SAMPLES,
        "-l",
    ]
    sending = asyncio.create_task(
        asyncio.to_thread(subprocess.run, command, input=b"\n".join(lines) + b"\n", check=True)
    )
    await asyncio.to_thread(until, lambda: hub.inbox.full)
    await asyncio.sleep(0.3)
    assert len(hub.inbox) < 3000  # one read of the socket beyond the limit
    received = []
    while len(received) < len(lines):
        received += [message.payload for message in await hub.inbox.take(30)] or pytest.fail(
            "messages were lost"
        )
    await sending
    assert received == lines


async def test_an_oversized_message_ends_its_connection_and_the_will_goes_out(broker):
    def as_clients():
        with Client(broker[1], "will") as watcher:
            port = broker[1].rpartition(":")[2]
            command = [needs.program("mosquitto_pub"), "-h", "127.0.0.1", "-p", port, "-t", "big", "-s"]
            subprocess.run(
                [*command, "--will-topic", "will", "--will-payload", "gone"],
                input=bytes(2 << 20),
                capture_output=True,
            )
            assert until(lambda: watcher.messages)[0].payload == b"gone"

    await asyncio.to_thread(as_clients)
    assert broker[0].refusals == 1


@given(st.text("ab/+#$", max_size=6), st.text("ab/$", min_size=1, max_size=6))
def test_filters_match_as_in_paho(topic_filter, topic):
    if is_filter(topic_filter):
        assert matches(topic_filter, topic) == mqtt.topic_matches_sub(topic_filter, topic)


class _Listener:
    client_id = "listener"

    def __init__(self):
        self.topics = []

    def deliver(self, message, retain):
        self.topics.append(message.topic)


def test_live_and_retained_messages_follow_every_short_filter_as_in_paho():
    def texts(*levels):
        return ["/".join(each) for count in (1, 2, 3) for each in itertools.product(levels, repeat=count)]

    router, names = Router(), sorted(filter(None, texts("", "a", "a-", "a0", "$")))
    live = {each: _Listener() for each in texts("", "a", "$", "+", "#") if is_filter(each)}
    for topic_filter, listener in live.items():
        router.subscribe(listener, topic_filter, Options())
    for topic in names:
        router.route(Message(topic, b"x", retain=True))
    for topic_filter, listener in live.items():
        router.send_retained(late := _Listener(), topic_filter, Options())
        expected = [topic for topic in names if mqtt.topic_matches_sub(topic_filter, topic)]
        assert listener.topics == late.topics == expected
        router.unsubscribe(listener, topic_filter)
    assert router.filters == Branch()


class _Transport(asyncio.Transport):
    closed = False

    def is_closing(self):
        return self.closed

    def close(self):
        self.closed = True

    def get_write_buffer_size(self):
        return 0

    def write(self, data):
        pass


CONNECTS = [b"", b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0", b"\x10\x0d\0\x04MQTT\x05\x02\0\0\0\0\0"]


@given(
    st.sampled_from(CONNECTS), st.lists(st.tuples(st.integers(0, 255), st.binary(max_size=12)), max_size=4)
)
async def test_garbage_is_refused_without_a_crash(connect, packets):
    hub, transport = Hub(Inbox(), 1000), _Transport()
    connection = Connection(hub)
    connection.connection_made(transport)
    connection.data_received(connect + b"".join(bytes([first, len(body)]) + body for first, body in packets))
    connection.connection_lost(None)
    assert transport.closed or not hub.refusals
    assert not hub.connections
    assert hub.router.filters == Branch()
