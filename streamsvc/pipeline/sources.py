"""What each source has of its own. Its figures are a row of one table, so that many cost little."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import cached_property
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.diagnostics import CONTINUES, DUPLICATE, MOST_NOTES, TOO_LATE, Counts, Diagnostics
from streamsvc.pipeline.keys import NO_NAME, Indices, Keys, key_of
from streamsvc.pipeline.samples import Floats, Rows, Samples
from streamsvc.pipeline.span import Span
from streamsvc.settings import SHORTEST_GAP_S
from streamsvc_drivers.frame import Frame, VehicleType
from streamsvc_models.runtime.jit import Record, light_kernel
from streamsvc_models.runtime.records import grown

T = TypeVar("T")

MOST_RUN_NOTES = 500
MOST_TYPES = 100_000  # of one source; once it has so many, it gets no more
LEAP_S = 900.0  # a clock that moves further at once begins a new stretch; our assumption

# Each column with its value for a new source. The names are a stored format.
_COLUMNS: dict[str, Any] = {
    "name_key": NO_NAME,  # of a vehicle that has no id
    "own_key": NO_NAME,  # sets its vehicles apart, with `separate_sources`
    "clock_s": -math.inf,  # of its newest valid sample
    "released_s": -math.inf,  # the clock when slots were last freed
    "since_s": -math.inf,  # the clock's first time after its last leap
    "left_s": -math.inf,  # the clock before that leap, or the time of a late sample since
    "late_for_s": 0.0,  # how long late samples have gone on while the clock stood
    "rhythm_s": 0.0,  # the step of a source whose every report is a leap
    **Span._field_defaults,
    "samples": 0,  # received
    "rejected": 0,
    "held_rows": 0,
    "until_s": -math.inf,  # the sender has nothing more before this time
    "heard_at": 0.0,  # the Unix time at which a service last got something new from it
    "live": False,  # that service has not yet found it silent
    "steady": False,  # it has shown two times that fit together
    "rewound": False,  # its latest samples lay beyond the allowed delay
    "ended": False,
    "has_stream": False,
}
SOURCE = np.dtype([(name, np.array(value).dtype) for name, value in _COLUMNS.items()], align=True)
_NEW = np.array(tuple(_COLUMNS.values()), SOURCE)


class Fate(Enum):
    BELIEVED = auto()
    WILD = auto()
    TRUE_START = auto()  # believed, which shows that the source's very first time was the wild one


class Piece(NamedTuple):
    frame: Frame
    start: int
    stop: int
    fate: Fate = Fate.BELIEVED

    def rows(self) -> Frame:
        return self.frame.slice(self.start, self.stop - self.start)


class Held(NamedTuple):
    """Samples of one instant far from their source's clock."""

    piece: Piece
    time_s: float
    clock_s: float  # when they came


class Origin:
    """The sources that a frame's rows came from."""

    name = stream = ""
    _types: Mapping[str, VehicleType] = {}
    _revision = 0

    def __init__(self, sources: "Sources", numbers: Indices) -> None:
        self.sources, self.numbers = sources, numbers  # one for each row, or one for all

    def of(self, rows: Rows | slice) -> "Origin":
        return Origin(self.sources, self.numbers[rows])

    def source_of(self, row: int) -> "Source":
        return self.sources.by_number[self.numbers[row if len(self.numbers) > 1 else 0]]

    @property
    def types(self) -> Mapping[str, VehicleType]:
        """A reader may add to them, but changes none."""
        return self._types

    @types.setter
    def types(self, types: Mapping[str, VehicleType]) -> None:
        self._revision += types is not self._types
        self._types = types

    @property
    def revision(self) -> int:
        """It changes when a type may have a new meaning, or a number a new source."""
        return hash((self.sources.retirements, self._revision, len(self._types)))

    def column(self, name: str) -> NDArray[Any]:
        return self.sources.rows[name][self.numbers]

    def numbers_of(self, row_count: int) -> Indices:
        return np.broadcast_to(self.numbers, row_count)

    def ids(self, samples: Samples) -> Keys:
        """The key of each sample's vehicle."""
        keys = samples.keys("vehicle")
        return np.where(keys == NO_NAME, self.column("name_key"), keys)

    def note(self, notes: Iterable[str]) -> None:
        for note in notes:
            for number in np.unique(self.numbers).tolist():
                self.sources.note(note, number)

    def has_ended(self) -> bool:
        """Whether any has."""
        return bool(self.column("ended").any())

    def is_release_due(self, every_s: float) -> bool:
        clocks_s = self.column("clock_s")
        return bool(((clocks_s >= self.column("released_s") + every_s) & np.isfinite(clocks_s)).any())

    def count(self, verdicts: NDArray[np.uint8], counts: Counts) -> None:
        """Of several sources at once, only the rejected samples can be told apart."""
        if rejected := counts.rejected:  # it is negative when samples are taken back
            np.add.at(self.sources.rows["rejected"], self.numbers[verdicts >= DUPLICATE], np.sign(rejected))

    def advance_clocks(self, times_s: Floats, verdicts: NDArray[np.uint8], allowed_delay_s: float) -> None:
        """Marks the samples that come beyond the allowed delay."""
        _advance(self.sources.rows, self.numbers, times_s, verdicts, float(allowed_delay_s))


@light_kernel
def _advance(
    sources: Record, numbers: Indices, times_s: Floats, verdicts: NDArray[np.uint8], allowed_delay_s: float
) -> None:
    done_s, done_number = math.nan, 0  # the same instant again changes nothing
    for row in range(len(times_s)):
        number, time_s = numbers[row if len(numbers) > 1 else 0], times_s[row]
        if (time_s == done_s and number == done_number) or verdicts[row] != CONTINUES:
            continue
        source = sources[number]
        if time_s < source.clock_s - allowed_delay_s:
            verdicts[row] = TOO_LATE
            source.late_for_s += min(max(time_s - source.left_s, 0.0), SHORTEST_GAP_S)
            source.left_s = time_s
            continue
        done_s, done_number = time_s, number
        if time_s > source.clock_s + LEAP_S:
            source.left_s, source.since_s = source.clock_s, time_s
        if time_s > source.clock_s:
            source.clock_s, source.late_for_s, source.ended = time_s, 0.0, False
        source.first_s = min(source.first_s, time_s)
        if time_s > source.last_s:
            source.last_s, source.last_but_one_s = time_s, source.last_s
        elif source.last_but_one_s < time_s < source.last_s:
            source.last_but_one_s = time_s


class _Column(Generic[T]):
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, source: "Source", owner: type) -> T:
        return source.sources.rows[self._name].item(source.number)

    def __set__(self, source: "Source", value: T) -> None:
        source.sources.rows[self._name][source.number] = value


class Source(Origin):
    """Each has its own clock, so the order in which sources arrive changes nothing."""

    clock_s, until_s, rhythm_s = _Column[float](), _Column[float](), _Column[float]()
    released_s = _Column[float]()
    samples, rejected, held_rows = _Column[int](), _Column[int](), _Column[int]()
    live, steady, rewound, ended = _Column[bool](), _Column[bool](), _Column[bool](), _Column[bool]()
    health: Mapping[str, str] = {}  # by device
    gives_ids: bool | None = None  # as its first trip did
    _held: Sequence[Held] = ()

    def __init__(self, sources: "Sources", name: str, stream: str, number: int) -> None:
        super().__init__(sources, np.array([number], np.int32))
        self.name = name  # also the id of a vehicle that has none
        self.stream = stream  # tells apart the senders that share a name
        self.number = number

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics()

    @property
    def goes_alone(self) -> bool:
        """Its types decide its vehicles' classes, and a stream is told all that became of its samples."""
        return bool(self.stream or self.types)

    @property
    def is_plain(self) -> bool:
        """Whether its name and its row are all there is to it."""
        return not (self.types or self.health or self.held or "diagnostics" in vars(self))

    @property
    def held(self) -> Sequence[Held]:
        return self._held

    @held.setter
    def held(self, held: Sequence[Held]) -> None:
        self._held, self.held_rows = held, sum(piece.stop - piece.start for piece, *_ in held)

    @property
    def span(self) -> Span:
        return Span(*(self.sources.rows[name].item(self.number) for name in Span._fields))

    @span.setter
    def span(self, span: Span) -> None:
        for name, time_s in zip(Span._fields, span, strict=True):
            self.sources.rows[name][self.number] = time_s

    def of(self, rows: Rows | slice) -> "Source":
        return self

    def ids(self, samples: Samples) -> Keys:
        return samples.ids(self.name)

    def note(self, notes: Iterable[str]) -> None:
        for note in notes:
            self.sources.note(note, self.number)

    def has_ended(self) -> bool:
        return self.ended

    def is_release_due(self, every_s: float) -> bool:
        return self.released_s + every_s <= self.clock_s > -math.inf

    def count(self, verdicts: NDArray[np.uint8], counts: Counts) -> None:
        if rejected := counts.rejected:
            self.rejected += rejected
        self.diagnostics.count(counts)

    def add_types(self, types: Mapping[str, VehicleType]) -> None:
        if types and len(self.types) < MOST_TYPES:
            self.types = {**self.types, **dict(islice(types.items(), MOST_TYPES))}
            self.sources.with_types.add((self.name, self.stream))

    def forget_times(self) -> None:
        for name in ("clock_s", "released_s", *Span._fields):
            self.sources.rows[name][self.number] = _COLUMNS[name]


class Sources:
    """A run's sources. One that is retired leaves its number and its span to a later one."""

    def __init__(self) -> None:
        self.numbers: dict[tuple[str, str], int] = {}  # by name and stream
        self.notes: dict[str, None] = {}  # of all of them
        self.by_number: list[Source] = []
        self.free: list[int] = []
        self.retirements = 0
        self.with_types: set[tuple[str, str]] = set()  # by name and stream
        self.rows = self._room = np.zeros(0, SOURCE)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Source]:
        return map(self.by_number.__getitem__, self.numbers.values())

    def find(self, name: str, stream: str) -> Source | None:
        number = self.numbers.get((name, stream))
        return None if number is None else self.by_number[number]

    def add(self, name: str, stream: str) -> Source:
        if self.free:
            number = self.free.pop()
            span = self.by_number[number].span
            source = self.by_number[number] = Source(self, name, stream, number)
            self.rows[number], source.span = _NEW, span
        else:
            self.by_number.append(source := Source(self, name, stream, len(self.by_number)))
            self._room = grown(self._room, len(self.by_number))
            self.rows = self._room[: len(self.by_number)]
            self.rows[-1] = _NEW
        self.numbers[name, stream], row = source.number, self.rows[source.number]
        row["name_key"], row["own_key"] = key_of(name), key_of(f"\n{name}")
        row["has_stream"] = bool(stream)
        return source

    def retire(self, source: Source) -> None:
        """It must have ended."""
        self.free.append(self.numbers.pop((source.name, source.stream)))
        self.with_types.discard((source.name, source.stream))
        source.live = source.steady = False
        self.retirements += 1

    def origin(self, numbers: Indices) -> Origin:
        return self.by_number[numbers[0]] if (numbers == numbers[0]).all() else Origin(self, numbers)

    def origins(self, numbers: Indices, rows: Rows) -> Iterator[tuple[Rows, Origin]]:
        """The rows in their order, cut where their sources cannot go together."""
        alone = [number for number in np.unique(numbers[rows]).tolist() if self.by_number[number].goes_alone]
        labels = np.where(np.isin(numbers[rows], alone), numbers[rows], -1)
        for own in filter(len, np.split(rows, np.flatnonzero(np.diff(labels)) + 1)):
            yield own, self.origin(numbers[own])

    def note(self, note: str, number: int) -> None:
        own = self.by_number[number].diagnostics.notes
        if len(own) < MOST_NOTES and note not in own:
            own.append(note)
            if len(self.notes) < MOST_RUN_NOTES:
                self.notes[note] = None

    @property
    def clock_s(self) -> float:
        """Of the source that is furthest ahead."""
        return float(self.rows["clock_s"].max(initial=-math.inf))

    @property
    def span(self) -> Span:
        return Span.of_columns(*(self.rows[name] for name in Span._fields))
