"""ASAM MDF files, with measured channels or with a CAN bus's raw frames."""

import gc
import heapq
import io
import logging
import sys
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout, suppress
from functools import partial
from pathlib import Path

import numpy as np

from streamsvc_drivers.columns import Conversion
from streamsvc_drivers.driver import library
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.candidates import signal_meanings, speed_hint
from streamsvc_drivers.frame import FRAME_ROWS, Floats, Frame, from_numpy, sliced, to_frame
from streamsvc_drivers.onboard.can_frames import CanFrame
from streamsvc_drivers.onboard.logs import CanLog, plain_copy
from streamsvc_drivers.onboard.sampler import LONGEST_GAP_S
from streamsvc_drivers.units import convert

_BUS = "CAN_DataFrame"
_SPEED = "speed_m_s"


class Mdf(CanLog):
    def frames(self) -> Generator[Frame, None, None]:
        asammdf = library("asammdf", f"reading {self.source}")
        with _readable(Path(self.source)) as path, _quietly():
            try:
                with asammdf.MDF(path) as self._file:
                    frames = list(self._frames())
            except DriverError:
                raise
            except Exception as error:  # asammdf lets every kind through
                frames, cause = None, str(error)[:200]
        if frames is None:
            raise DriverError(f"{self.source} is cut off or damaged: {cause}")
        yield from frames

    def _frames(self) -> Iterator[Frame]:
        places = self._channel_places()
        units = {name: self._file.get_channel_unit(name, *place) for name, place in places.items()}
        has_bus = bool(self._bus_groups())
        meanings = {} if has_bus and self.options.dbc_files else signal_meanings(units, self)
        if any(meaning.column == _SPEED for meaning in meanings.values()):
            return sliced(self._measured(meanings, places))
        if not has_bus:
            raise DriverError(f"{self.source} has no channel known as a speed. {speed_hint(units)}")
        return super().frames()

    def _channel_places(self) -> dict[str, tuple[int, int]]:
        """Group and index. A name can stand in several groups; the longest of them counts."""
        places: dict[str, tuple[int, int]] = {}
        lengths = [group.channel_group.cycles_nr for group in self._file.groups]
        for name, found in self._file.channels_db.items():
            if lengths[(place := max(found, key=lambda place: lengths[place[0]]))[0]]:
                places[name] = place
        return places

    def _measured(self, meanings: dict[str, Conversion], places: dict[str, tuple[int, int]]) -> Frame:
        """A sample at each of the speed's own times."""
        channels: dict[str, tuple[Floats, Floats]] = {}
        for name, (column, unit, to) in meanings.items():
            if column in channels:
                continue
            signal = self._file.get(name, *places[name], raw=True).physical(
                ignore_value2text_conversions=True
            )
            if signal.samples.ndim == 1 and signal.samples.dtype.kind in "iuf" and len(signal):
                order = np.argsort(signal.timestamps, kind="stable")
                channels[column] = (
                    signal.timestamps[order],
                    convert(signal.samples[order].astype(float), unit, to),
                )
                self.notes.append(f"the channel '{name}' is read as {column}")
        if _SPEED not in channels:
            raise DriverError(f"{self.source}: the speed channel holds no valid numbers")
        times_s, speeds = channels.pop(_SPEED)
        columns = {column: _at(times_s, *channel) for column, channel in channels.items()}
        columns |= {"time_s": times_s + self._start_s, _SPEED: speeds}
        return to_frame({column: from_numpy(values) for column, values in columns.items()})

    @property
    def _start_s(self) -> float:
        return self._file.header.start_time.timestamp()

    def _bus_groups(self) -> list[tuple[int, int]]:
        places = self._file.channels_db.get(_BUS, ())
        return [place for place in places if self._file.groups[place[0]].channel_group.cycles_nr]

    def _can_frames(self) -> Iterator[CanFrame]:
        return heapq.merge(*(self._frames_of(*place) for place in self._bus_groups()))

    def _frames_of(self, group: int, index: int) -> Iterator[CanFrame]:
        total = self._file.groups[group].channel_group.cycles_nr
        for start in range(0, total, FRAME_ROWS):
            read = partial(self._file.get, _BUS, group, index, raw=True, record_offset=start)
            try:
                part = read(record_count=FRAME_ROWS)
            except ValueError:  # a logger that loses power may leave its last frame without data
                part = read(record_count=total - start - 1)
                self.note_cut_off(self.source)
            identifiers = part[f"{_BUS}.ID"].astype(np.uint32)
            extended = identifiers > 0x7FF  # some loggers keep the flag in the identifier's top bit
            if f"{_BUS}.IDE" in part.samples.dtype.names:
                extended |= part[f"{_BUS}.IDE"] > 0
            sizes = part[f"{_BUS}.DataLength"].tolist()
            data = (bytes(row[:size]) for row, size in zip(part[f"{_BUS}.DataBytes"], sizes, strict=True))
            times_s = (part.timestamps + self._start_s).tolist()
            yield from map(CanFrame, times_s, (identifiers & 0x1FFFFFFF).tolist(), extended.tolist(), data)


def _readable(path: Path) -> AbstractContextManager[Path]:
    with suppress(OSError), path.open("rb") as file:
        if file.read(8) in (b"MDF     ", b"UnFinMF "):
            return nullcontext(path)
    return plain_copy(path, ".mf4", is_text=False)


@contextmanager
def _quietly() -> Iterator[None]:
    """On a damaged file, asammdf prints tracebacks: to its log, to standard output and from a finaliser."""
    logging.getLogger("asammdf").setLevel(logging.CRITICAL)
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        gc.collect()
        sys.unraisablehook = hook


def _at(wanted_s: Floats, times_s: Floats, values: Floats) -> Floats:
    """Interpolated, but neither beyond the channel's ends nor across a gap in it."""
    after = np.searchsorted(times_s, wanted_s).clip(max=len(times_s) - 1)
    steps_s = np.diff(times_s, prepend=times_s[0])
    in_gap = (steps_s[after] > max(LONGEST_GAP_S, 2.5 * np.median(steps_s))) & (times_s[after] != wanted_s)
    return np.where(in_gap, np.nan, np.interp(wanted_s, times_s, values, np.nan, np.nan))
