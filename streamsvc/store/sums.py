"""Sums over any stretch of a stored run, quick however long the run is."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.pipeline.subtotals import OPTIONAL_LABELS, PLACE_LABELS, TRAFFIC
from streamsvc.results.pages import Key, Page, part_of, rows_in_a_page
from streamsvc.results.totals import in_units, summed, with_amounts
from streamsvc.results.windows import in_steps
from streamsvc.store import blocks
from streamsvc.store.blocks import BRANCHES, TOP_LEVEL, Cover
from streamsvc.store.reader import Reader, StoredRun

Place = str | Sequence[str] | None  # a segment, several, or the whole network
_TYPES = {"pane": pa.int64(), "segment": pa.string(), "category": pa.string(), **OPTIONAL_LABELS}


def complete_panes(store: Reader, run: StoredRun) -> range:
    """From the first that has traffic to the last."""
    return store.pane_range(run.id, stop=run.grid.panes_before(run.complete_until_s))


def revision_of(store: Reader, run: StoredRun) -> str:
    """Changes whenever the complete panes do, since subtotals only ever come or go."""
    if not (panes := complete_panes(store, run)):
        return ""
    found = _covers(store, run, panes.start, panes.stop, TOP_LEVEL, by_segment=False)
    parts, entry = blocks.parts_in(store.connection, run.id, found)
    return f"{parts}.{entry}"


def quantities_of(run: StoredRun) -> list[str]:
    return [name for name in run.status.totals.by_quantity if name not in TRAFFIC]


def _covers(
    store: Reader, run: StoredRun, first: int, stop: int, level: int, by_segment: bool
) -> Iterator[Cover]:
    if first >= stop:
        return iter(())
    # A block may reach beyond the stretch where the run has nothing.
    stored, widest = store.pane_range(run.id), BRANCHES**TOP_LEVEL
    first, stop = first - widest * (first <= stored.start), stop + widest * (stop >= stored.stop)
    level = min(level, blocks.top_level(store.connection))
    return blocks.covers(store.connection, run.id, first, stop, level, by_segment)


class Sums:
    """Of the panes `first <= pane < stop`, in their units: the traffic, and one quantity or all."""

    def __init__(
        self, store: Reader, run: StoredRun, first: int, stop: int, quantity: str | None = None
    ) -> None:
        self._store, self._run, self._first, self._stop = store, run, first, stop
        self._amounts = [*TRAFFIC, *([quantity] if quantity else quantities_of(run))]

    def by_segment(self, part: slice) -> pa.Table:
        """Some of the segments, in order of name."""
        tables = list(part_of(self._segments, lambda row: (row["segment"],), part))
        return pa.concat_tables(tables or [summed(_rows(None, ["segment"], self._amounts), ["segment"])])

    def _segments(self, start: Key | None, in_full: bool) -> Iterator[pa.Table]:
        amounts = self._amounts if in_full else TRAFFIC[:1]
        while start is not None:
            page = Page(["segment"], rows_in_a_page(amounts), start)
            for subtotals in self._read(["segment"], amounts, TOP_LEVEL):
                page.add(subtotals)
            yield summed(_rows(page.table(), ["segment"], amounts), ["segment"])
            start = page.following

    def by_label(self, label: str, segment: str | None = None) -> pa.Table:
        """Rows for `totals_of`, by category or by one of the run's `TRAFFIC_LABELS`."""
        return self.by_labels([label], segment)

    def by_labels(self, labels: Sequence[str], place: Place = None) -> pa.Table:
        level = 0 if PLACE_LABELS.keys() & labels else TOP_LEVEL  # only the panes have lanes and pieces
        page = Page(labels)
        for subtotals in self._read(labels, self._amounts, level, place):
            page.add(subtotals)
        return _rows(page.table(), labels, self._amounts)

    def unsummed_bytes(self) -> int:
        """How much a sum by lane or piece has to read."""
        panes = blocks.pieces(self._store.connection, self._run.id, [Cover(0, self._first, self._stop)])
        return sum(each.size_bytes for each in panes)

    def by_step(self, step_panes: int, place: Place = None) -> pa.Table:
        """A row for each step with traffic, under its first pane."""
        level = max(level for level in range(TOP_LEVEL + 1) if step_panes % BRANCHES**level == 0)
        if place is None:  # the whole network's sums are by eighth of a block
            level += 1
        page = Page(["pane"])
        for subtotals in self._read(["pane"], self._amounts, level, place):
            page.add(in_steps(subtotals, step_panes))
        return summed(_rows(page.table(), ["pane"], self._amounts), ["pane"])

    def _read(
        self, keys: Sequence[str], amounts: Sequence[str], level: int, place: Place = None
    ) -> Iterator[pa.Table]:
        segments = [place] if isinstance(place, str) else place
        if segments is not None and not segments:
            return
        connection, by_segment = self._store.connection, "segment" in keys or segments is not None
        found = _covers(self._store, self._run, self._first, self._stop, level, by_segment)
        columns = {*keys, *amounts, *(["segment"] if by_segment else [])}
        pieces = blocks.pieces(connection, self._run.id, found, by_segment, segments)
        wanted = pa.array(segments or [], pa.string())
        for rows in blocks.read(connection, pieces, columns):
            yield rows if segments is None else rows.filter(pc.is_in(rows["segment"], wanted))


def _rows(counts: pa.Table | None, keys: Sequence[str], amounts: Sequence[str]) -> pa.Table:
    if counts:
        return with_amounts(in_units(counts), amounts).select([*keys, *amounts])
    return pa.schema({name: _TYPES.get(name, pa.float64()) for name in (*keys, *amounts)}).empty_table()
