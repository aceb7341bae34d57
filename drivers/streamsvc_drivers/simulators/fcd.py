"""SUMO's FCD output as XML, CSV or Parquet."""

from collections.abc import Generator, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc_drivers.driver import cut_off
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.opening import HEAD_BYTES, opened, utf8_chunks
from streamsvc_drivers.frame import Frame, as_numbers, from_numpy, to_frame
from streamsvc_drivers.simulators.fcd_scanner import FcdScanner, grade_pct
from streamsvc_drivers.simulators.sumo_scenario import SumoDriver

CHUNK_BYTES = 1 << 22
PEDESTRIANS = "pedestrian or container"
_NUMBERS = {
    "time": "time_s",
    "speed": "speed_m_s",
    "acceleration": "accel_m_s2",
    "pos": "position_m",
    "slope": "slope",
}
_TEXTS = {"id": "vehicle", "type": "type", "lane": "lane", "edge": "segment"}


class FcdXml(SumoDriver):
    def frames(self) -> Generator[Frame, None, None]:
        path = Path(self.source)
        with opened(path) as file:
            for frame in self.scan(utf8_chunks(file, CHUNK_BYTES), path.parent):
                self.progress = file.progress
                yield frame

    def scan(self, chunks: Iterable[bytes], folder: Path | None) -> Iterator[Frame]:
        """`folder` is where to look for the files that the header names; None if the types are known."""
        scanner, header = FcdScanner(self.source), b""
        for chunk in chunks:
            frames = scanner.feed(chunk)
            if folder is not None:
                header = (header + chunk[:HEAD_BYTES])[:HEAD_BYTES]
                if b"<timestep" not in header and not any(frames):
                    continue
                self.read_types_named_in(header.decode(errors="replace"), folder)
                folder = None
            if scanner.persons:
                self.skipped[PEDESTRIANS] = scanner.persons
            yield from map(self.with_masses, frames)
        if not scanner.finished:
            cut_off(self, self.source)


def _attribute(column: str) -> str:
    return column.removeprefix("timestep_").removeprefix("vehicle_")


def _filled(array: pa.Array) -> pa.Array:
    return pc.fill_null(pc.not_equal(array.cast(pa.string()), ""), False)


class FcdTable(SumoDriver):
    def frames(self) -> Generator[Frame, None, None]:
        self.read_types(self.options.type_files)
        batches = Batches(Path(self.source), self)
        if absent := {"id", "speed"} - {_attribute(name) for name in batches.names}:
            raise DriverError(
                f"{self.source} was written without the attribute {' and '.join(sorted(absent))}"
            )
        numeric = [name for name in batches.names if _attribute(name) in _NUMBERS]
        text = [name for name in batches.names if _attribute(name) in _TEXTS]
        for batch in batches.read(numeric, text):
            batch = batch.rename_columns(
                [(_NUMBERS | _TEXTS)[_attribute(name)] for name in batch.schema.names]
            )
            batch = self._vehicles(batch)
            frame = to_frame(batch)
            if "slope" in batch.schema.names:
                slope_deg = as_numbers(batch["slope"]).to_numpy(zero_copy_only=False)
                if np.nan_to_num(slope_deg).any():
                    frame = frame.append_column("grade_pct", from_numpy(grade_pct(slope_deg)))
            yield self.with_masses(frame)

    def _vehicles(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """An empty step is a row with only a time. A person has an edge where vehicles have a lane."""
        batch = batch.filter(_filled(batch["vehicle"]))
        if not {"lane", "segment"} <= set(batch.schema.names):
            return batch
        on_lanes = batch.filter(_filled(batch["lane"]))
        if len(on_lanes) < len(batch):
            self.skipped[PEDESTRIANS] += len(batch) - len(on_lanes)
        return on_lanes.drop_columns("segment")
