"""Standard input and other pipes, which can be read only once."""

import shutil
import sys
import tempfile
from collections.abc import Generator
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import IO

from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Frame
from streamsvc_drivers.registry import open_driver


class Piped(Driver):
    """Copies the input to a temporary file, which the driver for its content then reads."""

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self.name = "stdin" if source == "-" else self.name
        self._shown = "standard input" if source == "-" else source

    def frames(self) -> Generator[Frame, None, None]:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self.name)
            try:
                with self._opened() as pipe, copy.open("wb") as file:
                    shutil.copyfileobj(pipe, file)
                yield from self._read(copy)
            except (DriverError, OSError) as error:
                raise DriverError(str(error).replace(str(copy), self._shown)) from error

    def _opened(self) -> AbstractContextManager[IO[bytes]]:
        return nullcontext(sys.stdin.buffer) if self.source == "-" else Path(self.source).open("rb")

    def _read(self, copy: Path) -> Generator[Frame, None, None]:
        driver = open_driver(str(copy), self.options)
        driver.skipped, driver.takes_codes = self.skipped, self.takes_codes
        with closing(driver.frames()) as frames:
            for frame in frames:
                self.types, self.network, self.progress = driver.types, driver.network, driver.progress
                yield frame
        self.notes += [text.replace(str(copy), self._shown) for text in driver.notes]
