"""`streamsvc serve`."""

from pathlib import Path
from typing import Annotated

from streamsvc.cli import console, startup
from streamsvc.cli.options import ConfigFlags, option
from streamsvc.service.config import Config


def serve(
    flags: ConfigFlags, config: Annotated[Path | None, option("--config", "FILE", "Settings as TOML.")] = None
) -> None:
    import asyncio

    from streamsvc.cli import serving

    console.log_to_console()
    startup.prepare_kernels()
    asyncio.run(serving.serve(Config.load(config, flags)))
