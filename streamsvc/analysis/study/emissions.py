"""The emissions of kept trajectories under one set of settings."""

import math
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import pyarrow.compute as pc
from pyarrow import parquet

from streamsvc.analysis.offline import Sinks, process
from streamsvc.analysis.study import cache
from streamsvc.analysis.study.trajectories import Kept, Traffic
from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.cold_starts import ColdStarts
from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.diagnostics import skipped_notes
from streamsvc.results.tables import table_writer
from streamsvc.settings import Settings
from streamsvc_models.fleet.resolved import ResolvedFleet

ROWS = "rows.parquet"
_SUMMARY = "summary.json"


class Summary(msgspec.Struct):
    """Of one seed's run. The tally is that of the trust figures."""

    traffic: Traffic
    begin_s: float  # after the warm-up
    end_s: float
    samples_end_s: float  # a step after the last sample
    step_s: float  # the last one
    distance_km: float
    tally: dict[str, int]
    notes: list[str]
    warnings: list[str]
    starts: dict[str, int]  # the trips that begin inside the network, by segment

    @property
    def hours(self) -> float:
        return (self.end_s - self.begin_s) / 3600


@dataclass(frozen=True)
class Evaluation:
    settings: Settings
    warm_up_s: float
    origin_s: float | None  # from which the warm-up counts, if not from the source's own beginning

    def key(self) -> str:
        """Without the traffic's. A file counts by its content, and a fleet by all that it resolves to."""
        settings, documents = self.settings, dict[str, bytes]()
        ResolvedFleet(documents, settings.fleet, settings.vehicle_class)
        given: dict[str, Any] = settings.model_dump(exclude={"fleet", "vehicle_class", "network"})
        return cache.digest(
            list(map(cache.code_digest, ("streamsvc", "streamsvc_models"))),
            given,
            "ambient_c" in settings.model_fields_set,  # it then overrules the samples' own
            settings.network and cache.file_digest(settings.network),
            [(Path(name).name, body) for name, body in documents.items()],
            _own_phemlight_files(),
            self.warm_up_s,
            self.origin_s,
        )


def _own_phemlight_files() -> list[str]:
    """Vehicle types may name them."""
    folders = filter(None, os.environ.get("PHEMLIGHT_PATH", "").split(os.pathsep))
    patterns = ("*.veh", "*.csv", "PHEMlight*/*.veh", "PHEMlight*/*.csv")
    files = (file for folder in folders for each in patterns for file in sorted(Path(folder).glob(each)))
    return list(map(cache.file_digest, files))


class _Starts:
    """Counts the trips that may start cold, whether or not any does."""

    def __init__(self, settings: Settings, since_s: float | None) -> None:
        self.counts = Counter[str]()
        self._settings, self._since_s = settings, -math.inf if since_s is None else since_s

    def begin(self, network: Network | None) -> None:
        self._cold_starts = ColdStarts(self._settings, network)

    def add(self, core: Core, evaluated: Evaluated) -> None:
        times_s, segments = evaluated.driven.time_s, evaluated.driven.located.segments
        rows, is_inside = self._cold_starts.first_steps(evaluated.steps, segments)
        segments = segments[rows[is_inside & (times_s[rows] >= self._since_s)]]
        if len(core.places.streets):
            segments = core.places.streets[segments]
        self.counts.update(core.places.names_of(segments).to_pylist())


def evaluate(evaluation: Evaluation, trajectories: Path, folder: Path) -> None:
    kept, settings = Kept(trajectories, "the run"), evaluation.settings
    origin_s = kept.first_s if evaluation.origin_s is None else evaluation.origin_s
    since_s = origin_s + evaluation.warm_up_s if evaluation.warm_up_s else None
    with cache.making(folder) as draft:
        starts = _Starts(settings, since_s)
        with table_writer(draft / ROWS) as write:
            sinks = Sinks(windows=write, by_category=True, since_s=since_s)
            sinks.network, sinks.steps = starts.begin, starts.add
            outcome = process(kept, settings, sinks)
        outcome.refuse_if_unsound(settings.strict)
        found = outcome.diagnostics
        if not found.accepted:
            raise StreamsvcError("; ".join(["it has no usable samples", *outcome.warnings()]))
        span, distances_km = outcome.span, parquet.read_table(draft / ROWS, columns=["distance_km"])[0]
        (begin_s, end_s), step_s = span.bounds_s(), span.last_s - span.last_but_one_s
        if not len(distances_km):
            raise StreamsvcError(f"warm_up_s: no traffic is left after it; the run ends at {end_s:,.0f} s")
        # SUMO's own count of teleports is judged by its size.
        doubts = [note for note in kept.notes if kept.traffic.teleports is None or "teleport" not in note]
        summary = Summary(
            kept.traffic,
            begin_s if since_s is None else since_s,
            end_s,
            span.last_s + step_s,
            step_s,
            pc.sum(distances_km, min_count=0).as_py(),
            found.tally,
            [note for note in found.notes if note not in doubts],
            [*doubts, *found.doubts(), *skipped_notes(outcome.skipped)],
            starts.counts,
        )
        (draft / _SUMMARY).write_bytes(msgspec.json.encode(summary))
        cache.refuse_if_changed(folder, cache.digest(trajectories.name, evaluation.key()))


def summary_in(folder: Path) -> Summary:
    return msgspec.json.decode((folder / _SUMMARY).read_bytes(), type=Summary)
