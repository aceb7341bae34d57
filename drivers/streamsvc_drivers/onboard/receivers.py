"""Live satellite receivers: NMEA 0183 on a serial port or TCP, and gpsd."""

import time
from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Iterator

from streamsvc_drivers.driver import Options
from streamsvc_drivers.link import Link
from streamsvc_drivers.onboard.device import Device, Port, until_silent
from streamsvc_drivers.onboard.gnss import DAY_S, GPSD_WATCH, Fixes, Report, gpsd_reports, nmea_reports
from streamsvc_drivers.onboard.sampler import LONGEST_GAP_S, Row

BAUDS = (9600, 4800, 38400, 115200, 57600, 19200)
WEEK_ROLLOVER_S = 1024 * 7 * DAY_S  # GPS counts weeks in ten bits, and old receivers guess the rest wrongly


class Receiver(Device):
    """Samples carry the receiver's own time."""

    TCP_PORT: int
    GREETING = b""
    SILENCE: str

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self._port = Port(self.address, self.TCP_PORT, BAUDS)
        self._lags_s: deque[float] = deque(maxlen=10)

    @property
    def lag_s(self) -> float:
        """How far this computer's clock is ahead of the receiver's, judged by the promptest recent fix."""
        return min(self._lags_s, default=0.0)

    @abstractmethod
    def _parse(self, line: bytes) -> Iterator[Report]: ...

    def _rows(self) -> Generator[list[Row], None, None]:
        fixes, begun_s, fixed_s = Fixes(time.time(), self.skipped), time.time(), time.monotonic()
        try:
            with self._port.connect() as link:
                for reports in until_silent(self._reports(link), self._port.silence(self.SILENCE)):
                    rows = []
                    for report in reports:
                        self._port.understood, is_new = True, fixes.begins_another(report)
                        rows += self._on_the_clock(fixes.add(report), begun_s)
                        begun_s = time.time() if is_new else begun_s
                    if time.time() - begun_s > LONGEST_GAP_S:
                        rows += self._on_the_clock(fixes.rest(), begun_s)
                    if rows:
                        fixed_s = time.monotonic()
                    elif reports and time.monotonic() - fixed_s > LONGEST_GAP_S:
                        self.health[self.address.label] = "no fix"
                    yield rows
        except OSError:
            yield self._on_the_clock(fixes.rest(), begun_s)
            raise

    def _reports(self, link: Link) -> Iterator[list[Report]]:
        if self.GREETING:
            link.write(self.GREETING)
        while True:
            yield list(self._parse(link.read_until(b"\n", 0.5) or b""))

    def _on_the_clock(self, rows: list[Row], arrived_s: float) -> list[Row]:
        for row in rows:
            rollovers_s = round((arrived_s - row["time_s"]) / WEEK_ROLLOVER_S) * WEEK_ROLLOVER_S
            if abs(row["time_s"] + rollovers_s - arrived_s) < DAY_S:
                row["time_s"] += rollovers_s
            self._lags_s.append(arrived_s - row["time_s"])
        return rows


class NmeaReceiver(Receiver):
    SETTINGS = {"baud": "auto"}
    TCP_PORT = 10110
    SILENCE = "no NMEA sentences come"

    def _parse(self, line: bytes) -> Iterator[Report]:
        return nmea_reports(line, self.skipped)


class Gpsd(Receiver):
    TCP_PORT = 2947
    GREETING = GPSD_WATCH
    SILENCE = "gpsd reports no receiver"

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self.address.host_and_port(self.TCP_PORT)  # gpsd is never a serial port

    def _parse(self, line: bytes) -> Iterator[Report]:
        return gpsd_reports(line, self.skipped)
