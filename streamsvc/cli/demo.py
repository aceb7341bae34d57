"""The demo: SUMO's own A10KW scenario, fed live to a service in the same process."""

import asyncio
import json
import shutil
import socket
import tempfile
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from streamsvc.cli import compiling, serving
from streamsvc.cli.console import say
from streamsvc.client import feeding
from streamsvc.client.sender import Sender
from streamsvc.errors import StreamsvcError
from streamsvc.service.config import Config
from streamsvc.service.service import Service
from streamsvc.transport import loops
from streamsvc_drivers.driver import Options
from streamsvc_drivers.registry import open_driver
from streamsvc_drivers.simulators.sumo import sumo_home

RUN = "demo"
SCENARIO = "A10KW"
PIECE_M = 20
AIR = {
    "receptors": [
        {"name": "North of the motorway", "lon": 13.6075, "lat": 52.3122},
        {"name": "South of the motorway", "lon": 13.6075, "lat": 52.3111},
        {"name": "At the northern ramp", "lon": 13.6021, "lat": 52.3148},
    ],
    "canyons": [
        {"name": "Invented canyon", "segments": ["26216780#0", "4935299#1"], "height_m": 20, "width_m": 30}
    ],
}
_INVENTED = {"time_s": 0, "note": "invented for the demo"}
READINGS: dict[str, dict[str, Any]] = {
    "weather": _INVENTED
    | {
        "date": "2026-04-15T08:00+02:00",
        "wind_speed_m_s": 3,
        "wind_from_deg": 200,
        "temperature_c": 10,
        "cloud_share": 0.5,
    },
    "background": _INVENTED
    | {"no2_ug_m3": 12, "nox_ug_m3": 15, "o3_ug_m3": 55, "pm10_ug_m3": 14, "pm25_ug_m3": 9},
}


class Show(NamedTuple):
    pace: float | None
    duration_s: float | None  # with one, the demo exits by itself
    browser: bool


class _Stopped(Exception):
    pass


def run_demo(settings: dict[str, Any], show: Show) -> None:
    with tempfile.TemporaryDirectory(prefix="streamsvc-demo-", ignore_cleanup_errors=True) as folder:
        scenario = _copy_scenario(Path(folder))
        defaults = {
            "extra": "wear",
            "piece_m": PIECE_M,
            "by_lane": True,
            "air": None if settings.get("network") else AIR,
            "data": Path(folder, "data"),
            "mqtt_port": _or_free("mqtt_port"),
            "http_port": _or_free("http_port"),
        }
        failures: list[Exception] = []
        feeders: list[threading.Thread] = []

        def start(running: serving.Running) -> None:
            loop = asyncio.get_running_loop()

            def drive() -> None:
                try:
                    _drive(scenario, running, show, loop)
                except _Stopped:
                    return
                except Exception as error:
                    if not running.service.stopping.is_set():  # Ctrl-C reaches SUMO too
                        failures.append(error)
                if (failures or show.duration_s) and not loop.is_closed():
                    loop.call_soon_threadsafe(running.service.stop)

            feeders.append(threading.Thread(target=drive, daemon=True))
            feeders[0].start()
            compiling.the_rest_behind()

        config = Config.of(defaults, settings)
        compiling.on_other_cores(["pipeline", "sumo", *["air"] * config.has_air], config)
        loops.run(serving.serve(config, start), outside_broker=bool(config.broker))
        for feeder in feeders:
            feeder.join(3)
        if failures:
            raise failures[0]


def _copy_scenario(folder: Path) -> Path:
    """SUMO writes beside the scenario's files, so they are copied."""
    games = (sumo_home() or folder) / "tools" / "game"
    if not (games / SCENARIO).is_dir():
        raise StreamsvcError(
            'the demo needs SUMO with its A10KW scenario: install the extra, pip install ".[sumo]"'
        )
    shutil.copytree(games / SCENARIO, folder / SCENARIO, copy_function=shutil.copyfile)
    (folder / SCENARIO).chmod(0o700)
    for shared in games.glob("*.add.xml"):
        shutil.copyfile(shared, folder / shared.name)
    return Path(shutil.copyfile(games / f"{SCENARIO}.sumocfg", folder / f"{SCENARIO}.sumocfg"))


def _or_free(setting: str) -> int:
    port = Config.model_fields[setting].default
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return 0
    return port


async def _invent_weather(service: Service) -> None:
    assert service.processor
    for kind, reading in READINGS.items():
        with suppress(StreamsvcError):  # a kept run may have begun without receptors
            await service.in_turn(service.processor.take_readings, RUN, kind, json.dumps(reading).encode())


def _drive(scenario: Path, running: serving.Running, show: Show, loop: asyncio.AbstractEventLoop) -> None:
    def stop_with_the_service(samples: int) -> None:
        if running.service.stopping.is_set():
            raise _Stopped

    say(f"Dashboard: {running.dashboard_url}   Ctrl-C stops the demo.")
    if running.service.config.has_air:
        asyncio.run_coroutine_threadsafe(_invent_weather(running.service), loop).result()
        say("The weather, the background and the canyon behind its concentrations are invented.")
    if show.browser:  # a text browser would block
        threading.Thread(target=webbrowser.open, args=[running.dashboard_url], daemon=True).start()
    arguments = ("--end", str(show.duration_s)) if show.duration_s else ()
    driver = open_driver(str(scenario), Options(simulator_arguments=arguments))
    sender = Sender(str(running.broker), RUN, "sumo")
    try:
        feeding.feed(driver, sender, speed=show.pace, progress=stop_with_the_service)
    finally:
        sender.disconnect()
    say(f"The simulation is over, after {sender.receipt.offset:,} samples.")
