"""Single vehicles as they drive. They are held in memory only."""

import asyncio
import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, HTTPException, Query, Response

from streamsvc.service.live import LiveRun
from streamsvc.service.service import Service
from streamsvc.store.reader import StoredRun
from streamsvc.web.api import models
from streamsvc.web.api.common import TheRun, TheService, Time, answer
from streamsvc_models.vehicle.file import Curve, Vehicle

router = APIRouter(tags=["vehicles"])

Row = dict[str, Any]
T = TypeVar("T")


def _names(run: LiveRun) -> list[str]:
    return list(run.durable.monitor.traces)


def _copied(vehicle: str, run: LiveRun) -> tuple[list[Row], Vehicle | None] | None:
    """The trace and the vehicle file. This runs between the engine's steps, so it does no more than copy."""
    if not (rows := list(run.durable.monitor.traces.get(vehicle, ()))):
        return None
    classes = run.durable.pipeline.classes
    return rows, classes.class_table.classes[classes.names.index(rows[-1]["class"])].file


async def _seen(service: Service, run: StoredRun, look: Callable[[LiveRun], T]) -> list[T]:
    assert service.processor  # or there would be no run
    return await service.in_turn(service.processor.on_run, run.name, look)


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
    for rows, file in filter(None, await _seen(service, run, partial(_copied, vehicle))):
        return await asyncio.to_thread(_described, rows, file, -math.inf if after_s is None else after_s)
    raise HTTPException(404, f"the run {run.name!r} holds no recent samples of a vehicle {vehicle!r}")


def _described(rows: list[Row], file: Vehicle | None, after_s: float) -> Response:
    names = dict.fromkeys(name for row in rows for name in row if name != "vehicle")
    rows = [row for row in rows if row["time_s"] > after_s]
    columns = {name: [row.get(name) for row in rows] for name in names}
    return answer({"columns": columns, "engine": _engine_of(file)})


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
