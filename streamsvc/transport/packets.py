"""The packets of MQTT 3.1.1 and 5.0 (OASIS), as far as a broker without sessions needs them."""

from enum import IntEnum
from typing import NamedTuple

CONNECT, CONNACK, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP = range(1, 8)
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = range(8, 15)
LARGEST_BYTES = 268_435_455
_MOST_LENGTH_BYTES = 4


class Reason(IntEnum):
    """The reason codes of 5.0, section 2.4."""

    SUCCESS = 0x00
    NO_SUCH_SUBSCRIPTION = 0x11
    UNSPECIFIED = 0x80
    MALFORMED = 0x81
    PROTOCOL_ERROR = 0x82
    UNSUPPORTED_VERSION = 0x84
    BAD_CLIENT_ID = 0x85
    NOT_AUTHORIZED = 0x87
    SHUTTING_DOWN = 0x8B
    BAD_AUTHENTICATION_METHOD = 0x8C
    KEEP_ALIVE_TIMEOUT = 0x8D
    TAKEN_OVER = 0x8E
    BAD_FILTER = 0x8F
    BAD_TOPIC = 0x90
    NO_SUCH_PACKET_ID = 0x92
    BAD_TOPIC_ALIAS = 0x94
    TOO_LARGE = 0x95
    QUOTA_EXCEEDED = 0x97
    NO_SHARED_SUBSCRIPTIONS = 0x9E
    NO_SUBSCRIPTION_IDS = 0xA1


# For any other reason, a broker of 3.1.1 just hangs up.
_RETURN_CODES = {
    Reason.UNSUPPORTED_VERSION: 1,
    Reason.BAD_CLIENT_ID: 2,
    Reason.QUOTA_EXCEEDED: 3,
    Reason.NOT_AUTHORIZED: 5,
}


class Property(IntEnum):
    """The properties of 5.0, section 2.2.2.2."""

    PAYLOAD_FORMAT = 0x01
    MESSAGE_EXPIRY = 0x02
    CONTENT_TYPE = 0x03
    RESPONSE_TOPIC = 0x08
    CORRELATION_DATA = 0x09
    SUBSCRIPTION_ID = 0x0B
    SESSION_EXPIRY = 0x11
    ASSIGNED_CLIENT_ID = 0x12
    AUTHENTICATION_METHOD = 0x15
    AUTHENTICATION_DATA = 0x16
    WANTS_PROBLEMS = 0x17
    WILL_DELAY = 0x18
    WANTS_RESPONSE = 0x19
    REASON_STRING = 0x1F
    RECEIVE_MAXIMUM = 0x21
    TOPIC_ALIAS_MAXIMUM = 0x22
    TOPIC_ALIAS = 0x23
    USER = 0x26
    MAXIMUM_PACKET_SIZE = 0x27
    HAS_SUBSCRIPTION_IDS = 0x29
    HAS_SHARED_SUBSCRIPTIONS = 0x2A

    def encoded(self, number: int, size_bytes: int) -> bytes:
        return bytes([self]) + number.to_bytes(size_bytes)


class Violation(ValueError):
    """The client broke the protocol or a limit, and is disconnected."""

    def __init__(self, reason: Reason, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False
    sender: str = ""  # a client's id
    properties: bytes = b""  # those that are passed on unaltered
    expiry_s: int | None = None


def length_at(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """A variable byte integer and the position after it, or None if it is not all there."""
    length = 0
    for index, byte in enumerate(data[start : start + _MOST_LENGTH_BYTES]):
        length |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return length, start + index + 1
    if len(data) - start >= _MOST_LENGTH_BYTES:
        raise Violation(Reason.MALFORMED, "a length has more than four bytes")
    return None


def _length(length: int) -> bytes:
    encoded = bytearray()
    while length >= 0x80:
        encoded.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*encoded, length])


def _text(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded


def _properties(version: int, encoded: bytes = b"") -> bytes:
    return _length(len(encoded)) + encoded if version == 5 else b""


def header(kind: int, length: int, flags: int = 0) -> bytes:
    return bytes([kind << 4 | flags]) + _length(length)


def packet(kind: int, body: bytes = b"") -> bytes:
    return header(kind, len(body)) + body


_ACKNOWLEDGEMENT_HEADS = (b"", header(PUBACK, 2), header(PUBREC, 2))  # by QoS


def publish_head(message: Message, version: int, retain: bool) -> bytes | None:
    """All that comes before the payload, at QoS 0. None if no packet can hold the message."""
    properties = message.properties
    if message.expiry_s is not None:
        properties += Property.MESSAGE_EXPIRY.encoded(message.expiry_s, 4)
    fields = _text(message.topic) + _properties(version, properties)
    length = len(fields) + len(message.payload)
    return header(PUBLISH, length, retain) + fields if length <= LARGEST_BYTES else None


def acknowledgement(qos: int, packet_id: bytes) -> bytes:
    return _ACKNOWLEDGEMENT_HEADS[qos] + packet_id


def connack(version: int, most_packet_bytes: int, assigned_id: str) -> bytes:
    """A client of 5.0 learns what we lack. That it may use no topic aliases goes without saying."""
    properties = (
        Property.MAXIMUM_PACKET_SIZE.encoded(most_packet_bytes, 4)
        + Property.SESSION_EXPIRY.encoded(0, 4)
        + Property.HAS_SUBSCRIPTION_IDS.encoded(0, 1)
        + Property.HAS_SHARED_SUBSCRIPTIONS.encoded(0, 1)
    )
    if assigned_id:
        properties += bytes([Property.ASSIGNED_CLIENT_ID]) + _text(assigned_id)
    return packet(CONNACK, b"\0\0" + _properties(version, properties))


def refusing_connack(version: int, reason: Reason) -> bytes:
    code = reason if version == 5 else _RETURN_CODES.get(reason)
    return packet(CONNACK, bytes([0, code]) + _properties(version)) if code else b""


def filters_answer(kind: int, version: int, packet_id: bytes, reasons: list[Reason]) -> bytes:
    """SUBACK or UNSUBACK. Success grants QoS 0, which without sessions loses no more than the others."""
    if version < 5:
        reasons = [min(reason, Reason.UNSPECIFIED) for reason in reasons] if kind == SUBACK else []
    return packet(kind, packet_id + _properties(version) + bytes(reasons))


def disconnect(reason: Reason, cause: str, most_packet_bytes: int) -> bytes:
    """Only 5.0 has it. Without the cause, paho does not report the reason either."""
    whole = packet(
        DISCONNECT, bytes([reason]) + _properties(5, bytes([Property.REASON_STRING]) + _text(cause))
    )
    return whole if len(whole) <= most_packet_bytes else packet(DISCONNECT, bytes([reason]))
