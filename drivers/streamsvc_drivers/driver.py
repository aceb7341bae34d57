"""What every driver is."""

import importlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from streamsvc_drivers.errors import DriverError

if TYPE_CHECKING:  # `--help` reads the options, and should not wait for Arrow
    from streamsvc_drivers.frame import Frame, VehicleType


def _option(default: Any, flag: str, unit: str, meaning: str) -> Any:
    """The command line and the manual are made from this."""
    return field(default=default, metadata={"flag": flag, "unit": unit, "meaning": meaning})


@dataclass(frozen=True)
class Options:
    """What the user can tell a driver. Each driver reads the options that concern it."""

    time_column: str | None = _option(None, "--time-column", "TITLE", "A table's time.")
    time_unit: str | None = _option(None, "--time-unit", "UNIT", "s, ms, us, ns, min or h.")
    date_order: str | None = _option(None, "--date-order", "ORDER", "dmy, mdy or ymd.")
    speed_column: str | None = _option(None, "--speed-column", "TITLE", "A table's speed.")
    speed_unit: str | None = _option(None, "--speed-unit", "UNIT", "m/s, km/h, mph, kn or ft/s.")
    columns: tuple[str, ...] = _option((), "--column", "NAME=TITLE", "Another column, as in engine_rpm=N.")
    decimal: str | None = _option(None, "--decimal", "MARK", "point or comma.")
    sheet: str | None = _option(None, "--sheet", "NAME", "Which sheet of a workbook.")
    sort: bool = _option(False, "--sort", "", "Sort a large table even if it seems to be in order.")
    replication: int | None = _option(None, "--replication", "N", "Which run of an Aimsun or Vissim file.")
    type_files: tuple[Path, ...] = _option((), "--types", "FILE", "A simulator's file with vehicle types.")
    dbc_files: tuple[Path, ...] = _option((), "--dbc", "FILE", "Signals of a CAN log.")
    can_channel: str | None = _option(None, "--can-channel", "NAME", "Which bus of a CAN log to read.")
    simulator_arguments: tuple[str, ...] = ()
    frame_rate_hz: float | None = _option(None, "--frame-rate", "HZ", "If a table counts its time in frames.")


class Report:
    """What a reader is told, and what it has to say. It is kept up to date while reading."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.notes: list[str] = []  # choices made for the user, and warnings
        self.skipped: Counter[str] = Counter()  # rows that are not vehicle samples, by reason
        self.progress: float | None = None  # from 0 to 1
        self.takes_bench = False  # whether a table may have engine speed and torque in place of a speed
        self.takes_codes = False  # whether a frame's text may be CODED, as a Parquet file has it

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_cut_off(self, source: str) -> None:
        self.note(f"{source} is cut off; what it holds was read")


def library(module: str, purpose: str, extra: str = "hardware") -> Any:
    """One that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DriverError(f"{purpose} needs the extra `{extra}`: pip install 'streamsvc[{extra}]'") from error


class Driver(Report, ABC):
    """One source of samples. It opens nothing until `frames` is iterated, and closes it when that ends."""

    live: ClassVar[bool] = False  # reading it twice does not give the same samples
    can_wait: ClassVar[bool] = False  # it is live, but loses nothing while nobody reads it, as a simulator

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(options)
        self.source = source
        self.name = Path(source).name.split(".")[0] or "samples"  # also the id of a vehicle that has none
        self.health: dict[str, str] = {}  # of each live device, as it changes: "ok", or what is wrong
        # Known by the time of the first frame:
        self.types: dict[str, VehicleType] = {}
        self.network: Path | None = None

    def files(self) -> list[Path]:
        """Those that decide the samples, if the source is a file."""
        return [Path(self.source)]

    @abstractmethod
    def frames(self) -> Generator["Frame", None, None]:
        """The samples in time order. Raises DriverError."""
