"""The routes of the dashboard's air layer: one pollutant in one period, beside a limit value."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import BaseModel, Field

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.pipeline import trust
from streamsvc.results.air.layout import BREATHING_HEIGHT_M
from streamsvc.results.air.surface import Box
from streamsvc.service.air.periods import AirPeriod
from streamsvc.service.air.setup import any_site, trouble_of
from streamsvc.service.air.windows import BackgroundInForce, WeatherInForce
from streamsvc.store import sums
from streamsvc.store.status import Number
from streamsvc.web import models
from streamsvc.web.air import WhatIf, last_hour_of, receptors_of
from streamsvc.web.answers import answer
from streamsvc.web.api import Store, TheRun, Time
from streamsvc_models.air.limits import EU_2030, LIMITS, Averaging, Limit

Pollutant = Literal["no2", "nox", "pm10", "pm25"]
Metres = Annotated[float, Query(ge=-1e9, le=1e9, description="On the plane of the network's lines.")]
_SHORTEST_FIRST = ("hour", "day", "year")

router = APIRouter(tags=["air"])


class LimitValue(BaseModel):
    name: str = Field(description="Such as `eu-2030-hour`.")
    standard: str
    averaging: Averaging
    ug_m3: float
    allowed: int = Field(description="Hours or days above it in a year.")


class ReceptorValue(models.Receptor):
    ug_m3: Number
    road_ug_m3: Number
    limit_share: Number = Field(description="The value over the limit. It is no verdict.")


class Shown(models.Period):
    pollutant: Pollutant
    column: str = Field(description="Begins with `road_` if the background is not included.")
    background_ug_m3: Number
    limit: LimitValue | None = Field(description="Null for NOx, and without a background.")
    what_if: bool
    parts: int = Field(description="The values are the mean of so many, each with its own readings.")
    notes: list[str]
    warnings: list[str] = Field(description="What puts the values in doubt: some notes, and the run's trust.")


class AirLayer(Shown):
    pollutants: list[Pollutant] = Field(description="Those that can be given for this period.")
    limits: list[LimitValue]
    weather: WeatherInForce | None = Field(description="The last part's, with the what-if's wind.")
    wind_changes: bool = Field(description="The stored wind is not the same in all parts.")
    stored_weather: WeatherInForce | None
    background: BackgroundInForce | None
    takes_readings: bool = Field(description="False for a run that began without receptors.")
    north_deg: float = Field(description="Where true north lies, clockwise from the plane's y axis.")
    receptors: list[ReceptorValue] = Field(description="The highest first.")


class AirSurface(Shown):
    west_m: float
    south_m: float
    spacing_m: float
    columns: int
    rows: int
    z_m: float
    highest_ug_m3: Number
    ug_m3: list[Number] = Field(description="At each point, row by row from the south-west.")


def _limit_value(limit: Limit) -> LimitValue:
    return LimitValue(
        name=f"{limit.standard.name}-{limit.averaging}",
        standard=limit.standard.title,
        averaging=limit.averaging,
        ug_m3=limit.ug_m3,
        allowed=limit.allowed,
    )


class Showing:
    """What a request asks to see. A choice that the period cannot give falls back to the default."""

    def __init__(
        self,
        store: Store,
        run: TheRun,
        wind: WhatIf,
        begin_s: Time = None,
        end_s: Time = None,
        pollutant: Annotated[Pollutant | None, Query(description="Default: NO2, or else NOx.")] = None,
        limit: Annotated[
            str | None, Query(description="Default: that of EU 2030 with the shortest averaging time.")
        ] = None,
    ) -> None:
        self.store, self.run, self.site, self.wind = store, run, any_site(store, run.id), wind
        self.period = AirPeriod(store, run, self.site, last_hour_of(store, run, begin_s, end_s), wind)

        levels = self.period.levels_ug_m3
        emitted = sums.quantities_of(run)
        self.pollutants = ["no2"] * ({"no2", "o3"} <= levels.keys()) + ["nox"]
        self.pollutants += [name for name in ("pm10", "pm25") if f"{name}_g" in emitted]
        self.pollutant = pollutant if pollutant and pollutant in self.pollutants else self.pollutants[0]
        self.background_ug_m3 = levels.get(self.pollutant)
        self.road_column = f"road_{self.pollutant}_ug_m3"
        self.column = f"{self.pollutant}_ug_m3" if self.pollutant in levels else self.road_column

        own = [each for each in LIMITS if each.pollutant == self.pollutant and self.pollutant in levels]
        own.sort(key=lambda each: (_SHORTEST_FIRST.index(each.averaging), each.standard != EU_2030))
        self.limits = list(map(_limit_value, own))
        self.limit = next((each for each in self.limits if each.name == limit), next(iter(self.limits), None))

    def limit_share(self, ug_m3: float) -> float | None:
        return ug_m3 / self.limit.ug_m3 if self.limit else None

    def at_receptors(self) -> dict[str, Floats]:
        return self.period.at_receptors([self.road_column, self.column])

    def warnings(self) -> list[str]:
        """The period has its own word on traffic that is on no segment."""
        of_run = trust.warnings(self.run.status.tally) if self.period.last.weather else {}
        causes = [
            f"in this run, {text.partition(': ')[0]}" for name, text in of_run.items() if name != "unplaced"
        ]
        return self.period.warnings(self.pollutant) + causes

    def shown(self) -> dict[str, Any]:
        return self.period.times | {
            "pollutant": self.pollutant,
            "column": self.column,
            "background_ug_m3": self.background_ug_m3,
            "limit": self.limit and self.limit.model_dump(),
            "what_if": self.wind is not None,
            "parts": len(self.period.parts),
            "notes": self.period.notes,
            "warnings": self.warnings(),
        }


TheLayer = Annotated[Showing, Depends()]


@router.get("/air/layer", response_model=AirLayer)
def air_layer(layer: TheLayer) -> Response:
    """One pollutant at the receptors, for the last hour of a period or all of a shorter one."""
    found, site, last = layer.at_receptors(), layer.site.site, layer.period.last
    values = (found[name].tolist() for name in (layer.column, layer.road_column))
    receptors = [
        place | {"ug_m3": ug_m3, "road_ug_m3": road_ug_m3, "limit_share": layer.limit_share(ug_m3)}
        for place, ug_m3, road_ug_m3 in zip(receptors_of(site), *values, strict=True)
    ]
    readings = {"weather": last.weather, "stored_weather": last.stored_weather, "background": last.background}
    return answer(
        layer.shown()
        | {name: each and each.model_dump() for name, each in readings.items()}
        | {
            "wind_changes": layer.period.wind_changes,
            "pollutants": layer.pollutants,
            "limits": [each.model_dump() for each in layer.limits],
            "takes_readings": not trouble_of(layer.store, layer.run.id),
            "north_deg": float(np.degrees(np.arctan2(*site.ground.axes[1]))),
            "receptors": sorted(receptors, key=lambda each: -np.nan_to_num(each["ug_m3"])),
        }
    )


class Turns:
    """One surface at a time, and then as long a rest: however many look, they take half a core."""

    def __init__(self) -> None:
        self.lock, self.free_at_s = asyncio.Lock(), 0.0


async def _turn(request: Request) -> AsyncIterator[None]:
    """A request that waits here holds neither a thread nor a view of the store."""
    turns: Turns = request.app.state.surface_turns
    async with turns.lock:
        await asyncio.sleep(turns.free_at_s - time.monotonic())
        if await request.is_disconnected():
            raise StreamsvcError("nobody waits for this surface any more")
        began_s = time.monotonic()
        try:
            yield
        finally:
            turns.free_at_s = 2 * time.monotonic() - began_s


IN_TURN = [Depends(_turn)]


def _view(west_m: Metres, south_m: Metres, east_m: Metres, north_m: Metres) -> Box:
    if west_m >= east_m or south_m >= north_m:
        raise StreamsvcError("east_m must exceed west_m, and north_m south_m")
    return west_m, south_m, east_m, north_m


View = Annotated[Box, Depends(_view)]


@router.get("/air/surface", response_model=AirSurface, dependencies=IN_TURN)
def air_surface(layer: TheLayer, view: View) -> Response:
    """The same on a lattice over a part of the plane, as over open ground: without the canyons."""
    lattice, values = layer.period.surface(view)
    ug_m3 = values[layer.column].round(6)  # halves the answer
    figures = {"z_m": BREATHING_HEIGHT_M, "highest_ug_m3": float(ug_m3.max()), "ug_m3": ug_m3.tolist()}
    return answer(layer.shown() | lattice._asdict() | figures)
