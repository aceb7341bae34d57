"""Samples that a program already holds."""

from collections.abc import Generator
from typing import Any

from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.files.ordering import never_fall, sorted_by_time
from streamsvc_drivers.frame import Frame, numbers, sliced, to_frame


class InMemory(Driver):
    def __init__(self, columns: Any) -> None:
        super().__init__("vehicle", Options())
        self._frame = to_frame(columns)

    def frames(self) -> Generator[Frame, None, None]:
        if never_fall([numbers(self._frame, "time_s")]):
            yield from sliced(self._frame)
        else:
            yield from sorted_by_time([self._frame])
