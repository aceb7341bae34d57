"""A window's concentrations. They follow from what is stored, and are not stored themselves."""

import json
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, Field

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.pipeline.panes import Grid
from streamsvc.results.air.loads import NOX, Loads, loads_of
from streamsvc.results.air.site import unplaced
from streamsvc.results.air.surface import Box, Lattice, surface
from streamsvc.results.air.totals import COLUMNS, concentrations
from streamsvc.results.totals import Groups
from streamsvc.results.windows import data_times
from streamsvc.service.air.readings import CALM, UNIX_TIMES_FROM_S, BackgroundReading, WeatherReading
from streamsvc.service.air.setup import AirTable, RunSite
from streamsvc.store.reader import Reader, StoredRun
from streamsvc.store.readings import FROM_THE_START_S
from streamsvc.store.status import Number
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.air.turbulence import CALM_M_S, complete
from streamsvc_models.air.weather import Background, Weather

EQUINOX_NOON_S = 1_774_008_000  # 20 March 2026, at longitude 0
NO_WEATHER = "no concentrations: there is no weather for this time; send it to the topic or route `weather`"
NO_BACKGROUND = "there is no background, so only the roads' own NOx and particles are given"
NO_CHEMISTRY = "there is no NO2, which needs the background's no2_ug_m3 and o3_ug_m3"
ALL_ZERO = "the background is 0 throughout, as in an outage, so the totals are too low"
NO_DATE = "the weather has no date, so the sun stands as at noon on 20 March"
WHAT_IF = "what-if: the wind is that of the request, and no reading of the run"
_BY_PLACE = ("road_nox_ug_m3", "road_primary_no2_ug_m3", "road_pm10_ug_m3", "road_pm25_ug_m3")
_NO_ROWS = pa.schema({"segment": pa.string()}).empty_table()


class Wind(NamedTuple):
    wind_speed_m_s: float
    wind_from_deg: float


class InForce(BaseModel):
    since_s: float = Field(description="On the run's clock.")
    stale: bool = Field(description="At the window's middle, it is older than `fresh_s`.")


T = TypeVar("T", bound=InForce)


class WeatherInForce(InForce, WeatherReading):
    pass


class BackgroundInForce(InForce, BackgroundReading):
    pass


class Concentrations(BaseModel, extra="allow"):
    """With a further field for each concentration, such as `no2_ug_m3` and `road_no2_ug_m3`."""

    __pydantic_extra__: dict[str, Number]
    receptor: str

    @property
    def by_quantity(self) -> dict[str, Number]:
        return self.__pydantic_extra__


class AirWindow(BaseModel):
    begin_s: float
    end_s: float
    data_begin_s: float
    data_end_s: float
    stale: bool = Field(description="The weather or the background is.")
    weather: WeatherInForce | None
    background: BackgroundInForce | None
    notes: list[str]
    receptors: list[Concentrations]


def _reached_s(run: StoredRun) -> float:
    """A run that rests has reached its end, unless a stray source has put that far ahead."""
    end_s = run.status.span.bounds_s()[1]
    is_at_end = run.status.state != "live" and 0 < end_s - run.closed_until_s <= run.settings["window_s"]
    return end_s if is_at_end else run.closed_until_s


def windows_of(run: StoredRun, grid: Grid) -> range:
    """Those that are closed, or in which the run rests, and of which retention has cut nothing."""
    first, stop = (grid.windows_before(each) for each in (run.status.span.bounds_s()[0], _reached_s(run)))
    if not (math.isfinite(first) and math.isfinite(stop)):
        return range(0)
    if run.status.state != "live":
        stop = first_from(grid, _reached_s(run))
    if math.isfinite(run.kept_from_s):
        first = max(first, first_from(grid, run.kept_from_s))
    return range(int(first), int(stop))


def up_to_latest(run: StoredRun, grid: Grid) -> range:
    """Without those that the run's end cuts short, unless it has no other."""
    windows = windows_of(run, grid)
    return windows and windows[: max(1, int(grid.windows_before(_reached_s(run))) - windows.start)]


def first_from(grid: Grid, time_s: float) -> int:
    """The first window that begins no earlier."""
    return -(-round(time_s * 1e6) // grid.every_us)


def stored_rows(store: Reader, run: StoredRun, grid: Grid, number: int) -> pa.Table | None:
    """By category. None for a window without traffic."""
    tables = list(store.windows(run, grid, *_times_s(grid, number), by_category=True))
    return pa.concat_tables(tables) if tables else None


def _times_s(grid: Grid, number: int) -> tuple[float, float]:
    return number * grid.every_us / 1e6, (number * grid.every_us + grid.window_us) / 1e6


class Window:
    """The readings in force at the middle of the part that the run covers hold for all of it."""

    def __init__(
        self, store: Reader, run: StoredRun, site: RunSite, grid: Grid, number: int, wind: Wind | None = None
    ) -> None:
        """A `wind` takes the place of the stored one. The rest of the weather stays."""
        self._store, self._run, (self._site, self._setup) = store, run, site
        self.grid, self.number = grid, number
        begin_s, end_s = _times_s(grid, number)
        covered = data_times(np.array(begin_s), np.array(end_s), run.status.span)
        first_s, last_s = map(float, covered.values())
        self.times = {"begin_s": begin_s, "end_s": end_s, "data_begin_s": first_s, "data_end_s": last_s}
        self._middle_s, self.duration_s = (first_s + last_s) / 2, last_s - first_s
        self.weather = self.stored_weather = self._in_force("weather", WeatherInForce)
        self._is_what_if = wind is not None
        if wind:
            others = self.weather.model_dump() if self.weather else {"since_s": first_s, "stale": False}
            self.weather = WeatherInForce.model_validate(others | wind._asdict())
        self.background = self._in_force("background", BackgroundInForce)

    def air(self, rows: pa.Table | None) -> AirWindow:
        names, notes = self._site.receptors.names, self.notes()
        values = dict.fromkeys(COLUMNS, np.full((1, len(names)), np.nan))
        if self.weather:
            weather, loads = self._turbulence(self.weather), self._loads(rows)
            increments = self._site.disperse(loads, weather)
            values = concentrations(increments, weather, _levels(self.background))
            notes += loads.notes + increments.notes
        lists = {name: [None if math.isnan(x) else x for x in values[name][0].tolist()] for name in COLUMNS}
        return AirWindow(
            **self.times,
            stale=self.is_stale,
            weather=self.weather,
            background=self.background,
            notes=notes,
            receptors=[
                Concentrations(receptor=name, **{column: each[index] for column, each in lists.items()})
                for index, name in enumerate(names)
            ],
        )

    def surface(
        self, rows: pa.Table | None, view: Box, parts: int = 1, lattice: Lattice | None = None
    ) -> tuple[Lattice, dict[str, Floats]]:
        """Each concentration at the points of a lattice over the view, without canyons."""
        if not self.weather:
            raise StreamsvcError(NO_WEATHER)
        weather, loads = self._turbulence(self.weather), self._loads(rows)
        lattice, increments = surface(self._site, loads, weather, view, parts, lattice)
        values = concentrations(increments, weather, _levels(self.background))
        return lattice, {name: each[0] for name, each in values.items()}

    def by_place(self, rows: pa.Table | None, receptor: int) -> tuple[pa.Table, Floats]:
        """The places with traffic, and what each adds at a receptor."""
        if not self.weather:
            raise StreamsvcError(NO_WEATHER)
        loads = self._loads(rows)
        increments = self._site.disperse(loads, self._turbulence(self.weather), shares=True)
        assert increments.by_place_ug_m3 is not None
        return loads.places, increments.by_place_ug_m3[receptor]

    def by_segment(self, rows: pa.Table | None, receptor: int) -> tuple[pa.Table, list[str]]:
        """With the notes."""
        shares, loads = shares_of(*self.by_place(rows, receptor)), self._loads(rows)
        lost = unplaced(loads.rates[0, :, NOX], self._site.roads(loads.places))
        return shares, self.notes() + loads.notes + lost

    @property
    def levels_ug_m3(self) -> dict[str, float]:
        return self.background.levels_ug_m3 if self.background else {}

    @property
    def is_stale(self) -> bool:
        return any(each and each.stale for each in (self.weather, self.background))

    def notes(self) -> list[str]:
        notes = self.weather.assumptions() if self.weather else [NO_WEATHER]
        if self._is_what_if:
            notes.insert(0, WHAT_IF)
        if self.weather and self._unix_time_s(self.weather) is None:
            notes.append(NO_DATE)
        if not self.background:
            notes.append(NO_BACKGROUND)
        elif self.background.no2_ug_m3 is None or self.background.o3_ug_m3 is None:
            notes.append(NO_CHEMISTRY)
        notes += self.doubts()
        for kind, reading in (("weather", self.weather), ("background", self.background)):
            if reading and reading.note:
                notes.append(f"{kind}: {reading.note}")
        return list(dict.fromkeys([*notes, *self._setup.notes, *self._site.notes]))

    def doubts(self) -> list[str]:
        """Those of the notes that say that a reading is not to be relied on."""
        found = [CALM] if self.weather and self.weather.wind_speed_m_s < CALM_M_S else []
        if self.background and not any(self.levels_ug_m3.values()):
            found.append(ALL_ZERO)
        for kind, reading in (("weather", self.weather), ("background", self.background)):
            if reading and reading.stale:
                found.append(
                    f"the {kind} is stale: {(self._middle_s - reading.since_s) / 60:,.0f} minutes old"
                )
        return found

    def _in_force(self, kind: str, holder: type[T]) -> T | None:
        if not (found := self._store.readings(self._run.id, kind).in_force(self._middle_s)):
            return None
        since_s = self._run.status.span.bounds_s()[0] if found[0] == FROM_THE_START_S else found[0]
        stale = self._middle_s - since_s > self._setup.table.fresh_s
        return holder(**json.loads(found[1]), since_s=since_s, stale=stale)

    def _unix_time_s(self, reading: WeatherInForce) -> float | None:
        if self._middle_s > UNIX_TIMES_FROM_S:
            return self._middle_s
        read_at_s = reading.unix_time_s
        return None if read_at_s is None else read_at_s + self._middle_s - reading.since_s

    def _turbulence(self, reading: WeatherInForce) -> Weather:
        return weather_of(reading, self._setup.table, self._unix_time_s(reading))

    def _loads(self, rows: pa.Table | None) -> Loads:
        rows = _NO_ROWS if rows is None else rows
        return loads_of(rows, np.zeros(len(rows), np.int64), np.array([self.duration_s]))


def shares_of(places: pa.Table, by_place_ug_m3: Floats) -> pa.Table:
    """What each segment with traffic adds at a receptor, the highest in NOx first."""
    segments = Groups.of(places, ["segment"])
    sums = np.zeros((len(segments.labels["segment"]), len(_BY_PLACE)))
    np.add.at(sums, segments.of_row, by_place_ug_m3)
    columns = dict(zip(_BY_PLACE, sums.T.copy(), strict=True))
    for name in ("nox", "pm10", "pm25"):
        added = columns[f"road_{name}_ug_m3"]
        columns[f"{name}_share"] = added / (added.sum() or 1)
    table = pa.table(segments.labels | {name: from_numpy(values) for name, values in columns.items()})
    return table.sort_by([("nox_share", "descending")])


def weather_of(reading: WeatherReading, table: AirTable, unix_time_s: float | None) -> Weather:
    given: dict[str, Any] = reading.model_dump(
        include={"wind_speed_m_s", "wind_from_deg", "cloud_share", "global_radiation_w_m2"}
    ) | table.model_dump(include={"lat_deg", "lon_deg", "wind_height_m", "z0_m"})
    given["temperature_k"] = None if reading.temperature_c is None else reading.temperature_c + 273.15
    given["time_s"] = EQUINOX_NOON_S - 240 * given["lon_deg"] if unix_time_s is None else unix_time_s
    return complete(**{name: math.nan if value is None else value for name, value in given.items()})


def _levels(reading: BackgroundReading | None) -> Background:
    return Background(*(np.array([getattr(reading, name, None)], float) for name in Background._fields))
