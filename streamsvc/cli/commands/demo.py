"""`streamsvc demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streamsvc.cli import console, startup
from streamsvc.cli.options import Pace, SettingFlags, option


def demo(
    flags: SettingFlags,
    pace: Pace = 10,
    duration_s: Annotated[
        float | None, option("--duration", "SECONDS", "Simulate this much of the half hour, then exit.")
    ] = None,
    browser: Annotated[bool, Option(help="Open the dashboard.")] = True,
    data: Annotated[Path | None, option("--data", "DIR", "Keep the results in this store.")] = None,
    mqtt_port: Annotated[int | None, option("--mqtt-port", "N", "Default: 1883, or else a free one.")] = None,
    http_port: Annotated[int | None, option("--http-port", "N", "Default: 8000, or else a free one.")] = None,
) -> None:
    startup.prepare_kernels()  # first, or the imports would bring in pandas
    from streamsvc.cli.demo import Show, run_demo

    console.log_to_console()
    settings = flags | {"data": data, "mqtt_port": mqtt_port, "http_port": http_port}
    run_demo(settings, Show(pace, duration_s, browser))
