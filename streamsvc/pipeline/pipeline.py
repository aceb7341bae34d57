"""The one pipeline. `run`, `serve` and the Python API all push frames into it and take subtotals out."""

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline import admission
from streamsvc.pipeline.admission import LATEST_TIME_S, REASONS, Rules, Verdicts
from streamsvc.pipeline.classes import Classes
from streamsvc.pipeline.keys import Keys, vehicle_keys
from streamsvc.pipeline.notes import Notes
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.partition import WHOLE, Partition
from streamsvc.pipeline.places import Places
from streamsvc.pipeline.positions import Positions
from streamsvc.pipeline.samples import Evaluated
from streamsvc.pipeline.subtotals import Driven, Subtotals
from streamsvc.pipeline.vehicles import Vehicles
from streamsvc.results.totals import Totals
from streamsvc.settings import Settings
from streamsvc_drivers.frame import Frame, from_numpy, numbers
from streamsvc_models.conditions import Corrections
from streamsvc_models.errors import causes
from streamsvc_models.evaluation.class_table import Emissions
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import CAPPED, OUTSIDE_MATRIX

SMALLEST_CHUNK_ROWS = 4096
MOST_CHUNKS = 8

SLOPE_WARNING = (
    "PHEMlight takes a slope in degrees as if it were per cent, as SUMO does, so grades have 57 % of "
    "their effect; --correct-slope gives the physical one"
)


@dataclass
class Source:
    """Each source has its own clock, so the order in which sources arrive changes nothing."""

    number: int
    clock_s: float = -math.inf
    released_s: float = -math.inf  # the clock when slots were last freed
    ended: bool = False


class Outcome(NamedTuple):
    verdicts: Verdicts
    steps: Record
    emissions: Emissions
    driven: Driven
    clock_s: float


class Pipeline:
    def __init__(
        self, settings: Settings, network: Network | None, grid: Grid, partition: Partition = WHOLE
    ) -> None:
        self.settings, self.grid, self.partition = settings, grid, partition
        self.notes = Notes()
        self.classes = Classes(settings, self.notes)
        self.places = Places(network, settings.max_segments, self.notes)
        self.positions = Positions(network, self.places, self.notes)
        self.vehicles = Vehicles(settings.max_vehicles)
        self.subtotals = Subtotals(self.classes.class_table.quantities, grid.pane_us, self.places)
        self.sources: dict[str, Source] = {}
        self.totals = Totals()  # of the subtotals taken so far
        self.verdicts = np.zeros(len(REASONS), np.int64)
        self.events: Counter[str] = Counter()
        self._second_core = ThreadPoolExecutor(1, "models")

    def source(self, name: str) -> Source:
        return self.sources.setdefault(name, Source(len(self.sources)))

    def replace_source(self, ended: str, new: str) -> None:
        self.sources[new] = Source(self.sources.pop(ended).number)
        self.sources = dict(sorted(self.sources.items(), key=lambda item: item[1].number))

    def push(self, frame: Frame, source_name: str, vehicle: str | None = None) -> Evaluated:
        """Samples that name no vehicle belong to `vehicle`, or else to one named like the source."""
        source, settings, vehicle = self.source(source_name), self.settings, vehicle or source_name
        rules = Rules(
            source.number, source.clock_s, float(settings.allowed_delay_s), float(settings.max_gap_s)
        )
        verdicts, steps, emissions, driven, source.clock_s = self.drive(
            frame, vehicle_keys(frame, vehicle), rules
        )
        self._warn_of_slopes(frame)
        source.ended = source.ended and not (verdicts < admission.DUPLICATE).any()
        if source.clock_s - source.released_s >= settings.max_gap_s:
            self._release_vehicles()
        return Evaluated(frame, vehicle, verdicts, steps, emissions, driven)

    def drive(self, frame: Frame, keys: Keys, rules: Rules, sign: int = 1) -> Outcome:
        """Judge, evaluate and sum the samples. With the sign -1, all that they add is subtracted."""
        vehicles, verdicts = self.vehicles, np.zeros(len(frame), np.uint8)
        self.classes.reject_unknown(frame, verdicts)
        slots = vehicles.slots(keys)
        steps, clock_s, ignored = admission.admit(frame, slots, vehicles.tracks, verdicts, rules)

        counts = np.bincount(verdicts, minlength=len(REASONS))
        if counts[admission.STARTS] or counts[admission.RESTARTS]:
            starts = np.flatnonzero((verdicts == admission.STARTS) | (verdicts == admission.RESTARTS))
            drawn = self.classes.draw(frame.take(from_numpy(starts)), keys[starts])
            admission.assign_classes(steps, vehicles.tracks, drawn)
        emissions, driven = self._evaluate_and_sum(frame, keys, steps, sign)

        self.verdicts += sign * counts
        modes = emissions.points["mode"]
        self.events["ignored_readings"] += sign * ignored
        self.events["capped"] += sign * int(np.count_nonzero(modes == CAPPED))
        self.events["outside_matrix"] += sign * int(np.count_nonzero(modes == OUTSIDE_MATRIX))
        return Outcome(verdicts, steps, emissions, driven, clock_s)

    def _evaluate_and_sum(
        self, frame: Frame, keys: Keys, steps: Record, sign: int
    ) -> tuple[Emissions, Driven]:
        """In a large frame, the models run ahead on a second core while this one places and sums."""
        class_table, vehicles = self.classes.class_table, self.vehicles
        emissions = class_table.blank(len(steps))

        def evaluate(rows: slice) -> slice:
            class_table.evaluate(
                steps[rows], vehicles.states, Emissions(*(array[rows] for array in emissions))
            )
            return rows

        size = max(SMALLEST_CHUNK_ROWS, -(-len(steps) // MOST_CHUNKS))
        chunks = [slice(start, start + size) for start in range(0, len(steps), size)]
        evaluated = (self._second_core.map if len(chunks) > 1 else map)(evaluate, chunks)
        position_m, located = self.positions.place(frame, keys, steps)
        driven = Driven(numbers(frame, "time_s"), position_m, located, steps, emissions.rates)
        for rows in evaluated:
            self.subtotals.add(driven.of(rows), vehicles.tracks, self.classes.group_of_class, sign)
        return emissions, driven

    def take(self, until_s: float = math.inf) -> pa.Table:
        """Remove and return the subtotals of the panes that are over at this time."""
        subtotals = self.subtotals.take(self.grid.panes_before(until_s), self.classes.groups)
        self.totals.add(subtotals)
        return subtotals

    def follow_clock(self, source_name: str, frame: Frame) -> None:
        """Samples of other shards' vehicles move their source's clock here too."""
        source, times_s = self.source(source_name), numbers(frame, "time_s")
        clock_s = float(times_s.max(initial=source.clock_s, where=np.abs(times_s) < LATEST_TIME_S))
        source.clock_s, source.ended = clock_s, source.ended and clock_s == source.clock_s

    def count_wild(self, samples: int) -> None:
        self.verdicts[admission.WILD_TIME] += samples

    def forget(self, source_name: str) -> None:
        """As if the source had sent nothing. Its samples so far must all have started trips."""
        source, tracks = self.source(source_name), self.vehicles.tracks[: len(self.vehicles)]
        source.clock_s = source.released_s = -math.inf
        self.events["wild_first_times"] += 1
        own = tracks["source"] == source.number
        tracks["time_s"][own], tracks["driving"][own] = -math.inf, False

    def changeable_conditions(self) -> dict[str, Any]:
        return self.classes.class_table.conditions.model_dump(
            mode="json", include=set(Corrections.model_fields)
        )

    def change_conditions(self, changes: dict[str, Any]) -> None:
        try:
            self.classes.change(Corrections.model_validate(self.changeable_conditions() | changes))
        except ValidationError as error:
            raise StreamsvcError(causes(error)) from error

    @property
    def clock_s(self) -> float:
        """Of the source that is furthest ahead."""
        return max((source.clock_s for source in self.sources.values()), default=-math.inf)

    @property
    def rejected(self) -> int:
        return int(self.verdicts[admission.DUPLICATE :].sum())

    def outcomes(self) -> dict[str, int]:
        outcomes: dict[str, int] = {}
        for reason, count in zip(REASONS, self.verdicts.tolist(), strict=True):
            outcomes[reason.outcome] = outcomes.get(reason.outcome, 0) + count
        return outcomes

    def rejections(self) -> dict[str, int]:
        counted = zip(REASONS, self.verdicts.tolist(), strict=True)
        return {
            f"{outcome}: {cause}": count
            for (outcome, cause), count in counted
            if count and outcome != "accepted"
        }

    def _release_vehicles(self) -> None:
        """Free the slots that no sample still allowed to come could continue."""
        sources = self.sources.values()
        newest_s = self.clock_s
        clocks_s = np.array([newest_s if source.ended else source.clock_s for source in sources])
        self.vehicles.release(clocks_s - self.settings.allowed_delay_s - self.settings.max_gap_s - 1)
        self.positions.keep(self.vehicles.table)
        for source in sources:
            source.released_s = source.clock_s

    def _warn_of_slopes(self, frame: Frame) -> None:
        if (
            "grade_pct" in frame.schema.names
            and SLOPE_WARNING not in self.notes
            and self.classes.class_table.misreads_grades
            and np.nan_to_num(numbers(frame, "grade_pct")).any()
        ):
            self.notes.append(SLOPE_WARNING)
