"""A sender's frames as messages that the broker and the service can take."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.transport import arrow
from streamsvc.transport.wire import Envelope, SampleMessage, sample_message
from streamsvc_drivers.frame import Frame, complete_until, from_numpy, numbers, with_numbers

log = logging.getLogger(__name__)

FRAME_BYTES = 1 << 23  # unpacked; at most 524,288 rows, since each has a time and a speed


class Packed(NamedTuple):
    beyond: int  # the offset that confirms it
    payload: bytes  # not the frame, whose arrays its caller may change

    def unpacked(self) -> SampleMessage:
        return sample_message(arrow.from_own_bytes(self.payload))


def in_time_order(frame: Frame) -> Frame:
    """The service sorts each message, but cannot sort across the pieces of a frame."""
    times_s = numbers(frame, "time_s")
    if (times_s[1:] >= times_s[:-1]).all():
        return frame
    return frame.take(from_numpy(np.argsort(times_s, kind="stable")))


def pieces(frame: Frame, most_bytes: int) -> Iterator[Frame]:
    """Each unpacks to at most this size and FRAME_BYTES, or is a single sample."""
    if len(frame) > 1 and frame.nbytes > min(most_bytes, FRAME_BYTES):
        for half in _halves(frame):
            yield from pieces(half, most_bytes)
    elif len(frame):
        yield frame


def packed(message: SampleMessage, most_bytes: int, needs_network: bool) -> list[Packed]:
    """The message, or several with the same samples under the same numbers."""
    frame, envelope, payload = message.frame, message.envelope, message.to_bytes()
    # Half the limit, since one that shows by losses is known only to be lower.
    if len(frame) > 1 and len(payload) > most_bytes // 2:
        early, late = _halves(frame)
        rest = SampleMessage(late, Envelope(envelope.stream, envelope.offset + len(early)))
        first = packed(replace(message, frame=early), most_bytes, needs_network)
        return first + packed(rest, most_bytes, needs_network)
    if len(payload) <= most_bytes and frame.nbytes <= FRAME_BYTES:
        return [Packed(envelope.offset + len(frame) + envelope.end, payload)]
    return packed(_lightened(message, len(payload), most_bytes, needs_network), most_bytes, needs_network)


def divided(message: SampleMessage, source: str, shards: int) -> list[bytes]:
    """A part for each shard of a cluster."""
    from streamsvc.pipeline import partition

    envelope = msgspec.structs.replace(message.envelope, divided_rows=len(message.frame))
    parts = partition.divided(message.frame, source, shards)
    return [SampleMessage(part, envelope, message.network).to_bytes() for part in parts]


def _halves(frame: Frame) -> tuple[Frame, Frame]:
    """What the frame promises of later samples holds only after its second half."""
    middle = len(frame) // 2
    return complete_until(frame.slice(0, middle), -math.inf), frame.slice(middle)


def _lightened(
    message: SampleMessage, size_bytes: int, most_bytes: int, needs_network: bool
) -> SampleMessage:
    """A message that cannot be split any further, without what makes it too large."""
    excess = f"has {size_bytes:,} bytes, but the broker or max_message_mb allows only {most_bytes:,}"
    if message.network:
        advice = "give the network to the service instead, with `streamsvc serve --network`"
        if needs_network:
            raise StreamsvcError(f"the message with the network {excess}; {advice}")
        log.warning("the network is not sent: its message %s. Unless you have done so, %s", excess, advice)
        return replace(message, network=None)
    if 2 * message.frame.nbytes < size_bytes:
        raise StreamsvcError(f"a message with its vehicle types {excess}; raise that limit")
    log.warning("a sample is too large for any message, and counts as invalid")
    bare = message.frame.select(["time_s", "speed_m_s"])  # it keeps its number in the stream
    return replace(message, frame=with_numbers(bare, "speed_m_s", np.full(1, math.nan)))
