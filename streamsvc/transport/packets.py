"""The packets of MQTT 3.1.1 and 5.0 (OASIS), as far as a broker without sessions needs them."""

from dataclasses import dataclass

from streamsvc.transport.messages import Outgoing

CONNECT, CONNACK, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP = range(1, 8)
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = range(8, 15)
LARGEST_BYTES = 268_435_455
_MOST_LENGTH_BYTES = 4


class Violation(ValueError):
    """The client broke the protocol or a limit, and is disconnected."""


def length_at(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """A variable byte integer and the position after it, or None if it is not all there."""
    length = 0
    for index, byte in enumerate(data[start : start + _MOST_LENGTH_BYTES]):
        length |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return length, start + index + 1
    if len(data) - start >= _MOST_LENGTH_BYTES:
        raise Violation("a length has more than four bytes")
    return None


def header(kind: int, length: int, flags: int = 0) -> bytes:
    encoded = bytearray([kind << 4 | flags])
    while length >= 0x80:
        encoded.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*encoded, length])


def packet(kind: int, body: bytes = b"") -> bytes:
    return header(kind, len(body)) + body


def publish_head(message: Outgoing, version: int, retained: bool) -> bytes:
    """All that comes before the payload, at QoS 0."""
    topic = message.topic.encode()
    fields = len(topic).to_bytes(2) + topic + no_properties(version)
    return header(PUBLISH, len(fields) + len(message.payload), retained) + fields


def no_properties(version: int) -> bytes:
    return b"\0" if version == 5 else b""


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
            raise Violation("a packet is shorter than its fields")
        return self._body[self._at - count : self._at]

    def rest(self) -> bytes:
        return self._body[self._at :]

    def binary(self) -> bytes:
        return self.take(int.from_bytes(self.take(2)))

    def text(self) -> str:
        try:
            return self.binary().decode()
        except UnicodeError:
            raise Violation("a name is not UTF-8") from None

    def topic(self) -> str:
        topic = self.text()
        if not topic or "#" in topic or "+" in topic or "\0" in topic:
            raise Violation("a topic is empty or has a wildcard")
        return topic

    def skip_properties(self) -> None:
        if self.version == 5:
            length, self._at = length_at(self._body, self._at) or (1, len(self._body))
            self.take(length)


@dataclass
class Connect:
    version: int
    keep_alive_s: int
    client_id: str
    will: Outgoing | None = None
    user: bytes = b""
    password: bytes = b""


def read_connect(fields: Fields) -> Connect:
    name, (version, flags) = fields.binary(), fields.take(2)
    if name not in (b"MQTT", b"MQIsdp") or version not in (3, 4, 5):
        raise Violation("this is not MQTT 3.1, 3.1.1 or 5.0")
    fields.version, keep_alive_s = version, int.from_bytes(fields.take(2))
    fields.skip_properties()
    connect = Connect(version, keep_alive_s, fields.text())
    if flags & 0x04:
        fields.skip_properties()
        connect.will = Outgoing(fields.topic(), fields.binary(), retain=bool(flags & 0x20))
    if flags & 0x80:
        connect.user = fields.binary()
    if flags & 0x40:
        connect.password = fields.binary()
    return connect


def connack(version: int, admitted: bool, assigned_id: str = "") -> bytes:
    if version < 5:
        return packet(CONNACK, bytes([0, 0 if admitted else 5]))
    properties = b"\x29\0\x2a\0"  # no subscription identifiers, no shared subscriptions
    if assigned_id:
        properties += b"\x12" + len(assigned_id).to_bytes(2) + assigned_id.encode()
    return packet(CONNACK, bytes([0, 0 if admitted else 0x87, len(properties)]) + properties)
