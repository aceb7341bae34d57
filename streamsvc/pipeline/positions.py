"""From latitude and longitude to a segment, for the samples that name none."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.network import grid
from streamsvc.network.earth import Floats, from_wgs84, on_earth
from streamsvc.network.matching import BELIEF, BRIDGED_S, FIX, NOWHERE, match
from streamsvc.network.network import Network
from streamsvc.network.road_map import REACH_M, RoadMap, lay_out
from streamsvc.pipeline.admission import numbers_or_nan
from streamsvc.pipeline.keys import ABSENT, Indices, Keys, KeyTable, grown
from streamsvc.pipeline.notes import Notes
from streamsvc.pipeline.places import UNASSIGNED, UNASSIGNED_NAME, Located, Places
from streamsvc_drivers.frame import Frame
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS

OFF_ROAD_NOTE = f"positions more than {REACH_M:.0f} m from any road count as '{UNASSIGNED_NAME}'"
LAST_CELL = np.dtype([("unfixed_s", "f8"), ("segment", "i4")], align=True)


@kernel
def _bridge(last_cells: Record, slots: Indices, steps: Record, segments: Indices) -> None:
    """A sample without a fix stays in its vehicle's last cell for a while."""
    for row in range(len(steps)):
        last = last_cells[slots[row]]
        last.unfixed_s += steps[row].duration_s
        if segments[row] != NOWHERE:
            last.segment, last.unfixed_s = segments[row], 0.0
        elif steps[row].duration_s == 0 or last.unfixed_s > BRIDGED_S:
            last.segment = UNASSIGNED
        segments[row] = last.segment


class Positions:
    """Only vehicles that have had a fix are remembered, so simulated traffic costs nothing here."""

    def __init__(self, network: Network | None, places: Places, notes: Notes) -> None:
        self.table = KeyTable()
        self.records = np.zeros(0, LAST_CELL if network is None else BELIEF)
        self._network, self._places, self._notes = network, places, notes

    def place(self, frame: Frame, vehicle_keys: Keys, steps: Record) -> tuple[Floats, Located]:
        """Each sample's position along its segment, and the segment: by name, or else by its fix."""
        position_m, located = numbers_or_nan(frame, "position_m"), self._places.locate(frame)
        if not self.table.count and not {"lat", "lon"} <= set(frame.schema.names):
            return position_m, located
        rows = np.flatnonzero(steps["class_index"] != NO_CLASS)
        lon, lat = numbers_or_nan(frame, "lon")[rows], numbers_or_nan(frame, "lat")[rows]
        nameless = located.segments[rows] == UNASSIGNED
        fixed = nameless & on_earth(lon, lat) & ((lon != 0) | (lat != 0))  # receivers without a fix send 0
        slots = self._slots(vehicle_keys[rows], fixed)
        followed = slots != ABSENT
        if not followed.any():
            return position_m, located

        # A followed vehicle's named samples take part as if they had no fix, so that its clock runs on.
        rows, slots, nameless = rows[followed], slots[followed], nameless[followed]
        lon, lat = (np.where(fixed, degrees, np.nan)[followed] for degrees in (lon, lat))
        placed, position_m = rows[nameless], position_m.copy()
        if self._network is None:
            located.segments[placed] = self._in_cells(slots, steps[rows], lon, lat)[nameless]
            position_m[placed] = np.nan
        else:
            heading_deg = numbers_or_nan(frame, "heading_deg")[rows]
            segments, along_m = self._on_roads(slots, steps[rows], lon, lat, heading_deg)
            located.segments[placed], position_m[placed] = segments[nameless], along_m[nameless]
            located.lengths_m[placed] = self._places.roads.length_m[segments[nameless]]
        position_m.flags.writeable = False  # like a column, so that kernels are compiled for one type
        return position_m, located

    def keep(self, vehicles: KeyTable) -> None:
        """Forget all vehicles but these."""
        if self.table.count:
            kept = np.flatnonzero(vehicles.find(self.table.keys) != ABSENT)
            self.records = self.records[kept]
            self.table.replace(self.table.keys[kept])

    def _slots(self, vehicle_keys: Keys, fixed: NDArray[np.bool_]) -> Indices:
        self.table.add(vehicle_keys[fixed])
        self.records = grown(self.records, self.table.count)
        return self.table.find(vehicle_keys)

    def _in_cells(self, slots: Indices, steps: Record, lon: Floats, lat: Floats) -> Indices:
        fixed = ~np.isnan(lon)
        cells = grid.cells_at(lon[fixed], lat[fixed])
        kinds, firsts = KeyTable().add(cells.view(np.uint64))
        numbers = [self._places.number(grid.cell_name(cell)) for cell in cells[firsts].tolist()]
        segments = np.full(len(steps), NOWHERE, np.int32)
        segments[fixed] = np.array(numbers, np.int32)[kinds]
        _bridge(self.records, slots, steps, segments)
        return segments

    def _on_roads(
        self, slots: Indices, steps: Record, lon: Floats, lat: Floats, heading_deg: Floats
    ) -> tuple[Indices, Floats]:
        if self._laid_out is None:
            return np.full(len(steps), UNASSIGNED, np.int32), np.full(len(steps), np.nan)
        projection, road_map = self._laid_out
        fixes = np.empty(len(steps), FIX)
        fixes["x_m"], fixes["y_m"] = from_wgs84(projection, lon, lat)
        fixes["x_m"][np.isnan(lon)], fixes["heading_rad"] = np.nan, np.radians(heading_deg)
        rows, along_m = match(tuple(road_map), self.records, slots, steps, fixes)
        if ((rows == NOWHERE) & ~np.isnan(lon)).any():
            self._notes.add(OFF_ROAD_NOTE)
        return rows + 1, along_m  # segments are numbered after UNASSIGNED

    @cached_property
    def _laid_out(self) -> tuple[str, RoadMap] | None:
        assert self._network is not None
        try:
            return lay_out(self._network)
        except StreamsvcError as error:
            self._notes.add(f"positions count as '{UNASSIGNED_NAME}': {error}")
            return None
