"""A year's tables: by hour and segment, and its totals by segment and by street."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamsvc.analysis.compare.scope import chooser
from streamsvc.analysis.compare.sides import Road
from streamsvc.analysis.study.year.calendar import Calendar
from streamsvc.analysis.study.year.inventory import Inventory
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.tables import table_writer
from streamsvc.results.totals import COVERED, concatenated, summed
from streamsvc_drivers.frame import from_numpy

MOST_HOURLY_ROWS = 50_000_000  # in a file
HELD_ROWS = 500_000

Roads = dict[str, Road]


def write_hourly(path: Path, inventory: Inventory, calendar: Calendar, roads: Roads) -> list[str]:
    """They are window rows, whose times count from New Year. Says why, if it writes none."""
    year, segments = calendar.year, inventory.mean["segment"].combine_chunks()
    is_chosen = chooser(year.hourly_segments or (), roads) or bool
    places = [place for place, segment in enumerate(segments.to_pylist()) if is_chosen(segment)]
    hours, amounts = range(len(calendar.times)), list(dict.fromkeys([*TRAFFIC, *year.hourly]))
    if not 0 < len(places) <= MOST_HOURLY_ROWS // len(hours):
        return [
            f"no hourly table was written, as it would have {len(places):,} segments with traffic; choose "
            f"from 1 to {MOST_HOURLY_ROWS // len(hours):,} with year.hourly_segments"
        ]
    step = max(HELD_ROWS // len(places), 1)
    with table_writer(path) as write:
        for part in (hours[first : first + step] for first in hours[::step]):
            each_hour = np.repeat(part, len(places))
            labels = {
                "segment": segments.take(from_numpy(np.tile(places, len(part)))),
                "time": pa.array(calendar.times[each_hour].astype("datetime64[s]")),
                "begin_s": pa.array(each_hour * 3600, pa.int32()),
                "end_s": pa.array((each_hour + 1) * 3600, pa.int32()),
            }
            values = (each.cast(pa.float32()) for each in inventory.hourly(amounts, places, part))
            write(pa.table(labels | dict(zip(amounts, values, strict=True))))
    return []


def write_totals(folder: Path, means: Sequence[tuple[str, pa.Table, Roads]]) -> None:
    """From each variant's name, annual mean and roads."""
    segments, streets = [], []
    for name, mean, roads in means:
        own = [roads.get(segment, Road()) for segment in mean["segment"].to_pylist()]
        lengths_m = np.array([road.length_m for road in own])
        names = pa.array([road.street for road in own], pa.string())
        rows = mean.add_column(1, "length_m", from_numpy(lengths_m, np.isnan(lengths_m)))
        segments.append(_of_variant(name, rows.add_column(1, "street", names)))
        by_street = summed(mean.set_column(0, "segment", names), ["segment"])
        streets.append(_of_variant(name, by_street.rename_columns({"segment": "street"})))
    has_streets = any(road.street for _, _, roads in means for road in roads.values())
    for name, tables in [("segments.csv", segments), *[("streets.csv", streets)] * has_streets]:
        table = concatenated(tables)
        with table_writer(folder / name) as write:
            write(table.drop_columns(COVERED).append_column(COVERED, table[COVERED]))


def _of_variant(name: str, rows: pa.Table) -> pa.Table:
    return rows.add_column(0, "variant", pa.repeat(name, len(rows)))
