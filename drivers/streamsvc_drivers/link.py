"""A device's address, bytes to and from it on a serial port or TCP, and trying again while it is away.

An OSError means that the device is away, and is retried. A DriverError is the user's to put right.
"""

import errno
import math
import re
import socket
import time
from abc import abstractmethod
from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import AbstractContextManager, closing
from urllib.parse import parse_qsl, unquote

import serial

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import NO_SAMPLES, Frame

LONGEST_MESSAGE = 1 << 16  # bytes; the start of a longer one is dropped
CONNECT_S = 3.0
PAUSES_S = (0.25, 0.5, 1, 2, 4, 5)  # before each new attempt; the last repeats
_SERIAL_POLL_S = 0.05
_HOST_AND_PORT = re.compile(r"(?:\[([\w:.%]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?))(?::(\d{1,5}))?/?")
_PLAIN_CAUSES: dict[int | None, str] = {
    errno.ENOENT: "there is no such port; is the device plugged in?",
    errno.EACCES: "this user may not open the port; on Linux, join the group dialout",
    errno.EAGAIN: "another program has the port",
}


class Address:
    """`SCHEME://HOST:PORT` or `SCHEME:///dev/PORT`, then `?setting=value&...`."""

    def __init__(self, source: str, defaults: Mapping[str, str]) -> None:
        """`defaults` names every setting that the driver has."""
        self.label, _, query = source.partition("?")
        self.scheme, _, place = self.label.partition("://")
        self.place = unquote(place)
        given = dict(parse_qsl(query, keep_blank_values=True))
        if unknown := sorted(given.keys() - defaults.keys()):
            known = ", ".join(defaults) or "none"
            raise DriverError(f"{self.label} has no setting '{unknown[0]}'; it has {known}")
        self.settings = {**defaults, **given}

    @property
    def is_serial(self) -> bool:
        return bool(re.fullmatch(r"/.+|COM\d+", self.place, re.IGNORECASE))

    def host_and_port(self, usual_port: int | None = None) -> tuple[str, int]:
        match = _HOST_AND_PORT.fullmatch(self.place)
        port = int(match[3]) if match and match[3] else usual_port
        if not match or not port or port > 65535:
            raise DriverError(f"{self.label} is not an address such as {self.scheme}://HOST:PORT")
        return match[1] or match[2], port

    def number(self, setting: str, lowest: float, highest: float) -> float:
        try:
            value = float(self.settings[setting])
        except ValueError:
            value = math.nan
        if not lowest <= value <= highest:
            raise self._refusal(setting, f"a number from {lowest:.10g} to {highest:.10g}")
        return value

    def choice(self, setting: str, choices: Collection[str]) -> str:
        """In any case, returned as `choices` spells it."""
        for choice in choices:
            if choice.lower() == self.settings[setting].lower():
                return choice
        raise self._refusal(setting, f"one of {', '.join(choices)}")

    def _refusal(self, setting: str, expected: str) -> DriverError:
        return DriverError(f"{self.label}: {setting} must be {expected}, not '{self.settings[setting]}'")


class Link(AbstractContextManager["Link"]):
    """An open connection, and a context manager that closes it."""

    def __init__(self) -> None:
        self._unread = b""

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _receive(self, timeout_s: float) -> bytes:
        """What has arrived, or nothing once the time is up."""

    def read_until(self, end: bytes, timeout_s: float) -> bytes | None:
        """The next message, without its `end`. None if it is not whole in time; a later call goes on."""
        deadline = time.monotonic() + timeout_s
        while end not in self._unread:
            left_s = deadline - time.monotonic()
            if left_s <= 0:
                return None
            self._unread = self._unread[-LONGEST_MESSAGE:] + self._receive(left_s)
        message, _, self._unread = self._unread.partition(end)
        return message

    @property
    def is_amid_a_message(self) -> bool:
        return bool(self._unread)

    def discard(self) -> None:
        """Drop what has arrived, so that a late reply is not taken for the next one."""
        self._unread = b""
        self._receive(0)

    def __exit__(self, *_: object) -> None:
        self.close()


class TcpLink(Link):
    def __init__(self, host: str, port: int) -> None:
        super().__init__()
        self._socket = socket.create_connection((host, port), CONNECT_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes) -> None:
        self._socket.settimeout(CONNECT_S)
        self._socket.sendall(data)

    def close(self) -> None:
        self._socket.close()

    def _receive(self, timeout_s: float) -> bytes:
        self._socket.settimeout(timeout_s)
        try:
            data = self._socket.recv(LONGEST_MESSAGE)
        except (TimeoutError, BlockingIOError):
            return b""
        if not data:
            raise ConnectionError("the device closed the connection")
        return data


class SerialLink(Link):
    def __init__(self, port: str, baud: int, framing: str = "8N1") -> None:
        super().__init__()
        bits, parity, stops = int(framing[0]), framing[1], int(framing[2])
        try:
            self._port = serial.Serial(
                port, baud, bits, parity, stops, _SERIAL_POLL_S, write_timeout=CONNECT_S, exclusive=True
            )
        except OSError as error:
            raise OSError(_PLAIN_CAUSES.get(error.errno) or error.strerror or str(error)) from error
        except Exception as error:  # pyserial lets the platform's own errors through
            raise OSError(f"the port does not take {baud} baud, {framing}: {error}") from error

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def close(self) -> None:
        self._port.close()

    def _receive(self, timeout_s: float) -> bytes:
        deadline = time.monotonic() + timeout_s
        data = b""
        while not data and time.monotonic() < deadline:
            data = self._port.read(1)
        return data + self._port.read(self._port.in_waiting)


def connect(address: Address, usual_port: int | None, baud: int, framing: str = "8N1") -> Link:
    if address.is_serial:
        return SerialLink(address.place, baud, framing)
    return TcpLink(*address.host_and_port(usual_port))


def reconnecting(
    session: Callable[[], Generator[Frame, None, None]], health: dict[str, str], device: str
) -> Generator[Frame, None, None]:
    """The frames of one session after another, for ever. A session connects, then yields frames.

    Samples set the device's health to "ok", and an OSError to its cause. While the device is away,
    an empty frame comes at least once a second, so that the caller can report it, or stop.
    """
    health[device] = "connecting"
    failures = 0
    while True:
        try:
            with closing(session()) as frames:
                for frame in frames:
                    if len(frame):
                        health[device], failures = "ok", 0
                    yield frame
        except OSError as error:
            health[device] = error.strerror or str(error) or type(error).__name__
        resume = time.monotonic() + PAUSES_S[min(failures, len(PAUSES_S) - 1)]
        failures += 1
        yield NO_SAMPLES
        while (left_s := resume - time.monotonic()) > 0:
            time.sleep(min(left_s, 1))
            yield NO_SAMPLES
