"""Stored subtotals with optional labels, against plain sums."""

import random

import pyarrow as pa
import pytest

from streamsvc.errors import StreamsvcError
from streamsvc.results import pages
from tests.streamsvc.store.stores import AMOUNTS, SCHEMA, counting_reads, plain_sums, table_of, traffic

LABELS = ("lane", "from_m", "to_m", "fuel", "zone")
FIGURES = (*AMOUNTS, "covered_share")


@pytest.fixture
def labelled(filled):
    """`labels` has those of each row. Some have no piece."""
    draw, filled.rows = random.Random(0), traffic(range(70), "ab") + traffic(range(70), "ab", seed=1)
    pieces = [(0.0, 10.0), (10.0, 12.5), (None, None)]
    filled.labels = {
        row: (
            draw.choice(["", "x"]),
            *draw.choice(pieces),
            draw.choice(["cng", "lpg"]),
            "in" * (row[1] == "a"),
        )
        for row in filled.rows
    }
    subtotals = table_of(filled.rows)
    for name, values in zip(LABELS, zip(*map(filled.labels.get, filled.rows), strict=True), strict=True):
        subtotals = subtotals.add_column(subtotals.column_names.index("vehicle_s"), name, pa.array(values))
    assert subtotals.field("nox_g").metadata == SCHEMA.field("nox_g").metadata
    with filled.store.transaction():
        filled.store.add_subtotals(filled.run, 1, subtotals)
    filled.restart()  # so that no block waits for more
    filled.catch_up()
    return filled


def test_pages_of_windows_have_each_row_once_and_in_order(labelled, monkeypatch):
    def last_if_null(values):
        return tuple(99 if value is None else value for value in values)

    monkeypatch.setattr(pages, "PAGE_BYTES", 300)
    found = [row for page in labelled.pages("windows", window_s=40, limit=7) for row in page["rows"]]
    assert [last_if_null(row[name] for name in ("begin_s", "segment", *LABELS)) for row in found] == [
        sums[:-4] for sums in expected(labelled, last_if_null)
    ]
    assert [tuple(row[name] for name in FIGURES) for row in found] == [
        sums[-4:] for sums in expected(labelled, last_if_null)
    ]
    assert labelled.get("run")["stored"]["labels"] == list(LABELS)


def expected(labelled, arranged):
    return plain_sums(
        labelled.rows, lambda row: [(row[0] // 40 * 40, row[1], *arranged(labelled.labels[row]))]
    )


def test_whole_segments_are_right(labelled):
    rows = labelled.get("windows", window_s=40, by_segment=True)["rows"]
    assert not rows[0].keys() & set(LABELS)
    found = [tuple(row[name] for name in ("begin_s", "segment", *FIGURES)) for row in rows]
    assert found == expected(labelled, lambda _: ())
    columns = labelled.get("segments")["columns"]
    assert list(zip(*columns.values(), strict=True)) == plain_sums(labelled.rows, lambda row: [row[1:2]])
    history = labelled.get("history", points=2)["columns"]
    steps = list(zip(*(history[name] for name in FIGURES), strict=True))
    assert steps == [each[1:] for each in plain_sums(labelled.rows, lambda row: [(row[0] // 64,)])]


@pytest.mark.parametrize("segment", [{}, {"segment": "b"}])
@pytest.mark.parametrize("label", ["fuel", "zone"])
def test_totals_by_a_label_come_from_the_coarser_sums(label, segment, labelled):
    with counting_reads() as reads:
        groups = labelled.get("totals", by=label, **segment)["groups"]
    rows = [row for row in labelled.rows if row[1] == segment.get("segment", row[1])]
    sums = plain_sums(rows, lambda row: [(labelled.labels[row][LABELS.index(label)],)])
    assert [(name, *(each[amount] for amount in AMOUNTS)) for name, each in groups.items()] == [
        each[:-1] for each in sums
    ]
    assert len(reads) < 10


@pytest.mark.parametrize("label", ["stage", "lane", "nox_g"])
def test_totals_by_a_label_that_the_sums_lack_are_refused(label, labelled):
    with pytest.raises(StreamsvcError, match=f"'{label}'.*fuel.*zone"):
        labelled.get("totals", by=label)
