"""The embedded MQTT broker.

It is our own because it must confirm a sample only once that is stored, and must slow a sender down
when the service is behind. The brokers that install with pip do neither.
"""

import asyncio
import hmac
import logging
import secrets
import socket
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from streamsvc.transport import packets, topics
from streamsvc.transport.messages import Inbox, Incoming, Outgoing
from streamsvc.transport.packets import Fields, Violation

log = logging.getLogger(__name__)

CONNECT_WITHIN_S = 10
MOST_CONNECT_BYTES = 1 << 18
MOST_CLIENTS = 20_000
MOST_FILTERS = 10_000
MOST_UNSENT_BYTES = 1 << 28
FAREWELL_S = 2.0
MOST_RETAINED = 200_000
MOST_RETAINED_BYTES = 1 << 28
MOST_REMEMBERED_ROUTES = 50_000


def is_filter(text: str) -> bool:
    levels = text.split("/")
    plain = all(level in ("+", "#") or not {"+", "#"} & set(level) for level in levels)
    return bool(text) and plain and "#" not in levels[:-1]


def matches(topic_filter: str, topic: str) -> bool:
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return False
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        want in ("+", level) for want, level in zip(wanted, levels, strict=True)
    )


class Router:
    """Who gets which message."""

    def __init__(self) -> None:
        self.filters: dict[Connection, set[str]] = {}
        self._routes: dict[str, list[Connection]] = {}
        self._retained: dict[str, Outgoing] = {}
        self._retained_bytes = 0

    def set_filters(self, subscriber: "Connection", filters: set[str]) -> None:
        if filters:
            self.filters[subscriber] = filters
        elif not self.filters.pop(subscriber, None):
            return
        self._routes.clear()

    def retained(self, topic_filter: str) -> Iterator[Outgoing]:
        return (message for topic, message in list(self._retained.items()) if matches(topic_filter, topic))

    def route(self, message: Outgoing) -> None:
        if message.retain:
            self._retain(message)
        subscribers = self._routes.get(message.topic)
        if subscribers is None:
            if len(self._routes) > MOST_REMEMBERED_ROUTES:
                self._routes.clear()
            subscribers = self._routes[message.topic] = [
                subscriber
                for subscriber, filters in self.filters.items()
                if any(matches(topic_filter, message.topic) for topic_filter in filters)
            ]
        for subscriber in subscribers:
            subscriber.deliver(message)

    def _retain(self, message: Outgoing) -> None:
        """When there is no more room, the messages that have gone longest without an update make way."""
        self._forget(message.topic)
        if message.payload:
            self._retained[message.topic] = message
            self._retained_bytes += len(message.topic) + len(message.payload)
        while len(self._retained) > MOST_RETAINED or self._retained_bytes > MOST_RETAINED_BYTES:
            self._forget(next(iter(self._retained)))

    def _forget(self, topic: str) -> None:
        if message := self._retained.pop(topic, None):
            self._retained_bytes -= len(topic) + len(message.payload)


@dataclass
class Hub:
    """What the connections share."""

    inbox: Inbox | None  # None if the shards of a cluster take the samples
    most_message_bytes: int
    credentials: tuple[str, str] | None = None
    router: Router = field(default_factory=Router)
    connections: set["Connection"] = field(default_factory=set)
    by_client_id: dict[str, "Connection"] = field(default_factory=dict)
    refusals: int = 0

    def admits(self, user: bytes, password: bytes) -> bool:
        if not self.credentials:
            return True
        right_user, right_password = (text.encode() for text in self.credentials)
        return hmac.compare_digest(user, right_user) & hmac.compare_digest(password, right_password)


class Connection(asyncio.Protocol):
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._buffer = bytearray()
        self._client: packets.Connect | None = None
        self._heard_at = time.monotonic()
        self._paused = False
        self._owed: deque[bytes] = deque()  # acknowledgements, one entry for each sample message in the inbox
        self._unreleased: set[bytes] = set()  # ids of QoS 2 messages
        self._unsent: list[bytes] = []

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._hub.connections.add(self)
        if len(self._hub.connections) > MOST_CLIENTS:
            self._refuse(f"there are {MOST_CLIENTS:,} clients already")

    def connection_lost(self, error: Exception | None) -> None:
        hub = self._hub
        hub.connections.discard(self)
        hub.router.set_filters(self, set())
        if self._client and hub.by_client_id.get(self._client.client_id) is self:
            del hub.by_client_id[self._client.client_id]
        if self._client and self._client.will:
            self._pass_on(self._client.will, b"")

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def close_if_mute(self) -> None:
        allowed_s = 1.5 * self._client.keep_alive_s if self._client else CONNECT_WITHIN_S
        if allowed_s and not self._paused and time.monotonic() - self._heard_at > allowed_s:
            self._transport.abort()

    def deliver(self, message: Outgoing, retained: bool = False) -> None:
        assert self._client
        self._send(packets.publish_head(message, self._client.version, retained) + message.payload)

    def data_received(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        self._buffer += data
        try:
            self._read_packets()
        except Violation as violation:
            self._refuse(str(violation))

    def _read_packets(self) -> None:
        buffer, start = self._buffer, 0
        while found := packets.length_at(buffer, start + 1):
            length, body = found
            if length > (self._hub.most_message_bytes if self._client else MOST_CONNECT_BYTES):
                raise Violation(
                    f"a message of {length:,} bytes is beyond max_message_mb, or this is not MQTT"
                )
            if body + length > len(buffer) or self._transport.is_closing():
                break
            with memoryview(buffer) as view:
                fields = Fields(
                    bytes(view[body : body + length]), self._client.version if self._client else 0
                )
            self._handle(buffer[start] >> 4, buffer[start] & 0x0F, fields)
            start = body + length
        del buffer[:start]

    def _handle(self, kind: int, flags: int, fields: Fields) -> None:
        if (kind == packets.CONNECT) == bool(self._client):
            raise Violation("CONNECT must come first, and only once")
        match kind:
            case packets.PUBLISH:
                self._publish(flags, fields)
            case packets.CONNECT:
                self._connect(packets.read_connect(fields))
            case packets.PUBREL:
                self._unreleased.discard(packet_id := fields.take(2))
                self._send(packets.packet(packets.PUBCOMP, packet_id))
            case packets.SUBSCRIBE | packets.UNSUBSCRIBE:
                self._change_filters(kind == packets.SUBSCRIBE, fields)
            case packets.PINGREQ:
                self._send(packets.packet(packets.PINGRESP))
            case packets.DISCONNECT if self._client:
                self._client.will = None
                self.close()
            case _:
                raise Violation(f"unexpected packet of type {kind}")

    def _connect(self, client: packets.Connect) -> None:
        if not self._hub.admits(client.user, client.password):
            self._send(packets.connack(client.version, admitted=False))
            raise Violation("wrong user or password")
        assigned_id = "" if client.client_id else secrets.token_hex(8)
        client.client_id += assigned_id
        if earlier := self._hub.by_client_id.get(client.client_id):
            earlier.close()
        self._client, self._hub.by_client_id[client.client_id] = client, self
        self._send(packets.connack(client.version, True, assigned_id))

    def _publish(self, flags: int, fields: Fields) -> None:
        qos, topic = flags >> 1 & 3, fields.topic()
        if qos == 3:
            raise Violation("there is no QoS 3")
        packet_id = fields.take(2) if qos else b""
        fields.skip_properties()
        answer = packets.packet(packets.PUBACK if qos == 1 else packets.PUBREC, packet_id) if qos else b""
        if qos == 2 and packet_id in self._unreleased:
            self._answer_in_turn(answer)
            return
        if qos == 2:
            self._unreleased.add(packet_id)
        self._pass_on(Outgoing(topic, fields.rest(), retain=bool(flags & 1)), answer)

    def _pass_on(self, message: Outgoing, answer: bytes) -> None:
        inbox = self._hub.inbox
        self._hub.router.route(message)
        if inbox is None or not topics.is_samples(message.topic):
            self._answer_in_turn(answer)
            return
        if answer:
            self._owed.append(answer)
        inbox.put(Incoming(message.topic, message.payload, self._confirm if answer else None))
        if inbox.full and not self._paused and not self._transport.is_closing():
            self._paused = True
            self._transport.pause_reading()
            inbox.on_room(self._resume)

    def _resume(self) -> None:
        self._paused, self._heard_at = False, time.monotonic()
        if not self._transport.is_closing():
            self._transport.resume_reading()

    def _confirm(self) -> None:
        self._send(self._owed.popleft())

    def _answer_in_turn(self, answer: bytes) -> None:
        if self._owed:
            self._owed[-1] += answer
        elif answer:
            self._send(answer)

    def _change_filters(self, subscribing: bool, fields: Fields) -> None:
        router, named = self._hub.router, []
        answer = fields.take(2) + packets.no_properties(fields.version)
        fields.skip_properties()
        while fields:
            named.append(fields.text())
            fields.take(subscribing)  # the QoS asked for; without sessions, 0 loses no more than the others
        filters = router.filters.get(self, set())
        if not subscribing:
            router.set_filters(self, filters - set(named))
            self._send(packets.packet(packets.UNSUBACK, answer + bytes(len(named) * (fields.version == 5))))
            return
        if len(filters) + len(named) > MOST_FILTERS:
            raise Violation(f"more than {MOST_FILTERS:,} subscriptions")
        router.set_filters(self, filters | set(filter(is_filter, named)))
        self._send(
            packets.packet(packets.SUBACK, answer + bytes(0 if is_filter(each) else 0x80 for each in named))
        )
        for topic_filter in filter(is_filter, named):
            for message in router.retained(topic_filter):
                self.deliver(message, retained=True)

    def _send(self, data: bytes) -> None:
        """Small packets that are sent together cost one system call."""
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent.append(data)

    def _flush(self) -> None:
        unsent, self._unsent = self._unsent, []
        if self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() > MOST_UNSENT_BYTES:
            log.warning("disconnected the MQTT client at %s: it reads too slowly", self._peer())
            self._transport.abort()
        else:
            self._transport.write(b"".join(unsent))

    def _refuse(self, cause: str) -> None:
        self._hub.refusals += 1
        log.warning("refused the MQTT client at %s: %s", self._peer(), cause)
        self._buffer = bytearray()
        self.close()

    def _peer(self) -> str:
        return (self._transport.get_extra_info("peername") or "?")[0]


class EmbeddedLink:
    connected = True

    def __init__(self, hub: Hub) -> None:
        self._hub = hub

    async def publish(self, messages: Sequence[Outgoing]) -> None:
        for message in messages:
            self._hub.router.route(message)


@asynccontextmanager
async def embedded_broker(
    hub: Hub, listener: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[EmbeddedLink]:
    server = await asyncio.get_running_loop().create_server(lambda: Connection(hub), sock=listener, ssl=tls)
    watchdog = asyncio.create_task(_close_mute_connections(hub))
    hub.router.route(Outgoing(topics.STATUS, topics.ONLINE, retain=True))
    try:
        yield EmbeddedLink(hub)
    finally:
        watchdog.cancel()
        server.close()
        hub.router.route(Outgoing(topics.STATUS, topics.OFFLINE, retain=True))
        for connection in list(hub.connections):
            connection.close()
        for _ in range(100):  # until the last results have left
            if hub.connections:
                await asyncio.sleep(FAREWELL_S / 100)


async def _close_mute_connections(hub: Hub) -> None:
    while True:
        await asyncio.sleep(1)
        for connection in list(hub.connections):
            connection.close_if_mute()
