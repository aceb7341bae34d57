"""From FCD's rows, in whichever format, to samples that mean what SUMO means."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from streamsvc_drivers.columns import COLUMNS
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.opening import head_of, xml_tags
from streamsvc_drivers.frame import (
    Floats,
    Frame,
    complete_until,
    numbers,
    running_since,
    since_s,
    until_s,
    with_numbers,
    without_codes,
)
from streamsvc_drivers.simulators.fcd_motion import (
    is_in_degrees,
    looks_mesoscopic,
    with_segment_speeds,
    with_step_speeds,
)
from streamsvc_drivers.simulators.fcd_scanner import ALWAYS
from streamsvc_drivers.simulators.sumo_engines import Engines
from streamsvc_drivers.simulators.sumo_lanes import StopLanes
from streamsvc_drivers.simulators.sumo_options import DEMAND, NETWORK, SumoOptions, is_true
from streamsvc_drivers.simulators.sumo_stops import PlannedStops
from streamsvc_drivers.simulators.sumo_types import SumoTypes

PEDESTRIANS = "pedestrian or container"
NOTABLE_SHARE = 0.01
_PLACE = ("x_m", "y_m", "lon", "lat", "heading_deg")
# The attributes that show whether an engine runs, by their columns.
_TELLING = {
    "x_m": "x,y",
    "speed_m_s": "speed",
    "position_m": "pos",
    "lane": "lane",
    "fuel": "fuel",
    "waiting_s": "waiting",
}
# With these, vehicles make stops that no route file has.
_UNPLANNED_STOPS = (
    "remote-port",
    "load-state",
    "device.taxi",
    "has.taxi",
    "device.stationfinder",
    "has.stationfinder",
)
_MESOSCOPIC = (
    "a mesoscopic run has only mean speeds, which do not suit the model: without stops and accelerations, "
    "emissions are too low, most of all in queues. Run SUMO without --mesosim"
)


class SumoDriver(Driver):
    """A source of SUMO's rows, which name their vehicles and types without describing them.

    What is known of the run must be set by the time of the first row.
    """

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self.sumo_options, self.sumo_types, self.stops = SumoOptions(), SumoTypes(self), PlannedStops()
        self.param_keys: set[str] = set()  # that the files use, other than to switch a device on for output
        self.is_complete = False  # a vehicle on the road is in every step
        self.knows_stops = False  # all of them
        self.is_mesoscopic = False
        self.lanes_file: Path | None = None  # the scenario's network
        self.files_read: list[Path] = []  # for types and stops
        self._given_options = SumoOptions()  # of a configuration among the files
        self._has_slopes = False

    @property
    def has_unplanned_stops(self) -> bool:
        names = [*(self.sumo_options or self._given_options), *self.param_keys]
        return self.stops.reroutes_parking or any(name.startswith(_UNPLANNED_STOPS) for name in names)

    def read_element(self, tag: str, attributes: dict[str, str] | None) -> None:
        """A start tag or, without attributes, an end tag."""
        self.stops.read(tag, attributes)

    def read_files(self, files: Iterable[Path], with_types: bool = True) -> None:
        """Stops and vehicle types, from configuration, route or additional files."""
        self._read_files(files, with_types)
        self.sumo_types.resolve()

    def _read_files(self, files: Iterable[Path], with_types: bool) -> None:
        for path in files:
            if path.resolve() not in self.files_read:
                self.files_read.append(path.resolve())
                self._read_files(list(self._read_file(path, with_types)), with_types)

    def _read_file(self, path: Path, with_types: bool) -> Iterator[Path]:
        """Yields the files that this one names."""
        if re.search(r"<(sumoC|c)onfiguration\b", re.sub(r"(?s)<!--.*?-->", "", head_of(path))):
            options = self._given_options = SumoOptions.of_scenario(path)
            self.lanes_file = self.lanes_file or next(filter(Path.is_file, options.files(NETWORK)), None)
            yield from options.files(*DEMAND)
            return
        for tag, attributes in xml_tags(path):
            self.read_element(tag, attributes)
            if with_types:
                self.sumo_types.read(path, tag, attributes)
            if attributes and tag == "include" and "href" in attributes:
                yield path.parent / attributes["href"]
            elif attributes and tag == "param":
                key = attributes.get("key", "")
                if not (key == "has.fcd.device" and is_true(attributes.get("value"))):
                    self.param_keys.add(key)

    def samples(self, rows: Iterator[Frame]) -> Iterator[Frame]:
        """`rows` have the scanner's columns. The first of them show what kind of output this is."""
        for first in rows:
            if len(first):
                break
            yield self._finished(first)
        else:
            return
        frames: Iterator[Frame] = chain([first], rows)
        written = {
            name
            for name in first.schema.names
            if name not in ALWAYS or not np.isnan(numbers(first, name)).all()
        }
        if "type" not in written and any(each.emission_class for each in self.types.values()):
            self.note(
                f"{self.source} does not name the vehicles' types: add type to SUMO's --fcd-output.attributes"
            )
        step_s = (self.sumo_options or self._given_options).number("step-length")
        full_rate_s = 1.001 * (step_s if step_s > 1 else 1.0)
        self.is_mesoscopic |= self.sumo_options.is_on("mesosim") or looks_mesoscopic(first)
        has_lanes, lanes = self.is_mesoscopic or {"lane", "position_m"} <= written, None
        if is_in_degrees(first, self.sumo_options.is_on("fcd-output.geo")):
            frames = map(_in_degrees, frames)
        elif self.stops and self.lanes_file and "x_m" in written and not (has_lanes or "lane" in written):
            lanes = StopLanes(self.lanes_file, self.stops.edges)
        if "speed_m_s" not in written:
            if "x_m" not in first.schema.names:
                raise DriverError(
                    f"{self.source} was written without the attribute speed, and without x and y"
                )
            self.note(
                "the speeds come from x and y, which cut bends short, so a vehicle's CO2 may be off by 10 % "
                "and other pollutants by more: add speed to SUMO's --fcd-output.attributes"
            )
            frames = _promising_last(frames, lambda rows: with_step_speeds(rows, full_rate_s))
        is_complete = self.is_complete and not self.is_mesoscopic
        engines = Engines(self.stops, self.sumo_types.params, is_complete, full_rate_s, lanes)
        frames = map(engines.completed, frames)
        if self.is_mesoscopic:
            self.note(_MESOSCOPIC)
            if {"segment", "position_m"} <= set(first.schema.names):
                frames = _promising_last(frames, with_segment_speeds)
        yield from map(self._finished, frames)
        self._note_halts(engines, written, has_lanes or bool(lanes and lanes.has_found_any))

    def _note_halts(self, engines: Engines, written: set[str], places_stops: bool) -> None:
        doubts = engines.doubts
        is_explained = self.knows_stops and (places_stops or not self.stops)
        lacking = ",".join(attribute for name, attribute in _TELLING.items() if name not in written)
        remedy = f"add {lacking} to SUMO's --fcd-output.attributes" if lacking else "write every step"
        if not (self.stops.has_vehicles and (places_stops or self.lanes_file)):
            remedy = f"give the .sumocfg with --types, or {remedy}"
        if not is_explained and (share := doubts.unexplained + doubts.aside) > NOTABLE_SHARE:
            self.note(
                f"long halts, {100 * share:.0f} % of the vehicles' time, count as idling, but when a vehicle "
                f"parks or makes a planned stop SUMO switches its engine off: {remedy}"
            )
        elif self.has_unplanned_stops and "x_m" not in written:
            self.note(f"parking that no file plans does not show, and counts as idling: {remedy}")
        if doubts.rivalled > NOTABLE_SHARE:
            self.note(
                f"for {100 * doubts.rivalled:.0f} % of the vehicles' time the engine may be on or off, "
                f"since the routes of a distribution plan different stops in one place: {remedy}"
            )
        if engines.absences:
            self.note(
                f"{engines.absences:,} times a vehicle was off the road, as in a teleport or a jump; "
                "nothing is counted for that time"
            )

    def _finished(self, frame: Frame) -> Frame:
        names = frame.schema.names
        if "slope_deg" in names:
            slope_deg = numbers(frame, "slope_deg")
            self._has_slopes = self._has_slopes or bool((abs(slope_deg) > 0).any())
            if self._has_slopes:  # from then on, or a level stretch would keep the last grade
                frame = with_numbers(frame, "grade_pct", grade_of_slope_pct(slope_deg))
        frame = self.sumo_types.completed(frame)
        if len(frame) and {"x_m", "lon"} & set(names) and not {"lane", "segment"} & set(names):
            # Matching gives the position. Having one tells the pipeline that no sensor can have failed.
            frame = with_numbers(frame, "position_m", np.nan_to_num(numbers(frame, "position_m")))
        unused = _PLACE if "lane" in names or "segment" in names else ()
        frame = frame.select([name for name in frame.schema.names if name in COLUMNS and name not in unused])
        return frame if self.takes_codes else without_codes(frame)


def grade_of_slope_pct(slope_deg: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(slope_deg) >= 90, np.inf, 100 * np.tan(np.radians(slope_deg)))


def _in_degrees(frame: Frame) -> Frame:
    names = [{"x_m": "lon", "y_m": "lat"}.get(name, name) for name in frame.schema.names]
    return frame.rename_columns(names).replace_schema_metadata(frame.schema.metadata)


def _promising_last(
    frames: Iterable[Frame], delaying: Callable[[Iterator[Frame]], Iterable[Frame]]
) -> Iterator[Frame]:
    """Rows that wait for their neighbours come later than their frame has promised."""
    first_s, promised_s, frame = math.inf, -math.inf, None

    def without_promises() -> Iterator[Frame]:
        nonlocal first_s, promised_s
        for each in frames:
            first_s, promised_s = since_s(each), until_s(each)
            yield each.replace_schema_metadata(None)

    for frame in delaying(without_promises()):
        yield running_since(frame, first_s)
    if frame is not None and math.isfinite(promised_s):
        yield complete_until(frame.slice(0, 0), promised_s)
