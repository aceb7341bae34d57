"""Reading and checking what an MQTT client sends to the embedded broker."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from streamsvc.transport import packets
from streamsvc.transport.packets import Message, Property, Reason, Violation

MOST_PROPERTY_BYTES = 1 << 18  # they are read one by one, while all other clients wait
MOST_FILTERS = 10_000

Readers = Mapping[int, Callable[["Fields"], object]]
Properties = dict[int, bytearray]  # by identifier, each as it was sent


class Fields:
    """Reads a packet's body from front to back."""

    def __init__(self, body: bytes, version: int) -> None:
        self.version = version
        self._body, self._at = body, 0

    def __bool__(self) -> bool:
        return self._at < len(self._body)

    def take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._body):
            raise Violation(Reason.MALFORMED, "a packet is shorter than its fields")
        return self._body[self._at - count : self._at]

    def rest(self) -> bytes:
        return self._body[self._at :]

    def length(self) -> int:
        length, self._at = packets.length_at(self._body, self._at) or (0, len(self._body) + 1)
        self.take(0)
        return length

    def nonzero(self, count: int) -> bytes:
        if not any(number := self.take(count)):
            raise Violation(Reason.PROTOCOL_ERROR, "a packet id or a maximum is 0")
        return number

    def switch(self) -> None:
        if self.take(1)[0] > 1:
            raise Violation(Reason.PROTOCOL_ERROR, "a property is neither 0 nor 1")

    def binary(self) -> bytes:
        return self.take(int.from_bytes(self.take(2)))

    def text(self) -> str:
        try:
            text = self.binary().decode()
        except UnicodeError:
            raise Violation(Reason.MALFORMED, "a text is not UTF-8") from None
        if "\0" in text:
            raise Violation(Reason.MALFORMED, "a text holds a null")
        return text

    def topic(self) -> str:
        return _checked_topic(self.text())

    def properties(self, readers: Readers) -> Properties:
        found: Properties = {}
        length = self.length() if self.version == 5 else 0
        if length > MOST_PROPERTY_BYTES:
            raise Violation(Reason.QUOTA_EXCEEDED, f"properties exceed {MOST_PROPERTY_BYTES:,} bytes")
        end = self._at + length
        while self._at < end:
            start, (name,) = self._at, self.take(1)
            if name not in readers:
                raise Violation(Reason.MALFORMED, f"property {name} does not belong in its packet")
            if name in found and name != Property.USER:
                raise Violation(Reason.PROTOCOL_ERROR, f"property {name} comes twice")
            readers[name](self)
            found.setdefault(name, bytearray()).extend(self._body[start : self._at])
        if self._at > end:
            raise Violation(Reason.MALFORMED, "properties are longer than declared")
        return found


def _checked_topic(topic: str) -> str:
    if not topic or "#" in topic or "+" in topic:
        raise Violation(Reason.BAD_TOPIC, "a topic is empty or has a wildcard")
    return topic


def _unsupported(reason: Reason, what: str) -> Callable[[Fields], None]:
    def refuse(fields: Fields) -> None:
        raise Violation(reason, f"the embedded broker has no {what}")

    return refuse


_OF_ANY: Readers = {Property.USER: lambda fields: (fields.text(), fields.text())}
_OF_MESSAGE: Readers = {
    **_OF_ANY,
    Property.PAYLOAD_FORMAT: Fields.switch,
    Property.MESSAGE_EXPIRY: lambda fields: fields.take(4),
    Property.CONTENT_TYPE: Fields.text,
    Property.RESPONSE_TOPIC: Fields.topic,
    Property.CORRELATION_DATA: Fields.binary,
}
_OF_WILL: Readers = {**_OF_MESSAGE, Property.WILL_DELAY: lambda fields: fields.take(4)}
_OF_PUBLISH: Readers = {
    **_OF_MESSAGE,
    Property.TOPIC_ALIAS: _unsupported(Reason.BAD_TOPIC_ALIAS, "topic aliases"),
}
_OF_SUBSCRIBE: Readers = {
    **_OF_ANY,
    Property.SUBSCRIPTION_ID: _unsupported(Reason.NO_SUBSCRIPTION_IDS, "subscription identifiers"),
}
_OF_CONNECT: Readers = {
    **_OF_ANY,
    Property.SESSION_EXPIRY: lambda fields: fields.take(4),
    Property.RECEIVE_MAXIMUM: lambda fields: fields.nonzero(2),  # does not bind deliveries at QoS 0
    Property.MAXIMUM_PACKET_SIZE: lambda fields: fields.nonzero(4),
    Property.TOPIC_ALIAS_MAXIMUM: lambda fields: fields.take(2),
    Property.WANTS_RESPONSE: Fields.switch,
    Property.WANTS_PROBLEMS: Fields.switch,
    **dict.fromkeys(
        (Property.AUTHENTICATION_METHOD, Property.AUTHENTICATION_DATA),
        _unsupported(Reason.BAD_AUTHENTICATION_METHOD, "enhanced authentication"),
    ),
}


def _take_number(properties: Properties, name: Property) -> int | None:
    return int.from_bytes(properties.pop(name)[1:]) if name in properties else None


def _message(topic: str, payload: bytes, retain: int, sender: str, properties: Properties) -> Message:
    if not properties:
        return Message(topic, payload, bool(retain), sender)
    expiry_s = _take_number(properties, Property.MESSAGE_EXPIRY)
    return Message(topic, payload, bool(retain), sender, b"".join(properties.values()), expiry_s)


class Connect(NamedTuple):
    client_id: str
    keep_alive_s: int
    most_packet_bytes: int | None
    will: Message | None
    user: bytes
    password: bytes


_RESERVED, _CLEAN, _WILL, _WILL_QOS, _WILL_RETAIN, _PASSWORD, _USER = 1, 2, 4, 0x18, 0x20, 0x40, 0x80


def read_version(fields: Fields) -> int:
    """The start of CONNECT."""
    name, (version,) = fields.binary(), fields.take(1)
    if name not in (b"MQTT", b"MQIsdp"):
        raise Violation(Reason.MALFORMED, "this is not MQTT")
    if version not in (3, 4, 5):
        raise Violation(Reason.UNSUPPORTED_VERSION, "this is not MQTT 3.1, 3.1.1 or 5.0")
    return version


def read_connect(fields: Fields) -> Connect:
    """The rest of CONNECT."""
    (flags,), keep_alive_s = fields.take(1), int.from_bytes(fields.take(2))
    has_bad_will = flags & _WILL_QOS == _WILL_QOS if flags & _WILL else flags & (_WILL_QOS | _WILL_RETAIN)
    lacks_user = fields.version == 4 and flags & (_USER | _PASSWORD) == _PASSWORD
    if flags & _RESERVED or has_bad_will or lacks_user:
        raise Violation(Reason.MALFORMED, "CONNECT has impossible flags")
    most_packet_bytes = _take_number(fields.properties(_OF_CONNECT), Property.MAXIMUM_PACKET_SIZE)
    client_id, will = fields.text(), None
    if not client_id and not flags & _CLEAN and fields.version < 5:
        raise Violation(Reason.BAD_CLIENT_ID, "a client without an id asks for a session")
    if flags & _WILL:
        properties = fields.properties(_OF_WILL)
        properties.pop(Property.WILL_DELAY, None)  # it ends with the session, and that with the connection
        will = _message(fields.topic(), fields.binary(), flags & _WILL_RETAIN, client_id, properties)
    user = fields.binary() if flags & _USER else b""
    password = fields.binary() if flags & _PASSWORD else b""
    if fields:
        raise Violation(Reason.MALFORMED, "CONNECT is longer than its fields")
    return Connect(client_id, keep_alive_s, most_packet_bytes, will, user, password)


def check_flags(kind: int, flags: int, version: int) -> None:
    """Of any packet but PUBLISH. MQTT 3.1 still used them."""
    expected = 2 if kind in (packets.PUBREL, packets.SUBSCRIBE, packets.UNSUBSCRIBE) else 0
    if flags != expected and version != 3:
        raise Violation(Reason.MALFORMED, f"a packet of type {kind} has wrong flags, or this is not MQTT")


def read_publish(flags: int, fields: Fields, sender: str) -> tuple[Message, int, bytes]:
    """With its QoS and packet id."""
    is_repeated, qos, retain = flags & 8, flags >> 1 & 3, flags & 1
    if qos == 3 or (is_repeated and not qos):
        raise Violation(Reason.MALFORMED, "PUBLISH has impossible flags")
    topic, packet_id = fields.text(), fields.nonzero(2) if qos else b""
    properties = fields.properties(_OF_PUBLISH)  # first, since an alias leaves the topic empty
    return _message(_checked_topic(topic), fields.rest(), retain, sender, properties), qos, packet_id


class Options(NamedTuple):
    """Of a subscription."""

    no_local: bool = False
    retain_as_published: bool = False
    retain_handling: int = 0

    def wants_retained(self, is_new: bool) -> bool:
        return (True, is_new, False)[self.retain_handling]


def _read_options(fields: Fields) -> Options:
    (bits,) = fields.take(1)
    if bits >> (6 if fields.version == 5 else 2):
        raise Violation(Reason.MALFORMED, "a subscription has reserved options")
    if bits & 3 == 3 or bits >> 4 == 3:
        raise Violation(Reason.PROTOCOL_ERROR, "there is no QoS 3, nor Retain Handling 3")
    return Options(bool(bits & 4), bool(bits & 8), bits >> 4)


def read_filters(kind: int, fields: Fields) -> tuple[bytes, list[tuple[str, Options]]]:
    """The packet id and the topic filters of SUBSCRIBE or UNSUBSCRIBE."""
    subscribing = kind == packets.SUBSCRIBE
    packet_id, filters = fields.nonzero(2), []
    fields.properties(_OF_SUBSCRIBE if subscribing else _OF_ANY)
    while fields:
        filters.append((fields.text(), _read_options(fields) if subscribing else Options()))
        if len(filters) > MOST_FILTERS:
            raise Violation(Reason.QUOTA_EXCEEDED, f"a packet has over {MOST_FILTERS:,} topic filters")
    if not filters:
        raise Violation(Reason.PROTOCOL_ERROR, "a packet has no topic filter")
    return packet_id, filters
