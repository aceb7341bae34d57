"""The stages that every sample goes through: screen, admit, repair, resample and evaluate, attribute.

It works on arrays, in the caller's thread, so that a control loop can call it at every step.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline import long_steps
from streamsvc.pipeline.chance import Draws
from streamsvc.pipeline.classes import Classes
from streamsvc.pipeline.cold_starts import ColdStarts
from streamsvc.pipeline.diagnostics import DUPLICATE, SYMPTOMS, Counts, Diagnostics, Notes
from streamsvc.pipeline.gaps import Gaps
from streamsvc.pipeline.keys import Indices, Keys
from streamsvc.pipeline.measured.meter import Meter
from streamsvc.pipeline.measured.species import has_readings
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pieces import Pieces
from streamsvc.pipeline.places import UNASSIGNED, UNMERGED_NOTE, Places
from streamsvc.pipeline.positions import Positions
from streamsvc.pipeline.repair import Repaired, repair
from streamsvc.pipeline.samples import ALL_ROWS, Samples
from streamsvc.pipeline.screening import (
    Progress,
    Verdicts,
    admit,
    longest_steps_s,
    screen,
    verdict_counts,
)
from streamsvc.pipeline.sources import MOST_RUN_NOTES, Origin, Source, Sources
from streamsvc.pipeline.subtotals import Driven, Subtotals
from streamsvc.pipeline.tally import Tally
from streamsvc.pipeline.trust import GUESSED_CLASS
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc.pipeline.zones import Zones
from streamsvc.settings import SHORTEST_GAP_S, Settings
from streamsvc_models.conditions import Corrections
from streamsvc_models.errors import causes
from streamsvc_models.evaluation.class_table import Emissions
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.runtime.jit import Record

_NO_VERDICTS = np.zeros(0, np.uint8)
LATE_BY = np.dtype([("late_by_s", "f8")])  # how far behind its source's clock a late trip is


class Evaluated(NamedTuple):
    """A row for each sample. The steps' slots hold until vehicles are next released."""

    samples: Samples
    origin: Origin
    verdicts: Verdicts
    steps: Record
    emissions: Emissions
    driven: Driven


class Begun(NamedTuple):
    """Steps that are yet to be added up. The models may still be running."""

    evaluated: Evaluated
    chunks: Iterable[slice]  # each comes when its emissions are ready
    progress: Progress
    repaired: Repaired
    events: dict[str, int]
    draws: Draws | None
    replay_sign: int


class Core:
    def __init__(
        self, settings: Settings, network: Network | None, grid: Grid, fleet: Fleet | None = None
    ) -> None:
        """`fleet` stands in for the one that the settings name."""
        self.settings, self.grid = settings, grid
        self.release_every_s = settings.max_gap_s or SHORTEST_GAP_S
        self.sources = Sources()
        self.gaps: Gaps | None = None  # kept only where late samples may fill them
        self.meter: Meter | None = None  # kept only where its sums are shown
        self.counts = Diagnostics()  # its notes concern the run as a whole
        if network and network.doubt:
            self.counts.notes.add(network.doubt)
        # Metrics show these from the start.
        self.counts.events.update(dict.fromkeys(("capped", "outside_matrix", *SYMPTOMS), 0))
        self.classes = Classes(settings, self.counts.notes, fleet)
        self.places = Places(network, settings.max_segments, settings.merge_junctions)
        if settings.merge_junctions and not network:
            self.counts.notes.add(UNMERGED_NOTE)
        self.vehicles = VehicleTable(settings.max_vehicles)
        self.positions = Positions(network, self.places, self.vehicles)
        self.pieces = Pieces(settings, network, self.places, self.vehicles) if settings.place_labels else None
        has_zones = self.classes.fleet.file.zones
        self.zones = Zones(self.classes, network, self.places, self.counts.notes) if has_zones else None
        self._cold_starts = ColdStarts(settings, network) if settings.cold_share else None
        quantities, zones_of = self.classes.class_table.quantities, self.zones.labels if self.zones else None
        self.subtotals = Subtotals(
            quantities, grid.pane_us, self.places, settings.group_labels, zones_of, self.pieces
        )

    def source(self, name: str, stream: str = "") -> Source:
        return self.sources.find(name, stream) or self.sources.add(name, stream)

    def step(self, samples: Samples, source: Source) -> Evaluated:
        """Takes samples that are in order. Releasing vehicles is left to the caller."""
        verdicts = self.screen(samples, source)
        source.advance_clocks(samples.numbers("time_s"), verdicts, self.settings.allowed_delay_s)
        return self.drive(samples, self.keys(source.ids(samples), source), verdicts, source)

    def screen(self, samples: Samples, origin: Origin) -> Verdicts:
        verdicts = screen(samples, not self.settings.no_repair)
        self.classes.reject_unknown(samples, verdicts, origin)
        return verdicts

    def keys(self, ids: Keys, origin: Origin) -> Keys:
        """From the keys of vehicles' ids to those of the vehicle table, or back."""
        return ids ^ origin.column("own_key") if self.settings.separate_sources else ids

    def drive(
        self,
        samples: Samples,
        keys: Keys,
        verdicts: Verdicts,
        origin: Origin,
        replay_sign: int = 0,
        ids: Keys | None = None,
    ) -> Evaluated:
        """Takes screened samples. A replay with the sign -1 subtracts all that they once added.

        `ids` draw the classes, where the keys are not the vehicles' own.
        """
        vehicles, sign = self.vehicles, replay_sign or 1
        slots = vehicles.slots(keys)
        steps, progress, events = admit(
            samples, slots, vehicles.tracks, verdicts, origin.numbers, self.settings
        )
        if self.gaps:
            self.gaps.record(keys, samples.numbers("time_s"), steps, verdicts, sign)
        ids = self.keys(keys, origin) if ids is None else ids
        self.classes.assign(samples, steps, ids, progress.marks, vehicles, origin)
        classes, mends = self.classes.class_table.classes, not self.settings.no_repair
        repaired = repair(samples, steps, progress, vehicles, classes, mends)
        events |= repaired.events
        self.classes.warn_of_slopes(samples)
        emissions, driven, chunks = self._evaluate_and_place(
            samples, steps, ids, progress, repaired, notes := Notes(), sign
        )
        if self.pieces:
            events |= self.pieces.events(driven.ways)
        if notes:
            origin.of(np.flatnonzero(driven.located.segments == UNASSIGNED)).note(notes)
        evaluated = Evaluated(samples, origin, verdicts, steps, emissions, driven)
        draws = self.classes.chance.latest if self.classes.chance else None
        self._add_up(Begun(evaluated, chunks, progress, repaired, events, draws, replay_sign))
        if self.meter and has_readings(samples):
            guessed = progress.marks & GUESSED_CLASS != 0
            self.meter.add_steps(
                samples, self.keys(ids, origin), origin, steps, emissions.rates, guessed, sign
            )
        return evaluated

    def _evaluate_and_place(
        self,
        samples: Samples,
        steps: Record,
        ids: Keys,
        progress: Progress,
        repaired: Repaired,
        notes: Notes,
        sign: int,
    ) -> tuple[Emissions, Driven, Iterable[slice]]:
        classes, vehicles, placed = self.classes, self.vehicles, None
        if self.zones or self._cold_starts:  # otherwise the models need not wait for the places
            placed = self.positions.place(samples, steps, notes)
            self._follow_places(steps, placed[1].segments, ids, sign)
        emissions = classes.blank(len(steps))
        restores = not self.settings.no_repair and long_steps.has_long_steps(steps, progress, vehicles)
        chunks = (ALL_ROWS,) if restores else self._evaluate(steps, emissions)
        position_m, located = placed or self.positions.place(samples, steps, notes)
        driven = Driven(
            samples.numbers("time_s"), position_m, located, steps, progress.distance_m, emissions.rates
        )
        if restores:  # only now, since a long step's distance comes from its places
            self._finish_begun()
            swings_m_s = long_steps.measure(
                samples, driven, repaired.chords, progress, self.places.roads, vehicles
            )
            evaluate_steps = partial(classes.evaluate, vehicles=vehicles)
            long_steps.evaluate(evaluate_steps, driven, swings_m_s, repaired.climbs_m, emissions)
        if self.pieces:
            driven = driven._replace(
                ways=self.pieces.ways(samples, steps, position_m, driven.distance_m, located)
            )
        return emissions, driven, chunks

    def _add_up(self, begun: Begun) -> None:
        evaluated, chunks, progress, repaired, events, draws, replay_sign = begun
        _, origin, verdicts, steps, emissions, driven = evaluated
        classes, vehicles, tally = self.classes, self.vehicles, Tally()
        for rows in chunks:
            repaired.weigh(emissions, rows)
            chunk = driven.of(rows)
            self.subtotals.add(chunk, vehicles.tracks, classes.membership, replay_sign or 1)
            tally.add(chunk, emissions.points[rows], progress.marks[rows])
        if classes.chance and draws:
            classes.chance.add(draws, steps, driven.distance_m, driven.rates, vehicles.column)
        if replay_sign:
            events.pop("shared_ids", 0)  # they are judged by the order of arrival
        elif origin.has_ended() and len(accepted := np.flatnonzero(verdicts < DUPLICATE)):
            self.sources.rows["ended"][origin.of(accepted).numbers] = False
        sums, of_modes = tally.result(progress.lost_mm.item(), self.positions.has_network)
        self.count(origin, verdicts, events | of_modes, sums, replay_sign or 1)

    def _finish_begun(self) -> None:
        """Add up any steps that were left for later. The core itself leaves none."""

    def _evaluate(self, steps: Record, into: Emissions) -> Iterable[slice]:
        """Gives each chunk of rows once the models have run for it."""
        self.classes.evaluate(steps, self.vehicles, into)
        return (ALL_ROWS,)

    def _follow_places(self, steps: Record, segments: Indices, ids: Keys, sign: int) -> None:
        if self.zones:
            self.zones.replace(steps, segments, ids, self.vehicles)
        if self._cold_starts:
            ambient_c = self.classes.class_table.conditions.ambient_c
            for event, count in self._cold_starts.set_soaks(steps, segments, ids, ambient_c).items():
                self.counts.events[event] += sign * count

    def count(
        self,
        origin: Origin,
        verdicts: Verdicts = _NO_VERDICTS,
        events: Mapping[str, int] = {},
        sums: Sequence[int] = (),
        sign: int = 1,
    ) -> None:
        """`sums` are those of the tally."""
        counts = Counts(verdict_counts(verdicts), events, sums, sign)
        self.counts.count(counts)
        origin.count(verdicts, counts)

    def diagnostics(self, source: Source | None = None) -> Diagnostics:
        """Of one source or of all, with the notes on the run as a whole."""
        counts, notes = (
            (source.diagnostics, source.diagnostics.notes) if source else (self.counts, self.sources.notes)
        )
        kept = Notes(list(dict.fromkeys([*self.counts.notes, *notes]))[:MOST_RUN_NOTES])
        return Diagnostics(Counter(counts.samples), Counter(counts.events), kept, Counter(counts.tally))

    def changeable_conditions(self) -> dict[str, Any]:
        conditions = self.classes.class_table.conditions
        return conditions.model_dump(mode="json", include=set(Corrections.model_fields))

    def change_conditions(self, changes: dict[str, Any]) -> None:
        try:
            self.classes.change(Corrections.model_validate(self.changeable_conditions() | changes))
        except ValidationError as error:
            raise StreamsvcError(causes(error)) from error

    def release_vehicles(self, moved: Origin) -> None:
        """Now and then as a source's clock moves, free the slots that no sample could still continue."""
        if not moved.is_release_due(self.release_every_s):
            return
        max_gap_s = float(self.settings.max_gap_s or 0)
        sources, tracks = self.sources.rows, self.vehicles.tracks
        # Another source may take over the vehicles of one that has ended.
        open_s = np.sort(sources["clock_s"][~sources["ended"]])
        usual_s = open_s[len(open_s) // 2] if len(open_s) else self.sources.clock_s
        clocks_s = np.where(sources["ended"], np.maximum(sources["clock_s"], usual_s), sources["clock_s"])
        waits_s = self.settings.allowed_delay_s + longest_steps_s(tracks, max_gap_s) + 1
        if "late_by" in self.vehicles:
            waits_s += self.vehicles.column("late_by", LATE_BY)["late_by_s"]
        self.vehicles.release(clocks_s[tracks["source"]] - waits_s)
        sources["released_s"] = sources["clock_s"]
