"""Logs of receivers and of CAN buses."""

import re
import tempfile
from abc import abstractmethod
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path

from streamsvc_drivers.columns import COLUMNS
from streamsvc_drivers.driver import Driver, library
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.candidates import speed_hint
from streamsvc_drivers.files.opening import head_of, opened, utf8_chunks
from streamsvc_drivers.frame import Frame
from streamsvc_drivers.onboard import CAN_LOG_FORMATS
from streamsvc_drivers.onboard.can_frames import CanFrame, Decoder
from streamsvc_drivers.onboard.derived_signals import DerivedSignals
from streamsvc_drivers.onboard.gnss import Fixes, nmea_reports
from streamsvc_drivers.onboard.sampler import Row, Sampler, labelled, log_frames

CHUNK_BYTES = 1 << 20
LONGEST_LINE = 1 << 12
# As candump writes with -l or -L, and with -ta or -tz.
_CANDUMP = re.compile(
    rb"\s*\((\d{1,11}(?:\.\d+)?)\)\s+\S+\s+(?:[RT]X [B-] [E-]\s+)?([0-9A-F]{3}|[0-9A-F]{8})"
    rb"(?:#R\d?|#(?:#[0-9A-F])?((?:[0-9A-F]{2})*)|\s+\[\d\d?\] ?((?: [0-9A-F]{2})*))(?:_[0-9A-F])?(?!\S)",
    re.IGNORECASE,
)
_ERROR_FRAME = 1 << 29


def lines_of(driver: Driver) -> Iterator[bytes]:
    rest = b""
    with opened(Path(driver.source)) as file:
        for chunk in utf8_chunks(file, CHUNK_BYTES):
            *lines, rest = re.split(rb"[\r\n]+", rest[-LONGEST_LINE:] + chunk)
            yield from lines
            driver.progress = file.progress
        if file.cut_off:
            driver.note_cut_off(driver.source)
    yield rest


@contextmanager
def plain_copy(path: Path, suffix: str, is_text: bool) -> Iterator[Path]:
    """Unpacked, as UTF-8 and under its format's usual name, which is how libraries want a file."""
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, f"log{suffix}")
        with opened(path) as file, plain.open("wb") as copy:
            copy.writelines(
                utf8_chunks(file, CHUNK_BYTES) if is_text else iter(partial(file.read, CHUNK_BYTES), b"")
            )
        yield plain


class NmeaLog(Driver):
    def frames(self) -> Generator[Frame, None, None]:
        yield from log_frames(self._rows(), self)

    def _rows(self) -> Iterator[Row]:
        fixes, count = Fixes(self._start_s(), self.skipped), 0
        for line in lines_of(self):
            for report in nmea_reports(line, self.skipped):
                rows = fixes.add(report)
                count += len(rows)
                yield from rows
        yield from (rows := fixes.rest())
        if not count and not rows:
            causes = "".join(f"; {why}: {number}" for why, number in self.skipped.items())
            raise DriverError(f"{self.source} has no fix in RMC or GGA sentences with a checksum{causes}")

    def _start_s(self) -> float:
        """A log may begin with sentences that have no date, or have none at all."""
        early = nmea_reports(head_of(Path(self.source)).encode(), Counter())
        times = [(report.midnight_s, report.time_of_day_s or 0.0) for report in early if report.values]
        dated = (midnight_s + time_s for midnight_s, time_s in times if midnight_s is not None)
        return next(chain(dated, (time_s for _, time_s in times if time_s)), 0.0)


class CanLog(Driver):
    """J1939, OBD-II answers and the signals of DBC files."""

    def frames(self) -> Generator[Frame, None, None]:
        decoder = Decoder(self)
        frames = list(log_frames(map(DerivedSignals(self.notes).complete, self._rows(decoder)), self))
        if not frames:
            hint = speed_hint(decoder.dbc.units) if decoder.dbc else "Describe the bus with --dbc FILE"
            raise DriverError(f"{self.source} has no vehicle speed over a second or more. {hint}")
        yield from (labelled(frame, decoder.labels) for frame in frames)

    def _rows(self, decoder: Decoder) -> Iterator[Row]:
        sampler = Sampler()
        for frame in self._can_frames():
            if COLUMNS["time_s"].is_plausible(frame.time_s) and (readings := decoder.readings(frame)):
                yield from sampler.push(frame.time_s, readings)
        yield from sampler.rest()

    @abstractmethod
    def _can_frames(self) -> Iterator[CanFrame]: ...


class Candump(CanLog):
    def _can_frames(self) -> Iterator[CanFrame]:
        for line in lines_of(self):
            if match := _CANDUMP.match(line[:LONGEST_LINE]):
                time, identifier, packed, spaced = match.groups(b"")
                if (number := int(identifier, 16)) < _ERROR_FRAME:
                    yield CanFrame(
                        float(time), number, len(identifier) > 3, bytes.fromhex((packed + spaced).decode())
                    )
            elif line.strip():
                self.skipped["not a CAN frame"] += 1


class ToolLog(CanLog):
    """The formats of Vector's and PEAK's tools and of python-can, which reads them."""

    def _can_frames(self) -> Iterator[CanFrame]:
        can, path = library("can", f"reading {self.source}"), Path(self.source)
        head = head_of(path)
        suffix = next((each for each, pattern in CAN_LOG_FORMATS.items() if re.search(pattern, head)), "")
        with plain_copy(path, suffix, is_text=suffix not in (".blf", ".db")) as plain:
            count = 0
            try:
                with can.LogReader(plain) as messages:
                    for message in messages:
                        count += 1
                        yield CanFrame.of(message)
            except Exception as error:  # its readers let every kind through
                if not count:
                    raise DriverError(f"cannot read {self.source}: {error!r}") from error
                self.notes.append(
                    f"{self.source} is cut off or damaged after {count:,} frames, which are read"
                )
