"""The routes for single vehicles: their latest samples from memory, and their measured sums."""

import asyncio
import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Annotated, Any, TypeVar

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response

from streamsvc.pipeline.measured.meter import Metered
from streamsvc.pipeline.measured.species import G_S_PER_L_H, MASS, READINGS, SPECIES, VOLUME, fuel_of
from streamsvc.service.live import LiveRun
from streamsvc.service.service import Service
from streamsvc.service.spikes import Spikes
from streamsvc.service.traces import Trace
from streamsvc.store import measurements
from streamsvc.store.reader import StoredRun
from streamsvc.web import models
from streamsvc.web.answers import answer
from streamsvc.web.api import Cursor, TheRun, TheService, Time, page_of
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.vehicle.file import Curve, Vehicle

LEEWAY_S = 10.0  # our assumption of how far apart sources may be that keep up
WEIGHTY_SHARE = 0.05  # of a measured sum; our assumption of what lone readings may carry unremarked

router = APIRouter(tags=["vehicles"])
T = TypeVar("T")


def _names(run: LiveRun) -> list[str]:
    return list(run.durable.monitor.traces)


def _copied(vehicle: str, run: LiveRun) -> tuple[Trace, VehicleClass] | None:
    """The trace and the class. This runs between the engine's steps, so it does no more than copy."""
    if not (trace := run.durable.monitor.traces.get(vehicle)):
        return None
    classes = run.durable.pipeline.classes
    return trace.copy(), classes.class_table.classes[classes.names.index(trace.class_name)]


async def _seen(
    service: Service, run: StoredRun, look: Callable[[LiveRun], T], loads: bool = False
) -> list[T]:
    assert service.processor  # or there would be no run
    return await service.in_turn(service.processor.on_run, run.name, look, loads)


@router.get("/vehicles", response_model=models.Vehicles)
async def vehicles(service: TheService, run: TheRun) -> Response:
    """Up to 20 vehicles that report engine or analyser readings, or the one that drives alone."""
    return answer({"vehicles": [name for names in await _seen(service, run, _names) for name in names]})


@router.get("/vehicle", response_model=models.Vehicle)
async def one_vehicle(
    service: TheService,
    run: TheRun,
    vehicle: Annotated[str, Query(description="The vehicle's id.")],
    after_s: Time = None,
) -> Response:
    """A vehicle's latest samples, up to 3,000, and its class's engine map."""
    after_s, clock_s = (-math.inf if each is None else each for each in (after_s, run.status.clock_s))
    for trace, kind in filter(None, await _seen(service, run, partial(_copied, vehicle))):
        spikes = await asyncio.to_thread(trace.spikes)
        metered = await _seen(service, run, partial(_measured, 1, vehicle)) if spikes else []
        weighty = _weighty(spikes, kind, next(chain(*metered), None))
        return await asyncio.to_thread(_trace_answer, trace, kind.file, weighty, after_s, clock_s - LEEWAY_S)
    raise HTTPException(404, f"the run {run.name!r} holds no recent samples of a vehicle {vehicle!r}")


@router.get("/measurements", response_model=models.Measurements)
async def measured_sums(
    service: TheService,
    run: TheRun,
    vehicle: Annotated[str | None, Query(description="Only the vehicle with this id.")] = None,
    cursor: Cursor = "0",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """Each measured vehicle's totals, paired sums and coverage. Those that began last come first."""
    listed, count = run.status.measured_vehicles, run.status.measured_vehicle_count
    page, following = page_of(cursor, limit, count) if vehicle is None else (slice(0, 1), None)
    found = [each for each in listed if vehicle in (None, each.vehicle)]
    if len(found) < page.stop and len(listed) < count:
        look = partial(_measured, page.stop, vehicle)
        ranked = sorted(chain(*await _seen(service, run, look, loads=True)), key=Metered.rank)
        found = [measurements.of_vehicle(*each) for each in ranked[page]]
    else:
        found = found[page]
    return answer({"vehicles": [each.model_dump() for each in found], "next": following})


def _measured(count: int, vehicle: str | None, run: LiveRun) -> list[Metered]:
    return run.durable.meter.vehicles(count, vehicle)


def _weighty(spikes: dict[str, Spikes], kind: VehicleClass, metered: Metered | None) -> dict[str, Any]:
    """By quantity, those that move the vehicle's measured total."""
    sums, found = measurements.of_vehicle(*metered).measurements if metered else {}, {}
    for channel, each in spikes.items():
        is_volume = channel == READINGS[VOLUME]
        quantity = SPECIES[MASS if is_volume else READINGS.index(channel)].column
        factor = float(G_S_PER_L_H[fuel_of(kind)]) if is_volume else 1.0
        if quantity in sums:
            without = sums[quantity].total - factor * each.amount
            if factor * each.gross > WEIGHTY_SHARE * abs(without):
                largest = {"channel": channel, "value": each.value, "time_s": each.time_s}
                found[quantity] = largest | {"readings": each.readings, "total_without": without}
    return found


def _trace_answer(
    trace: Trace, file: Vehicle | None, spikes: dict[str, Any], after_s: float, late_from_s: float
) -> Response:
    """A vehicle whose last sample is older than `late_from_s` is behind its run."""
    rows = trace.rows().drop_columns("vehicle")
    times_s = rows["time_s"].to_numpy()
    ignored = {name: each._asdict() for name, each in trace.ignored.items() if each.time_s >= times_s[0]}
    return answer(
        {
            "columns": rows.slice(np.searchsorted(times_s, after_s, "right")).to_pydict(),
            "engine": _engine_of(file),
            "trace": trace.uid,
            "sources": sorted(trace.sources),
            "is_behind": trace.heard_s + trace.longest_step_s() < late_from_s,
            "gaps_s": trace.gaps_s(),
            "lapses_s": trace.lapses_s(),
            "ignored": ignored,
            "spikes": spikes,
        }
    )


def _engine_of(vehicle: Vehicle | None) -> dict[str, Any] | None:
    if not (vehicle and (engine := vehicle.engine) and (maps := vehicle.maps)):
        return None

    def in_units(speeds: list[float], powers: list[float]) -> dict[str, Any]:
        return {
            "engine_rpm": [
                engine.idle_rpm + speed * (engine.rated_rpm - engine.idle_rpm) for speed in speeds
            ],
            "power_kw": [power * engine.rated_power_kw for power in powers],
        }

    curves: dict[str, Curve] = {"full_load": engine.full_load, "drag": engine.drag}
    g_s = {
        pollutant: [[value * engine.rated_power_kw / 3600 for value in row] for row in rows]
        for pollutant, rows in maps.g_h_per_kw.items()
    }
    return {
        **engine.model_dump(include={"idle_rpm", "rated_rpm", "rated_power_kw"}),
        **{name: in_units(curve.x, curve.y) for name, curve in curves.items()},
        "map": in_units(maps.speed_norm, maps.power_norm) | {"g_s": g_s},
    }
