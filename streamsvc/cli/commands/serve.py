"""`streamsvc serve`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streamsvc.cli import console, startup
from streamsvc.cli.model_options import ModelOptions
from streamsvc.cli.options import option, with_groups


@with_groups
def serve(
    model: ModelOptions,
    config: Annotated[Path | None, option("--config", "FILE", "Settings as TOML.")] = None,
    data: Annotated[Path | None, option("--data", "DIR", "The store. Default: streamsvc-data.")] = None,
    host: Annotated[str | None, option("--host", "ADDRESS", "Where to listen. Default: 127.0.0.1.")] = None,
    mqtt_port: Annotated[
        int | None, option("--mqtt-port", "N", "Of the embedded broker. Default: 1883.")
    ] = None,
    http_port: Annotated[int | None, option("--http-port", "N", "Default: 8000.")] = None,
    broker: Annotated[
        str | None, option("--broker", "URL", "Use this broker instead of the embedded one.")
    ] = None,
    scheduler: Annotated[str | None, option("--scheduler", "URL", "Compute on this Dask cluster.")] = None,
    shards: Annotated[int | None, option("--shards", "N", "With a scheduler. Default: 4.")] = None,
    watch: Annotated[
        list[str] | None, option("--watch", "SEGMENT", "Gets a topic and metrics of its own.")
    ] = None,
    insecure: Annotated[
        bool | None, Option("--insecure", help="Listen beyond loopback without credentials.")
    ] = None,
    separate_sources: Annotated[
        bool | None,
        Option("--separate-sources", help="Each source has its own vehicles, even where ids are equal."),
    ] = None,
) -> None:
    """Take samples over MQTT, and publish rolling emissions, metrics and a dashboard."""
    import asyncio

    from streamsvc.cli import serving
    from streamsvc.service.config import Config

    console.log_to_console()
    startup.prepare_kernels()
    places = {"data": data, "host": host, "mqtt_port": mqtt_port, "http_port": http_port, "broker": broker}
    others = {"scheduler": scheduler, "shards": shards, "watch": watch, "insecure": insecure}
    others["separate_sources"] = separate_sources
    asyncio.run(serving.serve(Config.load(config, vars(model) | places | others)))
