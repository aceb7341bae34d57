"""From latitude and longitude, or x and y, to a segment, for the samples that name none."""

import numpy as np
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats, cell_name, cells_at, from_wgs84, on_earth, to_wgs84
from streamsvc.network.matching import (
    BELIEF,
    BRIDGED_S,
    FIX,
    NOWHERE,
    REACH_M,
    RoadMap,
    lay_out,
    match,
    scale_of,
)
from streamsvc.network.network import Network
from streamsvc.network.own_plane import OwnPlane
from streamsvc.pipeline.diagnostics import Notes
from streamsvc.pipeline.keys import Indices, KeyTable
from streamsvc.pipeline.places import UNASSIGNED, UNASSIGNED_NAME, Located, Places
from streamsvc.pipeline.samples import Rows, Samples
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS

OFF_ROAD_NOTE = f"positions more than {REACH_M:.0f} m from any road count as '{UNASSIGNED_NAME}'"
_UNPLACED_NOTE = f"positions count as '{UNASSIGNED_NAME}': {{}}"
LAST_CELL = np.dtype([("unfixed_s", "f8"), ("segment", "i4")], align=True)


@kernel
def _bridge(last_cells: Record, steps: Record, segments: Indices) -> None:
    """A sample without a fix stays in its vehicle's last cell for a while."""
    for row in range(len(steps)):
        last = last_cells[steps[row].slot]
        last.unfixed_s += steps[row].duration_s
        if segments[row] != NOWHERE:
            last.segment, last.unfixed_s = segments[row], 0.0
        elif steps[row].duration_s == 0 or last.unfixed_s > BRIDGED_S:
            last.segment = UNASSIGNED
        segments[row] = last.segment


class Positions:
    """Only vehicles that have had a fix are followed, so simulated traffic costs nothing here."""

    def __init__(self, network: Network | None, places: Places, vehicles: VehicleTable) -> None:
        self._network, self._places, self._vehicles = network, places, vehicles
        self.has_network = network is not None

    def place(self, samples: Samples, steps: Record, notes: Notes) -> tuple[Floats, Located]:
        """Each sample's position along its segment, and the segment: by name, or else by its fix."""
        position_m, located = samples.numbers("position_m"), self._places.locate(samples, notes)
        has_metres = self._network is not None and "x_m" in samples.columns and "y_m" in samples.columns
        has_degrees = "lat" in samples.columns and "lon" in samples.columns
        if not (has_metres or has_degrees or "positions" in self._vehicles):
            return position_m, located
        rows = np.flatnonzero(steps["class_index"] != NO_CLASS)
        lon, lat = samples.numbers("lon")[rows], samples.numbers("lat")[rows]
        nameless = located.segments[rows] == UNASSIGNED
        fixed = nameless & on_earth(lon, lat) & ((lon != 0) | (lat != 0))  # receivers without a fix send 0
        if self._network is not None and fixed.any():
            try:
                self._network.check_placed()
            except StreamsvcError as error:
                notes.add(_UNPLACED_NOTE.format(error))
                fixed[:] = False
        lon, lat = np.where(fixed, lon, np.nan), np.where(fixed, lat, np.nan)
        if has_metres and (in_metres := nameless & ~fixed).any():
            lon[in_metres], lat[in_metres] = self._degrees(samples, rows[in_metres], notes)
            fixed = ~np.isnan(lon)
        followed = self._followed(steps["slot"][rows], fixed)
        if not followed.any():
            return position_m, located

        # A followed vehicle's named samples take part as if they had no fix, so that its clock runs on.
        rows, nameless, lon, lat = rows[followed], nameless[followed], lon[followed], lat[followed]
        placed, position_m = rows[nameless], position_m.copy()
        if self._network is None:
            located.segments[placed] = self._in_cells(steps[rows], lon, lat, notes)[nameless]
            position_m[placed] = np.nan
        else:
            heading_deg = samples.numbers("heading_deg")[rows]
            # A simulator drives the stated lengths, and a real vehicle the true ones.
            is_true_to_scale = np.isnan(np.fmax(samples.numbers("position_m"), samples.numbers("x_m")))[rows]
            segments, along_m = self._on_roads(steps[rows], lon, lat, heading_deg, is_true_to_scale, notes)
            if self._scale != 1:
                located = located._replace(scales=np.ones(len(steps)))
                located.scales[rows[nameless & is_true_to_scale]] = self._scale
            located.segments[placed], position_m[placed] = segments[nameless], along_m[nameless]
            located.lengths_m[placed] = self._places.roads.length_m[segments[nameless]]
        position_m.flags.writeable = False  # like a column, so that kernels are compiled for one type
        return position_m, located

    def _degrees(self, samples: Samples, rows: Rows, notes: Notes) -> tuple[Floats, Floats]:
        """Of x and y, or NaN."""
        x_m, y_m = samples.numbers("x_m")[rows], samples.numbers("y_m")[rows]
        lon, lat = np.full((2, len(rows)), np.nan)
        if not (is_given := np.isfinite(x_m + y_m)).any():
            return lon, lat
        try:
            x_m, y_m = self._own_plane.points_m(x_m, y_m)
            is_near = ~np.isnan(x_m)
            lon[is_near], lat[is_near] = to_wgs84(
                self._own_plane.network.projection, x_m[is_near], y_m[is_near]
            )
        except StreamsvcError as error:
            notes.add(_UNPLACED_NOTE.format(error))
        else:
            if (is_given & ~is_near).any():
                notes.add(OFF_ROAD_NOTE)
        return lon, lat

    @property
    def _own_plane(self) -> OwnPlane:
        assert self._network is not None
        return self._network.derived(OwnPlane)

    @property
    def _records(self) -> Record:
        return self._vehicles.column("positions", LAST_CELL if self._network is None else BELIEF)

    def _followed(self, slots: Indices, fixed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        followed = fixed.copy() if fixed.all() else np.isin(slots, slots[fixed])
        if "positions" in self._vehicles:
            followed |= self._records["segment" if self._network is None else "x_m"][slots] != 0
        return followed

    def _in_cells(self, steps: Record, lon: Floats, lat: Floats, notes: Notes) -> Indices:
        fixed = ~np.isnan(lon)
        cells = cells_at(lon[fixed], lat[fixed])
        kinds, firsts = KeyTable().add(cells.view(np.uint64))
        numbers = np.array(
            [self._places.number(cell_name(cell)) for cell in cells[firsts].tolist()], np.int32
        )
        self._places.unassign_refused(numbers, notes)
        segments = np.full(len(steps), NOWHERE, np.int32)
        segments[fixed] = numbers[kinds]
        _bridge(self._records, steps, segments)
        return segments

    def _on_roads(
        self,
        steps: Record,
        lon: Floats,
        lat: Floats,
        heading_deg: Floats,
        is_true_to_scale: NDArray[np.bool_],
        notes: Notes,
    ) -> tuple[Indices, Floats]:
        if isinstance(self._laid_out, StreamsvcError):
            notes.add(_UNPLACED_NOTE.format(self._laid_out))
            return np.full(len(steps), UNASSIGNED, np.int32), np.full(len(steps), np.nan)
        projection, road_map = self._laid_out
        fixes = np.empty(len(steps), FIX)
        fixes["x_m"], fixes["y_m"] = from_wgs84(projection, lon, lat)
        fixes["x_m"][np.isnan(lon)], fixes["heading_rad"] = np.nan, np.radians(heading_deg)
        if self._scale != 1:
            for speed in ("from_speed_m_s", "speed_m_s"):
                steps[speed][~is_true_to_scale] /= self._scale
        rows, along_m = match(tuple(road_map), self._records, steps["slot"].copy(), steps, fixes)
        if ((rows == NOWHERE) & ~np.isnan(lon)).any():
            notes.add(OFF_ROAD_NOTE)
        return rows + 1, along_m * self._scale  # segments are numbered after UNASSIGNED

    @property
    def _scale(self) -> float:
        assert self._network is not None
        return self._network.derived(_scale_or_one)

    @property
    def _laid_out(self) -> tuple[str, RoadMap] | StreamsvcError:
        assert self._network is not None
        return self._network.derived(_laid_out)


def _scale_or_one(network: Network) -> float:
    try:
        return scale_of(network)
    except StreamsvcError:  # it is not placed on the earth
        return 1.0


def _laid_out(network: Network) -> tuple[str, RoadMap] | StreamsvcError:
    try:
        placed = network if network.projection else network.derived(OwnPlane).network
        return lay_out(placed, network.derived(_scale_or_one))
    except StreamsvcError as error:
        return error
