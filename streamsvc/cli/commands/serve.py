"""`streamsvc serve`."""

from pathlib import Path
from typing import Annotated

from streamsvc.cli import compiling, console, startup
from streamsvc.cli.options import ConfigFlags, option
from streamsvc.service.config import Config


def serve(
    flags: ConfigFlags, config: Annotated[Path | None, option("--config", "FILE", "Settings as TOML.")] = None
) -> None:
    startup.prepare_kernels()  # first, or the imports would bring in pandas
    from streamsvc.cli import serving
    from streamsvc.transport import loops

    console.log_to_console()
    settings = Config.load(config, flags)
    compiling.on_other_cores(["pipeline", *["air"] * settings.has_air], settings)
    service = serving.serve(settings, lambda _: compiling.the_rest_behind())
    loops.run(service, outside_broker=bool(settings.broker))
