"""What the live drivers share."""

import time
from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Iterable
from contextlib import closing
from typing import ClassVar, TypeVar

from streamsvc_drivers.address import Address
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.frame import Frame
from streamsvc_drivers.link import Link, connect, reconnecting
from streamsvc_drivers.onboard.engine import DerivedSignals
from streamsvc_drivers.onboard.rows import frame_of, labelled
from streamsvc_drivers.onboard.sampler import Reading, Row, Sampler

SILENCE_S = 5.0  # after which a device counts as away
Batches = Generator[list[Reading], None, None]
T = TypeVar("T")


class Device(Driver):
    live = True
    SETTINGS: ClassVar[dict[str, str]] = {}

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self.address = Address(source, self.SETTINGS)
        self.name = self.address.scheme
        self._labels: dict[str, str] = {}

    def frames(self) -> Generator[Frame, None, None]:
        return reconnecting(self._session, self.health, self.address.label)

    @abstractmethod
    def _rows(self) -> Generator[list[Row], None, None]:
        """One connection's new rows, or none, at least once a second."""

    def _session(self) -> Generator[Frame, None, None]:
        quiet_until = 0.0
        with closing(self._rows()) as batches:
            for rows in batches:
                if rows or time.monotonic() > quiet_until:
                    yield labelled(frame_of(rows), self._labels)
                    quiet_until = time.monotonic() + 1


class VehicleBus(Device):
    """A device that reads the vehicle's own sensors. They have no clock, so this computer's is used."""

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self._engine = DerivedSignals(self.notes)

    @abstractmethod
    def _readings(self) -> Batches:
        """One connection's new readings, or none, at least once a second."""

    def _rows(self) -> Generator[list[Row], None, None]:
        sampler = Sampler()
        try:
            with closing(self._readings()) as batches:
                for readings in batches:
                    yield list(map(self._engine.complete, sampler.push(time.time(), readings)))
        except OSError:
            yield list(map(self._engine.complete, sampler.rest()))
            raise


class Port:
    """A serial port or TCP address. A serial port's baud rate is found by trying the usual ones."""

    def __init__(self, address: Address, tcp_port: int | None, usual_bauds: Iterable[int]) -> None:
        self._address, self._tcp_port = address, tcp_port
        is_given = address.settings.get("baud", "auto") != "auto"
        self._bauds = deque([int(address.number("baud", 300, 4_000_000))] if is_given else usual_bauds)
        self.understood = True  # the driver sets it once the device has made sense on this connection
        if not address.is_serial:
            address.host_and_port(tcp_port)

    def connect(self) -> Link:
        if not self.understood:
            self._bauds.rotate(-1)
        self.understood = True  # a port that is not there says nothing about the rate
        link = connect(self._address, self._tcp_port, self._bauds[0])
        self.understood = False
        return link

    def silence(self, what: str) -> str:
        return f"{what} at {self._bauds[0]} baud" if self._address.is_serial else what


def until_silent(batches: Iterable[list[T]], complaint: str) -> Generator[list[T], None, None]:
    """Raises TimeoutError when the batches have been empty for SILENCE_S."""
    deadline = time.monotonic() + SILENCE_S
    for batch in batches:
        if not batch and time.monotonic() > deadline:
            raise TimeoutError(complaint)
        yield batch
        if batch:
            deadline = time.monotonic() + SILENCE_S
