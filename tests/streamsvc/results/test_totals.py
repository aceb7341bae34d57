"""The one summation against plain loops over the rows."""

import random

import pyarrow as pa
import pytest

from streamsvc.pipeline.panes import Grid
from streamsvc.results.totals import RunningSums, Totals, in_units, merged, summed, totals_of
from streamsvc.results.windows import window_rows

AMOUNTS = ("vehicle_s", "co2_g", "nox_g")
SCHEMA = pa.schema(
    [("pane", pa.int64()), ("segment", pa.string()), ("category", pa.string())]
    + [pa.field(name, pa.int64(), metadata={"counts_per_unit": "4"}) for name in AMOUNTS]
)


def subtotals(rows):
    return pa.Table.from_pylist([dict(zip(SCHEMA.names, row, strict=True)) for row in rows], SCHEMA)


def traffic(seed):
    """Buses have no NOx, and trams nothing."""
    draw, rows = random.Random(seed), []
    for _ in range(25):
        category = draw.choice(["car", "bus", "tram"])
        co2 = None if category == "tram" else draw.randrange(-5, 900)
        nox = draw.randrange(50) if category == "car" else None
        rows.append((0, draw.choice("abcdefghij"), category, draw.randrange(1, 99), co2, nox))
    return subtotals(rows)


def plainly(rows):
    """Each amount and the share of the time that it covers."""
    known = {name: [row for row in rows if row[name] is not None] for name in AMOUNTS}
    amounts = {name: sum(row[name] for row in some) / 4 if some else None for name, some in known.items()}
    times = {name: sum(row["vehicle_s"] for row in some) for name, some in known.items()}
    return amounts, {name: time / times["vehicle_s"] for name, time in times.items()}


@pytest.mark.parametrize("seed", range(5))
def test_every_way_of_adding_up_segments_agrees(seed):
    table, expected = traffic(seed), []
    for segment in sorted(set(table["segment"].to_pylist())):
        amounts, shares = plainly([row for row in table.to_pylist() if row["segment"] == segment])
        expected.append({"segment": segment, **amounts, "covered_share": min(filter(None, shares.values()))})
    running = RunningSums(["segment", "category"])
    for row in range(len(table)):
        running.add(in_units(table[row : row + 1]))
    assert window_rows(table, Grid.of(60)).drop_columns(["begin_s", "end_s"]).to_pylist() == expected
    assert summed(merged(in_units(table), ["segment"]), ["segment"]).to_pylist() == expected
    assert running.by("segment").to_pylist() == expected


@pytest.mark.parametrize("seed", range(5))
def test_totals_are_the_same_in_any_batches(seed):
    table, totals = traffic(seed), Totals()
    for batch in (table[10:], table[:0], table[:10]):
        totals.add(batch)
    amounts, shares = plainly(table.to_pylist())
    assert totals.overall() == totals_of(in_units(table)) == {**amounts, "covered_share": shares}
    assert totals.by_category()["bus"]["nox_g"] is None


def test_totals_do_not_overflow():
    totals = Totals()
    totals.add(subtotals([(0, "a", "car", 1, 2**62 + 1, -(2**62) - 1)] * 9))
    assert totals.counts["car"] == {
        "vehicle_s": [9, 9],
        "co2_g": [9 * 2**62 + 9, 9],
        "nox_g": [-9 * 2**62 - 9, 9],
    }


def test_window_rows_do_not_overflow():
    table = subtotals([(0, "a", "car", 2**62, 2**62 + 1, -(2**62) - 1)] * 9 + [(0, "b", "car", 4, 3, None)])
    rows = window_rows(table, Grid.of(60)).select([*AMOUNTS, "covered_share"]).to_pylist()
    assert [list(row.values()) for row in rows] == [
        [9 * 2**60, (9 * 2**62 + 9) / 4, (-9 * 2**62 - 9) / 4, 1],
        [1, 0.75, None, 1],
    ]


def test_a_subtotal_that_was_taken_back_does_not_turn_missing_into_zero():
    table = subtotals([(0, "a", "car", 0, 0, 0), (0, "a", "bus", 8, 4, None), (0, "b", "car", 0, 0, 0)])
    assert window_rows(table, Grid.of(60))["nox_g"].to_pylist() == [None]
    assert summed(in_units(table), ["segment"])["nox_g"].to_pylist() == [None, 0]
