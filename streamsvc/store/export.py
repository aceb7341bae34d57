"""All of a stored run's windows, for a reader that may be slow."""

import math
from collections.abc import Iterator

import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.panes import Grid
from streamsvc.store.reader import Reader, StoredRun


def exported(
    store: Reader,
    run: StoredRun,
    grid: Grid,
    from_s: float = -math.inf,
    until_s: float = math.inf,
    *,
    by_category: bool = False,
    by_segment: bool = False,
) -> Iterator[pa.Table]:
    """Like `Reader.windows`, but the view is given up between tables, and a gap in them is an error."""
    is_empty = True
    for table in store.windows(run, grid, from_s, until_s, by_category=by_category, by_segment=by_segment):
        with store.paused():
            yield table
        is_empty, now = False, store.find(run.name)
        if not now or (now.id, now.settings.get("uid")) != (run.id, run.settings.get("uid")):
            raise StreamsvcError(f"the run {run.name!r} was deleted during the export")
        if round(now.kept_from_s - table["begin_s"][-1].as_py(), 6) > grid.every_us / 1e6:
            raise StreamsvcError(f"retention deleted windows of the run {run.name!r} during the export")
    if is_empty:
        when = "yet" if (from_s, until_s) == (-math.inf, math.inf) else "with traffic between these times"
        raise StreamsvcError(f"the run {run.name!r} has no closed windows {when}")
