"""What MQTT asks of the embedded broker. Numbers are those of the OASIS standards 5.0 and 3.1.1."""

import asyncio
import socket
import ssl
import subprocess
import time
import tracemalloc
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import paho.mqtt.client as mqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamsvc.transport.broker import Hub, embedded_broker
from tests import needs
from tests.running import Served, until

MOST_MESSAGE_BYTES = 1000


def properties(kind, **values):
    made = Properties(kind)
    for name, value in values.items():
        setattr(made, name, value)
    return made


class Peer:
    """Paho without its thread, so that it hears only when it is told to."""

    def __init__(self, port, name="", version=mqtt.MQTTv5, will=None, authority=None, **asked):
        self._messages, self._answers = [], []
        self.paho = paho = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name, protocol=version)
        paho.on_message = lambda client, data, message: self._messages.append(message)
        paho.on_connect = paho.on_disconnect = lambda *said: self._answers.append(said[3:])
        paho.on_subscribe = paho.on_unsubscribe = paho.on_publish = paho.on_connect
        if will:
            paho.will_set(
                "will", b"gone", retain=True, properties=properties(PacketTypes.WILLMESSAGE, **will)
            )
        if authority:
            paho.tls_set(authority)
        paho.connect(
            "127.0.0.1", port, properties=properties(PacketTypes.CONNECT, **asked) if asked else None
        )
        self.reason, self.granted = self.answer()

    def answer(self):
        """The next reason code, or list of them, with its properties."""
        deadline = time.monotonic() + 20
        while not self._answers:
            assert time.monotonic() < deadline, "no answer"
            self.paho.loop(0.1)
        return self._answers.pop(0)

    def subscribe(self, topic_filter, **options):
        self.paho.subscribe(topic_filter, options=SubscribeOptions(**options) if options else None)
        return self.answer()[0]

    def publish(self, topic, payload=b"x", retain=False, **values):
        extras = properties(PacketTypes.PUBLISH, **values) if values else None
        self.paho.publish(topic, payload, 1, retain, extras)
        return self.answer()[0]

    def messages(self):
        """All since the last call: they come before the answer to a later packet."""
        assert self.publish("$unheard") == 0
        messages, self._messages = self._messages, []
        return messages

    def heard(self):
        return [(each.topic, each.payload, each.retain) for each in self.messages()]


@contextmanager
def broker(tls=None):
    """Gives the port of a broker on a thread of its own."""
    started = Future()

    async def run():
        async with embedded_broker(Hub(None, MOST_MESSAGE_BYTES), listener, tls):
            started.set_result((asyncio.get_running_loop(), stop := asyncio.Event()))
            await stop.wait()

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        running = thread.submit(asyncio.run, run())
        loop, stop = started.result(20)
        try:
            yield listener.getsockname()[1]
        finally:
            loop.call_soon_threadsafe(stop.set)
            running.result()


@pytest.fixture
def port():
    with broker() as port:
        yield port


def test_connack_declares_what_the_broker_lacks(port):
    granted = Peer(port, SessionExpiryInterval=3600).granted.json()
    assert granted.pop("AssignedClientIdentifier")
    assert granted == {
        "MaximumPacketSize": MOST_MESSAGE_BYTES + 3,  # with the fixed header
        "SessionExpiryInterval": 0,
        "SharedSubscriptionAvailable": 0,
        "SubscriptionIdentifierAvailable": 0,
    }


def test_the_declared_packet_size_is_the_real_one(port):
    peer = Peer(port)
    room_bytes = peer.granted.MaximumPacketSize - 9  # header 3, topic 3, packet id 2, properties 1
    assert peer.publish("t", bytes(room_bytes)) == "Success"
    assert peer.publish("t", bytes(room_bytes + 1)) == "Packet too large"


def test_what_is_declared_absent_is_refused_by_name(port):
    assert Peer(port).subscribe("$share/group/t") == "Shared subscription not supported"
    assert Peer(port, version=mqtt.MQTTv311).subscribe("$share/group/t") == [0x80]
    assert Peer(port).publish("t", TopicAlias=1) == "Topic alias invalid"
    assert Peer(port, AuthenticationMethod="SCRAM-SHA-1").reason == "Bad authentication method"
    peer = Peer(port)
    peer.paho.subscribe("t", properties=properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=200))
    assert peer.answer()[0] == "Subscription identifiers not supported"


def test_no_local(port):
    own, other = Peer(port), Peer(port)
    own.publish("t/kept", retain=True)
    own.subscribe("t/#", noLocal=True)
    own.publish("t/own")
    other.publish("t/other")
    assert own.heard() == [("t/other", b"x", False)]
    own.subscribe("t/own")
    own.publish("t/own")
    assert own.heard() == [("t/own", b"x", False)]


def test_retain_as_published_and_one_copy_for_overlapping_filters(port):
    bridge, plain = Peer(port), Peer(port)
    for peer in (bridge, plain):
        peer.subscribe("t/#")
        peer.subscribe("t/+", retainAsPublished=peer is bridge)
    plain.publish("t/kept", retain=True)
    plain.publish("t/passing")
    assert bridge.heard() == [("t/kept", b"x", True), ("t/passing", b"x", False)]
    assert plain.heard() == [("t/kept", b"x", False), ("t/passing", b"x", False)]


@pytest.mark.parametrize(("handling", "copies"), [(0, 2), (1, 1), (2, 0)])
def test_retain_handling(port, handling, copies):
    peer = Peer(port)
    peer.publish("t", retain=True)
    for _ in range(2):
        assert peer.subscribe("t", qos=2, retainHandling=handling) == [0]
    assert peer.heard() == [("t", b"x", True)] * copies


def test_properties_are_passed_on_unaltered(port):
    sent = {
        "PayloadFormatIndicator": 1,
        "MessageExpiryInterval": 60,
        "ContentType": "text/plain",
        "ResponseTopic": "answers",
        "CorrelationData": b"\0\1",
        "UserProperty": [("b", "1"), ("a", "2"), ("b", "3")],
    }
    new, old = Peer(port), Peer(port, version=mqtt.MQTTv311)
    for peer in (new, old):
        peer.subscribe("t")
    new.publish("t", **sent)
    (message,) = new.messages()
    assert message.properties.json() == sent | {"CorrelationData": "0001"}
    assert old.heard() == [("t", b"x", False)]


def test_a_retained_message_ages_and_expires(port):
    peer = Peer(port)
    peer.publish("t/brief", retain=True, MessageExpiryInterval=1)
    peer.publish("t/lasting", retain=True, MessageExpiryInterval=1000)
    time.sleep(1.05)
    peer.subscribe("t/+")
    (message,) = peer.messages()
    assert message.topic == "t/lasting"
    assert 0 < message.properties.MessageExpiryInterval < 1000


def test_a_client_gets_no_packet_beyond_its_own_limit(port):
    small, sender = Peer(port, MaximumPacketSize=100), Peer(port)
    small.subscribe("t")
    for size_bytes in (95, 94):  # and header 2, topic 3, properties 1
        sender.publish("t", bytes(size_bytes))
    assert small.heard() == [("t", bytes(94), False)]


def test_each_filter_gets_its_own_reason_code(port):
    peer = Peer(port)
    assert peer.subscribe("a/" * 40) == ["Topic filter invalid"]
    peer.subscribe("t")
    peer.paho.unsubscribe(["t", "t"])
    assert peer.answer()[0] == ["Success", "No subscription found"]


@pytest.mark.parametrize("reason", ["Normal disconnection", "Disconnect with will message"])
def test_a_will_is_dropped_only_by_a_normal_disconnection(port, reason):
    """It does not wait for its delay, since the session ends with the connection."""
    watcher = Peer(port)
    watcher.subscribe("will")
    leaving = Peer(port, "device", will={"WillDelayInterval": 3600, "ContentType": "text/plain"})
    with leaving.paho.socket().dup() as line:
        leaving.paho.disconnect(ReasonCode(PacketTypes.DISCONNECT, reason))
        assert rest_of(line) == b""
    wills = [(each.payload, each.properties.json()) for each in watcher.messages()]
    assert wills == ([] if reason == "Normal disconnection" else [(b"gone", {"ContentType": "text/plain"})])


@pytest.fixture
def certified(tmp_path):
    """The broker's TLS context, and its certificate."""
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([needs.program("openssl"), *request.split(), "-keyout", key, "-out", cert], check=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cert, key)
    return tls, cert


def test_a_client_over_tls_takes_little_memory(certified):
    with broker(certified[0]) as port:
        tracemalloc.start()
        try:
            peers = [Peer(port, authority=certified[1]) for _ in range(20)]
            used_bytes = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        for peer in peers:
            peer.paho.disconnect()
    assert used_bytes / len(peers) < 100_000  # paho's share included


def test_a_silent_client_is_dismissed_and_its_will_goes_out(port):
    watcher = Peer(port)
    watcher.subscribe("w")
    will = b"\0\0\1w\0\4gone"
    with dial(port, packet(0x10, connect(flags=6, keep_alive_s=1)[2:] + will)) as line:
        answers = rest_of(line)
    assert answers[2 + answers[1] :][0:3:2] == b"\xe0\x8d"
    assert watcher.heard() == [("w", b"gone", False)]


def test_after_a_takeover_over_tls_the_old_will_comes_first(certified):
    tls, cert = certified
    with broker(tls) as port:
        watcher = Peer(port, authority=cert)
        watcher.subscribe("will")
        old = Peer(port, "device", will={"WillDelayInterval": 0}, authority=cert)  # deaf, as on a dead link
        new = Peer(port, "device", authority=cert)
        new.publish("will", b"back", retain=True)
        assert watcher.heard() == [("will", b"gone", False), ("will", b"back", False)]
        assert old.answer()[0] == "Session taken over"
        watcher.subscribe("will")
        assert watcher.heard() == [("will", b"back", True)]
        for peer in (watcher, new):
            peer.paho.disconnect()


def test_clients_are_told_that_the_broker_stops():
    with broker() as port:
        peer = Peer(port)
    assert peer.answer()[0] == "Server shutting down"


def packet(first, body):
    return bytes([first, len(body)]) + body


def connect(version=5, flags=2, asked=b"", name=b"", keep_alive_s=0):
    head = b"\0\4MQTT" + bytes([version, flags, 0, keep_alive_s])
    asked = bytes([len(asked)]) + asked if version == 5 else b""
    return packet(0x10, head + asked + len(name).to_bytes(2) + name)


def dial(port, sent):
    line = socket.create_connection(("127.0.0.1", port), timeout=20)
    line.sendall(sent)
    return line


def rest_of(line):
    """Until the broker hangs up."""
    line.settimeout(20)
    with line.makefile("rb") as file:
        return file.read()


@pytest.mark.parametrize(
    ("sent", "code"),
    [
        pytest.param(connect(version=6), 1, id="unknown version"),
        pytest.param(connect(version=4, flags=0), 2, id="session without a name"),
        pytest.param(connect(flags=3), 0x81, id="reserved flag"),
        pytest.param(connect(flags=0x22), 0x81, id="retain without a will"),
        pytest.param(connect(name=b"a\0"), 0x81, id="null in a name"),
        pytest.param(connect(asked=b"\x27\0\0\0\0"), 0x82, id="packet size 0"),
        pytest.param(connect(asked=b"\x21\0\0"), 0x82, id="receive maximum 0"),
    ],
)
def test_a_bad_connect_is_answered_with_its_code(port, sent, code):
    with dial(port, sent + packet(0xC0, b"")) as line:
        answer = rest_of(line)
    assert (answer[0], len(answer), answer[3]) == (0x20, 2 + answer[1], code)


@pytest.mark.parametrize(
    ("sent", "code"),
    [
        pytest.param(connect(), 0x82, id="second connect"),
        pytest.param(packet(0xF0, b""), 0x82, id="auth"),
        pytest.param(packet(0x36, b"\0\1t\0\1\0"), 0x81, id="qos 3"),
        pytest.param(packet(0x38, b"\0\1t\0"), 0x81, id="duplicate at qos 0"),
        pytest.param(packet(0x32, b"\0\1t\0\0\0"), 0x82, id="packet id 0"),
        pytest.param(packet(0x30, b"\0\1#\0"), 0x90, id="wildcard in a topic"),
        pytest.param(packet(0x30, b"\0\1t\4\x08\0\1#"), 0x90, id="wildcard in a response topic"),
        pytest.param(packet(0x30, b"\0\1t\4\1\0\1\0"), 0x82, id="property twice"),
        pytest.param(packet(0x30, b"\0\1t\2\x0b\1"), 0x81, id="foreign property"),
        pytest.param(packet(0x30, b"\0\1t\4\3\0\1\xff"), 0x81, id="property not in utf-8"),
        pytest.param(packet(0x80, b"\0\1\0\0\1t\0"), 0x81, id="reserved flags"),
        pytest.param(packet(0x82, b"\0\1\0"), 0x82, id="no filter"),
        pytest.param(packet(0x82, b"\0\1\0\0\1t\x40"), 0x81, id="reserved option"),
        pytest.param(packet(0x82, b"\0\1\0\0\1t\x30"), 0x82, id="retain handling 3"),
    ],
)
def test_a_bad_packet_ends_the_connection_with_its_code(port, sent, code):
    with dial(port, connect() + sent) as line:
        answers = rest_of(line)
    last = answers[2 + answers[1] :]
    assert (last[0], len(last), last[2]) == (0xE0, 2 + last[1], code)


def test_qos_2_passes_a_repeated_message_on_once(port):
    watcher, publish, release = Peer(port), b"\0\1t\0\7\0x", packet(0x62, b"\0\7")
    watcher.subscribe("t")
    sent = connect() + packet(0x34, publish) + packet(0x3C, publish) + 2 * release + packet(0xE0, b"")
    with dial(port, sent) as line:
        answers = rest_of(line)
    assert answers[2 + answers[1] :] == b"\x50\2\0\7" * 2 + b"\x70\2\0\7" + b"\x70\3\0\7\x92"
    assert watcher.heard() == [("t", b"x", False)]


def test_the_service_lives_within_its_limit_of_open_files(tmp_path):
    """A soft limit that must be raised, a hard one that cannot be, and more clients than fit."""
    served = Served(tmp_path)
    served.command = ["sh", "-c", 'ulimit -Sn 128; ulimit -Hn 600; exec "$@"', "sh", *served.command]
    with served, ExitStack() as stack:
        first = Peer(served.mqtt_port, "first")
        lines = [stack.enter_context(dial(served.mqtt_port, connect(version=4))) for _ in range(700)]
        assert served.http.get("/healthz", headers={"Connection": "close"}).status_code == 200
        codes = [line.recv(4)[3] for line in lines]
        assert (codes.count(0), codes.count(3)) == (343, 357)  # 256 are kept back; 3 is "unavailable"
        assert Peer(served.mqtt_port).reason == "Quota exceeded"

        first = Peer(served.mqtt_port, "first")  # a device that comes back takes its own place
        assert first.publish("streamsvc/r/samples/s", b'{"time_s": 0, "speed_m_s": 1}') == "Success"
        lines[codes.index(0)].close()
        until(lambda: Peer(served.mqtt_port).reason == "Success", 20)

        for _ in range(100):  # these never say a word
            stack.enter_context(dial(served.mqtt_port, b""))
        assert served.status("r")["samples"]["accepted"] == 1
        assert served.log.count("refused") == 1
        assert "Too many open files" not in served.log
