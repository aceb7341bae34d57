"""SUMO's FCD as CSV or Parquet, in which vehicles, persons and containers share the columns."""

import math
from collections.abc import Generator, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.frame import (
    CODED,
    Floats,
    Frame,
    as_numbers,
    complete_until,
    decoded,
    flags,
    from_numpy,
    from_texts,
    numbers,
    of_each_text,
    running_since,
    to_numpy,
    with_numbers,
    without,
)
from streamsvc_drivers.simulators.fcd_samples import PEDESTRIANS, SumoDriver
from streamsvc_drivers.simulators.fcd_scanner import ALWAYS
from streamsvc_drivers.simulators.fcd_tags import NUMBERS, TEXTS
from streamsvc_drivers.simulators.sumo_options import seconds
from streamsvc_drivers.simulators.sumo_stops import VEHICLE_TAGS

_PREFIXES = ("vehicle_", "person_", "container_", "")
_OTHER_TAGS = ("person", "personFlow", "container", "containerFlow")
_PEDESTRIAN_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")


def _columns(titles: list[str]) -> dict[str, str]:
    """The title of each column that we read. SUMO names them after whatever came first, be it a person."""
    prefix = next((prefix for prefix in _PREFIXES if f"{prefix}id" in titles), "vehicle_")
    wanted = {prefix + attribute: name for attribute, name in (NUMBERS | TEXTS | {"tag": "tag"}).items()}
    wanted |= {"timestep_time": "time_s", "lane_id": "lane"}  # the lane of a netstate dump
    return {wanted[title]: title for title in titles if title in wanted}


def _is_filled(array: pa.Array) -> NDArray[np.bool_]:
    if array.type == CODED:
        return of_each_text(array, _is_filled(array.dictionary), False)
    return flags(pc.not_equal(array.cast(pa.string()), from_texts([""])[0]))


def _clock_s(texts: pa.Array) -> Floats:
    """Times as SUMO's option -H writes them."""
    steps = decoded(texts).dictionary_encode(null_encoding="encode")
    times_s = np.array([seconds(text) for text in steps.dictionary.to_pylist()])
    return times_s[to_numpy(steps.indices, np.int32)]


class FcdTable(SumoDriver):
    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self._ids: dict[str, set[str]] = {}  # by tag, if only its id can tell a person from a vehicle

    def read_element(self, tag: str, attributes: dict[str, str] | None) -> None:
        super().read_element(tag, attributes)
        if attributes and tag in self._ids:
            self._ids[tag].add(attributes.get("id", ""))

    def frames(self) -> Generator[Frame, None, None]:
        batches = Batches(Path(self.source), self)
        titles = _columns(batches.names)
        if absent := {"time_s", "vehicle"} - titles.keys():
            raise DriverError(
                f"{self.source} was written without the attribute {'id' if 'vehicle' in absent else 'time'}"
            )
        self.is_complete = {"position_m", "lane"} <= titles.keys() or "x_m" in titles
        if "lane" in titles and not any(
            _is_filled(each[0]).any() for each in batches.peek((), [titles["lane"]])
        ):
            del titles["lane"]
            self.is_mesoscopic = "segment" in titles
        if not titles.keys() & {"tag", "lane", "type"}:
            self._ids = {tag: set() for tag in (*_OTHER_TAGS, *VEHICLE_TAGS)}
        self.read_files(self.options.type_files)
        self.knows_stops = self.stops.has_vehicles and not self.has_unplanned_stops
        if self._ids and not self.stops.has_vehicles:
            self.note("any persons and containers count as vehicles here: give the .sumocfg with --types")
        elif not (titles.keys() & {"tag", "lane"} or self.options.type_files):
            self.note(
                "persons whose type is not SUMO's own count as vehicles here: give the .sumocfg with --types"
            )
        yield from self.samples(self._rows(batches, titles))

    def _rows(self, batches: Batches, titles: dict[str, str]) -> Iterator[Frame]:
        has_clock = ":" in str(batches.first((), [titles["time_s"]])[0][0].as_py())
        numeric = [
            name for name in titles if name in NUMBERS.values() and not (has_clock and name == "time_s")
        ]
        text = [name for name in titles if name not in numeric]
        first_s, last_two_s = math.inf, np.empty(0)
        for batch in batches.read([titles[name] for name in numeric], [titles[name] for name in text]):
            arrays = [*map(as_numbers, batch.columns[: len(numeric)])]
            arrays += [
                each if each.type == CODED else each.cast(pa.string())
                for each in batch.columns[len(numeric) :]
            ]
            frame = pa.RecordBatch.from_arrays(arrays, [*numeric, *text])
            if has_clock:
                frame = with_numbers(frame, "time_s", _clock_s(frame["time_s"]))
            for name in set(ALWAYS) - titles.keys():
                frame = with_numbers(frame, name, np.full(len(frame), math.nan))
            times_s = numbers(frame, "time_s")
            times_s = np.union1d(last_two_s, times_s[np.append(True, times_s[1:] != times_s[:-1])])
            times_s = times_s[np.isfinite(times_s)]
            first_s, last_two_s = times_s.min(initial=first_s), times_s[-2:]
            if not (has_id := _is_filled(frame["vehicle"])).all():  # a step without vehicles has a row
                frame = frame.filter(from_numpy(has_id))
            yield (frame := running_since(self._vehicles(frame), first_s))
        if len(last_two_s) == 2:
            yield complete_until(frame.slice(0, 0), 2 * last_two_s[1] - last_two_s[0])

    def _vehicles(self, frame: Frame) -> Frame:
        names, is_other = frame.schema.names, np.zeros(len(frame), bool)
        if "tag" in names:
            is_other |= ~flags(pc.equal(decoded(frame["tag"]), from_texts(["vehicle"])[0]))
        if "type" in names and "lane" not in names:
            walking = (
                name for name, kind in self.types.items() if kind.vehicle_class in ("pedestrian", "container")
            )
            is_other |= flags(pc.is_in(decoded(frame["type"]), from_texts([*_PEDESTRIAN_TYPES, *walking])))
        if any(self._ids.get(tag) for tag in _OTHER_TAGS):
            others = filter(self._is_no_vehicle, frame["vehicle"].unique().to_pylist())
            is_other |= flags(pc.is_in(decoded(frame["vehicle"]), from_texts(list(others))))
        if {"lane", "segment"} <= set(names):  # a person has an edge where vehicles have a lane
            is_other |= ~_is_filled(frame["lane"])
            frame = frame.drop_columns("segment")
        frame = without(frame, is_other, self.skipped, PEDESTRIANS)
        if (
            "type" in names
            and not self.options.type_files
            and set(frame["type"].unique().to_pylist()) - {None, "", *self.types}
        ):
            self.note(
                "SUMO's tables name vehicle types without describing them: give the .sumocfg with --types"
            )
        return frame

    def _is_no_vehicle(self, name: str) -> bool:
        names = {name, name.rpartition(".")[0]}  # a flow numbers its members
        is_other, is_vehicle = (
            any(names & self._ids[tag] for tag in tags) for tags in (_OTHER_TAGS, VEHICLE_TAGS)
        )
        if is_other and is_vehicle:
            self.note(
                "a person and a vehicle share an id, and count as one: "
                "add lane,edge to SUMO's --fcd-output.attributes"
            )
        return is_other and not is_vehicle
