"""Samples that a program already holds."""

from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc_drivers.columns import TEXT_COLUMNS
from streamsvc_drivers.driver import Options
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.dialects import ignition
from streamsvc_drivers.files.dialects.gtfs import is_feed
from streamsvc_drivers.files.dialects.reading import Reading
from streamsvc_drivers.files.table import Table
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.frame import (
    Frame,
    as_arrays,
    exact_frame,
    joined,
    named_columns,
    numbers,
    pairing_notes,
    with_numbers,
)
from streamsvc_drivers.titles import alias_of, heading, is_exact, left_out, rivals_among
from streamsvc_drivers.units import plain_name

_PLAIN_NUMBERS = (pa.types.is_floating, pa.types.is_integer, pa.types.is_null, pa.types.is_timestamp)


class InMemory(Table):
    """A data frame, an Arrow table or a mapping of columns, read as a Parquet file of it would be."""

    def __init__(self, columns: Any, options: Options | None = None) -> None:
        super().__init__("the table", options or Options())
        self.name = "vehicle"
        self._given = named_columns(columns)

    def frames(self) -> Generator[Frame, None, None]:
        for note in pairing_notes(self._given):
            self.note(note)
        titles = [title for title, _ in self._given]
        quantities = {plain_name(title).partition("_")[0] for title in filter(is_exact, titles)}
        if {"time", "speed"} <= quantities and self.options == Options():
            for each in rivals_among(titles).get("grade", ()):
                if not each.unit:  # it would stop a file, but this table is complete without it
                    self.note(left_out(each))
                    titles.remove(each.title)
            arrays = as_arrays(self._given, ())
            if not _leaves_a_choice(titles, arrays):
                yield from self._as_samples(self._whole(exact_frame(arrays)))
                return
        arrays = as_arrays(self._given, set(titles))
        table = pa.RecordBatch.from_arrays([array for _, array in arrays], [title for title, _ in arrays])
        yield from self._read(Batches(Path(self.source), self, table))

    def _in_time_order(self, frames: Iterator[Frame], batches: Batches, times: Times) -> Iterator[Frame]:
        return self._whole(joined(list(frames)))

    def _filtered(self, frames: Iterator[Frame], reading: Reading) -> Iterator[Frame]:
        """The caller gets a result for each of its rows."""
        return frames

    def _left_out(self, frame: Frame, rows: NDArray[np.bool_]) -> Frame:
        """The caller gets a result for each of its rows, so these only cease to be samples."""
        for name in ("speed_m_s", "lat", "lon"):
            frame = with_numbers(frame, name, np.where(rows, np.nan, numbers(frame, name)))
        return frame

    def _without_blanks(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The caller gets a result for each of its rows."""
        return batch


def _leaves_a_choice(titles: list[str], exact: list[tuple[str, pa.Array]]) -> bool:
    """Choosing takes milliseconds, which a small table of numbers under exact names is spared."""
    has_other_speeds = any(each.role == "speed" for each in filter(None, map(alias_of, titles)))
    numeric = (array.type for title, array in exact if plain_name(title) not in TEXT_COLUMNS)
    has_text = not all(any(is_kind(kind) for is_kind in _PLAIN_NUMBERS) for kind in numeric)
    has_trips = "trip" in map(plain_name, titles) or is_feed(heading(title).name for title in titles)
    may_switch = any(ignition.may_tell(heading(title).name) for title in titles)
    return has_other_speeds or has_text or has_trips or may_switch or bool(rivals_among(titles))
