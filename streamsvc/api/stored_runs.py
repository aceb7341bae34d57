"""A stored run as a result's table, with its notes, trust figures and summary."""

import math
import re
from collections.abc import Callable, Iterator
from numbers import Real
from pathlib import Path

import pyarrow as pa

from streamsvc.analysis.reports.summary import Part
from streamsvc.analysis.run_summary import RunSums, quality_parts
from streamsvc.api.boundary import warn_as_worded
from streamsvc.api.results import annotated, packed
from streamsvc.errors import SettingsError, StreamsvcWarning, TrustWarning
from streamsvc.network.network import Network
from streamsvc.pipeline.diagnostics import NAMELESS_NOTE, doubts, skipped_notes
from streamsvc.pipeline.panes import Grid
from streamsvc.store.export import exported
from streamsvc.store.reader import StoredRun, reading
from streamsvc.store.status import totals_in

UNTRUSTED = "the run {!r} has no trust figures, since the release that stored it kept none"

Shaping = Callable[[Iterator[pa.Table], Network | None], pa.Table]


def read(
    folder: Path,
    name: str,
    grid_of: Callable[[StoredRun], Grid],
    shaping: Shaping,
    times_s: tuple[float, float],
    *,
    by_category: bool,
    by_segment: bool = False,
    cell_m: float | None = None,
) -> pa.Table:
    """`shaping` makes one table of the windows' tables, which come one at a time."""
    with reading(folder) as store:
        run = store.run(name)
        network, grid = store.network(run.id), grid_of(run)
        rows = exported(store, run, grid, *times_s, by_category=by_category, by_segment=by_segment)
        table = shaping(rows, network)
    return annotated(
        table,
        _warn_of(run),
        trust=run.status.trust or None,
        summary=_summary(run),
        settings=run.settings,
        network=packed(network, table),
        is_rolling=grid.every_us < grid.window_us,
        cell_m=cell_m,
    )


def between(begin_s: float | None, end_s: float | None) -> tuple[float, float]:
    times_s = -math.inf if begin_s is None else begin_s, math.inf if end_s is None else end_s
    if not (all(isinstance(time_s, Real) for time_s in times_s) and times_s[0] < times_s[1]):
        raise SettingsError("begin_s and end_s are seconds on the run's clock, and begin_s is the earlier")
    return times_s


def remarks(run: StoredRun) -> Iterator[str]:
    yield from map(_with_its_command, run.status.notes)
    if run.status.state == "live":
        yield f"the run {run.name!r} has not ended, so its latest windows are still to come"
    if math.isfinite(run.kept_from_s):
        yield f"retention has deleted the windows of the run {run.name!r} before {run.kept_from_s:.15g} s"
    if not run.status.trust:
        yield UNTRUSTED.format(run.name)


def _with_its_command(note: str) -> str:
    """No keyword of a store's stands for these flags, so they stay."""
    has_flags = re.search(r"(^|[ (])--[a-z]", note)
    return f"{note} (flags are those of `streamsvc serve` or `feed`)" if has_flags else note


def _warn_of(run: StoredRun) -> list[str]:
    status, skipped = run.status, list(skipped_notes(run.status.rejections))
    faults = {*doubts(status.events, status.samples.get("accepted", 0), status.tally), *skipped}
    faults = set(map(_with_its_command, [*faults, NAMELESS_NOTE]))
    notes = [*remarks(run), *skipped]
    for note in notes:
        warn_as_worded(note, TrustWarning if note in faults else StreamsvcWarning)
    return notes


def _summary(run: StoredRun) -> list[Part]:
    status = run.status
    opening = f"Run {run.name} ({status.state}): {status.samples.get('accepted', 0):,} samples"
    quality = quality_parts(status.trust, status.rejections, list(remarks(run)))
    return [*RunSums(totals_in(status)).parts(opening), *quality]
