"""How large a message a broker takes, and a window in parts that it does take."""

import logging
from collections.abc import Iterator

import pyarrow as pa

from streamsvc.transport import arrow
from streamsvc.transport.messages import Outgoing

log = logging.getLogger(__name__)

MOST_PACKET_BYTES = (1 << 28) - 1  # MQTT's own limit
HEADER_BYTES = 10  # of a PUBLISH packet at most, without its topic
SAFE_BYTES = 1 << 14  # our assumption: a broker that loses less does so for another reason
LOSSES_BY_CHANCE = 2  # in a row


class SizeLimit:
    """An MQTT 5 broker states its largest packet when it admits a client.

    Other limits show only by losses: a broker of 3.1.1 hangs up, and Mosquitto drops a message beyond its
    message_size_limit.
    """

    def __init__(self) -> None:
        self.packet_bytes = MOST_PACKET_BYTES
        self._refused_bytes = MOST_PACKET_BYTES  # the smallest such payload
        self._losses = 0

    def payload_bytes(self, topic: str) -> int:
        return min(self.packet_bytes - HEADER_BYTES - len(topic.encode()), self._refused_bytes - 1)

    def note_loss(self, payload_bytes: int) -> None:
        if payload_bytes > SAFE_BYTES:
            self._losses += 1
            if self._losses > LOSSES_BY_CHANCE and payload_bytes < self._refused_bytes:
                self._refused_bytes = payload_bytes
                log.warning("the broker does not take %d bytes at once; sending less", payload_bytes)

    def note_delivery(self) -> None:
        self._losses = 0

    def note_outage(self) -> None:
        """The losses may have been its first sign, and the broker may come back with other settings."""
        self._refused_bytes, self._losses = MOST_PACKET_BYTES, 0


def stated_packet_bytes(connack_properties: object) -> int:
    return min(getattr(connack_properties, "MaximumPacketSize", MOST_PACKET_BYTES), MOST_PACKET_BYTES)


def fitted(message: Outgoing, most_bytes: int) -> list[Outgoing]:
    """The message itself, or a window in parts, or else nothing."""
    if len(message.payload) <= most_bytes:
        return [message]
    if message.topic.split("/")[2:] == ["windows"]:
        rows = arrow.from_own_bytes(message.payload)
        if (room_bytes := most_bytes - len(_part(rows.slice(0, 0), 0, 0))) > 0:
            # Half the room, since a limit that shows by losses is known only to be lower.
            pieces = list(_pieces(rows, most_bytes - room_bytes // 2))
            payloads = [_part(piece, number, len(pieces)) for number, piece in enumerate(pieces, 1)]
            if max(map(len, payloads)) <= most_bytes:
                return [message._replace(payload=payload) for payload in payloads]
    log.error(
        "%s loses a message of %d bytes, since the broker takes only %d; raise the broker's limit",
        message.topic,
        len(message.payload),
        most_bytes,
    )
    return []


def _pieces(rows: pa.Table, most_bytes: int) -> Iterator[pa.Table]:
    if len(rows) <= 1 or len(arrow.to_bytes(rows)) <= most_bytes:
        yield rows
    else:
        yield from _pieces(rows.slice(0, len(rows) // 2), most_bytes)
        yield from _pieces(rows.slice(len(rows) // 2), most_bytes)


def _part(rows: pa.Table, number: int, count: int) -> bytes:
    labels = {b"part": b"%d" % number, b"parts": b"%d" % count}
    return arrow.to_bytes(rows.replace_schema_metadata((rows.schema.metadata or {}) | labels))
