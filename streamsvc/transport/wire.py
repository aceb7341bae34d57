"""What travels on the samples and receipts topics."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Annotated, Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.transport import arrow
from streamsvc_drivers.columns import TEXT_COLUMNS
from streamsvc_drivers.frame import (
    NO_SAMPLES,
    Frame,
    exact_frame,
    from_aliases,
    from_numpy,
    numbers,
    since_s,
    to_frame,
    until_s,
)
from streamsvc_drivers.titles import MOST_COLUMNS, alias_of, aliases_among, is_exact, rivals_among
from streamsvc_drivers.units import plain_name

LARGE_FRAME_ROWS = 10_000
MOST_JSON_BYTES = 1 << 26
MOST_NOTES, LONGEST_REMARK = 32, 300
_LONGEST_KEY = 100
_ENVELOPE, _NETWORK = b"streamsvc", b"streamsvc.network"
_Remark = Annotated[str, msgspec.Meta(max_length=LONGEST_REMARK)]


class Envelope(msgspec.Struct, omit_defaults=True):
    """What a publisher adds to a frame so that each sample counts exactly once."""

    stream: Annotated[str, msgspec.Meta(max_length=64)] = (
        ""  # equal streams have equal samples; "" wants no receipt
    )
    offset: Annotated[int, msgspec.Meta(ge=0)] = 0  # samples of the stream before this frame
    divided_rows: Annotated[int, msgspec.Meta(ge=0)] = 0  # of the whole frame, if this is one shard's part
    end: bool = False
    question: int = 0  # not 0: no samples, only a request for a receipt that repeats the number
    keep_order: bool = False  # the frame joins several messages, and must not be sorted as one
    types: dict[str, tuple[str, str]] = {}
    figures: dict[str, dict[str, float]] = {}  # of those types that state some
    health: Annotated[dict[_Remark, _Remark], msgspec.Meta(max_length=32)] = {}  # by device
    notes: Annotated[list[_Remark], msgspec.Meta(max_length=MOST_NOTES)] = []  # on how the titles were read


class Receipt(msgspec.Struct, omit_defaults=True):
    stream: str
    offset: int  # this many samples are safely stored
    ended: bool = False
    question: int = 0
    rejected: int = 0
    error: str = ""
    shards: int = 1
    most_bytes: int = 1 << 20  # of a message
    diagnostics: dict[str, Any] | None = None  # once the stream has ended


@dataclass
class SampleMessage:
    frame: Frame
    envelope: Envelope = field(default_factory=Envelope)
    network: bytes | None = None  # an Arrow stream

    def to_bytes(self) -> bytes:
        metadata = _promises(self.frame) | {_ENVELOPE: msgspec.json.encode(self.envelope)}
        if self.network:
            metadata[_NETWORK] = self.network
        compression = (
            "lz4" if len(self.frame) > LARGE_FRAME_ROWS else None
        )  # spares the broker and the journal
        return arrow.to_bytes(self.frame.replace_schema_metadata(metadata), compression)

    def continues(self, received: int) -> bool:
        """Whether it brings the stream's next sample, or stands right after its last one."""
        first = self.envelope.offset
        return first == received or (
            not self.envelope.divided_rows and first < received < first + len(self.frame)
        )


def _promises(samples: Frame | pa.Table) -> dict[bytes, bytes]:
    return {b"since_s": b"%r" % since_s(samples), b"until_s": b"%r" % until_s(samples)}


def _sorted_within(frame: Frame, message_of_row: NDArray[np.int64]) -> Frame:
    """The samples of one message arrive together, so their order must not matter."""
    times_s = numbers(frame, "time_s")
    if (times_s[1:] >= times_s[:-1]).all():
        return frame
    return frame.take(from_numpy(np.lexsort([times_s, message_of_row])))


def is_arrow(payload: bytes) -> bool:
    return payload.startswith(arrow.MAGIC)


def stream_of(payload: bytes) -> str:
    """The stream of a message that was refused, if that much can be read."""
    try:
        metadata = (pa.ipc.open_stream(payload).schema.metadata or {}) if is_arrow(payload) else {}
        return msgspec.json.decode(metadata.get(_ENVELOPE, b"{}"), type=Envelope).stream
    except (pa.ArrowException, OSError, ValueError, RecursionError):
        return ""


def sample_message(table: pa.Table) -> SampleMessage:
    metadata = table.schema.metadata or {}
    try:
        envelope = msgspec.json.decode(metadata.get(_ENVELOPE, b"{}"), type=Envelope)
        promise = _promises(table)
    except (ValueError, RecursionError) as error:
        raise StreamsvcError(f"the Arrow stream's metadata is wrong: {error}") from error
    frame = to_frame(table, envelope.notes)
    envelope.notes = _bounded(envelope.notes)
    return SampleMessage(frame.replace_schema_metadata(promise), envelope, metadata.get(_NETWORK))


def _bounded(notes: list[str]) -> list[str]:
    return [_text(note[:LONGEST_REMARK]) for note in dict.fromkeys(notes)][:MOST_NOTES]


def check_json_size(payload: bytes) -> None:
    if len(payload) > MOST_JSON_BYTES:
        raise StreamsvcError(f"a JSON message may have {MOST_JSON_BYTES >> 20} MB; send Arrow instead")


def json_samples(payload: bytes) -> list[dict[str, Any]]:
    try:
        try:
            samples = msgspec.json.decode(payload)
        except msgspec.DecodeError:
            samples = json.loads(payload)  # lenient: one NaN must not cost the other samples
    except RecursionError as error:
        raise StreamsvcError("the JSON is nested too deeply") from error
    except ValueError as error:
        raise StreamsvcError(f"neither JSON nor an Arrow IPC stream: {error}") from error
    if type(samples) is dict:
        return [samples]
    if type(samples) is not list:
        raise StreamsvcError("the JSON is neither a sample nor an array of samples")
    return [sample if type(sample) is dict else {} for sample in samples]


def is_end(sample: dict[str, Any]) -> bool:
    return sample.get("end") is True


def json_messages(messages: list[list[dict[str, Any]]]) -> Iterator[SampleMessage]:
    """One for all the JSON messages, and another after each sample that ends the source."""
    samples = list(chain.from_iterable(messages))
    message_of_row = np.repeat(np.arange(len(messages)), list(map(len, messages)))

    def joined(start: int, stop: int, end: bool) -> SampleMessage:
        notes: list[str] = []
        frame = _sorted_within(_json_frame(samples[start:stop], notes), message_of_row[start:stop])
        return SampleMessage(frame, Envelope(end=end, keep_order=True, notes=_bounded(notes)))

    start = 0
    for last in [index for index, sample in enumerate(samples) if is_end(sample)]:
        yield joined(start, last + _has_speed(samples[last]), end=True)
        start = last + 1
    if start < len(samples):
        yield joined(start, len(samples), end=False)


def _has_speed(sample: dict[str, Any]) -> bool:
    keys = tuple(key for key in islice(sample, MOST_COLUMNS) if len(key) <= _LONGEST_KEY)
    return any(plain_name(name).startswith("speed_") for name in (*keys, *aliases_among(keys).names.values()))


def _json_frame(samples: list[dict[str, Any]], notes: list[str]) -> Frame:
    if not samples:
        return NO_SAMPLES
    spellings: dict[str, list[str]] = {"time_s": [], "speed_m_s": []}
    every_key = sorted(set().union(*samples))
    for key in every_key:
        if is_exact(key[:_LONGEST_KEY]):
            spellings.setdefault(plain_name(key[:_LONGEST_KEY]), []).append(key)
    columns = {}
    for name, keys in spellings.items():
        key = keys[0] if keys else name
        values = [sample.get(key) for sample in samples]
        if len(keys) > 1:
            alike = set(keys)
            values = [next((sample[key] for key in sample if key in alike), None) for sample in samples]
        columns[name] = _texts(values) if name in TEXT_COLUMNS else _numbers(values)
    return exact_frame([*columns.items(), *from_aliases(_aliased(samples, every_key, notes), notes)], notes)


def _aliased(samples: list[dict[str, Any]], every_key: list[str], notes: list[str]) -> dict[str, pa.Array]:
    """The values under aliases, by our own names. Each sample's own keys decide which of them count."""
    if len(every_key) > MOST_COLUMNS:  # telling an alias is slow
        notes.append(f"among more than {MOST_COLUMNS:,} different keys, only exact names are read")
        return {}
    short_keys = [key for key in every_key if len(key) <= _LONGEST_KEY]
    aliases = set(filter(alias_of, short_keys))
    in_every_sample = aliases and set(short_keys).intersection(*samples)
    if not aliases or not rivals_among([*aliases, *in_every_sample]):
        return {}
    known, said = aliases.union(filter(is_exact, short_keys)), {}
    columns: dict[str, list[Any]] = defaultdict(lambda: [None] * len(samples))
    for row, sample in enumerate(samples):
        names, own_notes = aliases_among(tuple(filter(known.__contains__, sample)))
        said[own_notes] = True
        for key, name in names.items():
            if not isinstance(sample[key], list | dict):
                columns[name][row] = sample[key]
    notes += chain.from_iterable(said)
    return {name: (_texts if name in TEXT_COLUMNS else _numbers)(values) for name, values in columns.items()}


def _texts(values: list[Any]) -> pa.Array:
    try:
        return pa.array(values, pa.string())
    except (pa.ArrowException, UnicodeError):
        return pa.array([value if value is None else _text(value) for value in values], pa.string())


def _numbers(values: list[Any]) -> pa.Array:
    if set(map(type, values)) <= {float, int, type(None)}:
        try:
            return pa.array(values, pa.float64())
        except (pa.ArrowException, OverflowError):
            pass
    return _texts([value if value is None else _text(value) for value in values])


def _text(value: Any) -> str:
    if type(value) is float and value.is_integer():  # as in a data frame
        return f"{value:.0f}"
    return "?" if isinstance(value, list | dict) else str(value).encode(errors="replace").decode()
