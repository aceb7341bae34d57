"""What every instrument is, and a simulated one at its own address: a loopback port or a pseudo-terminal."""

import os
import select
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.link import Address

FRAMINGS = tuple(f"{bits}{parity}{stops}" for bits in "87" for parity in "NEO" for stops in "12")

# For a simulated instrument: the present value of each channel, or None while it does not measure.
Source = Callable[[], Mapping[str, float] | None]
# Takes the bytes that have arrived, and gives those to send back.
Responder = Callable[[bytes], bytes]
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_WAKE_S = 0.1
_CHUNK_BYTES = 4096


class Reading(NamedTuple):
    values: dict[str, float]  # by channel; one that cannot be used is left out
    faults: tuple[str, ...] = ()


class Instrument(ABC):
    usual_port: int

    def __init__(self, address: Address) -> None:
        self.address = address
        self.baud = int(address.number("baud", 50, 4_000_000))
        self.framing = address.choice("framing", FRAMINGS)
        self.timeout_s = address.number("timeout_s", 0.01, 60)
        if not address.is_serial:
            address.host_and_port(self.usual_port)

    @abstractmethod
    def readings(self) -> Generator[Reading, None, None]:
        """Connects, and polls once for each item asked for. An OSError means that the device is away."""

    @abstractmethod
    def responder(self, source: Source) -> Responder:
        """The device's side of one connection, for the simulated bench."""


@contextmanager
def serving(address: Address, usual_port: int, new_responder: Callable[[], Responder]) -> Iterator[None]:
    """Answers from a thread until the block ends."""
    stop = threading.Event()
    with ExitStack() as stack:
        if address.is_serial:
            terminal = stack.enter_context(_terminal(Path(address.place)))
            thread = threading.Thread(target=_serve_terminal, args=(terminal, new_responder(), stop))
        else:
            listener = stack.enter_context(_listener(*address.host_and_port(usual_port)))
            thread = threading.Thread(target=_serve_clients, args=(listener, new_responder, stop))
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield


def _listener(host: str, port: int) -> socket.socket:
    if host not in _LOOPBACK:
        raise DriverError(f"a simulated instrument listens on 127.0.0.1 only, not on {host}")
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise DriverError(f"cannot listen on {host}:{port}: {os.strerror(error.errno or 0)}") from error


@contextmanager
def _terminal(link: Path) -> Iterator[int]:
    if os.name != "posix" or link.is_relative_to("/dev") or os.path.lexists(link):
        raise DriverError(
            f"a simulated serial port needs Linux or macOS and a free name outside /dev, unlike {link}"
        )
    import tty

    with ExitStack() as stack:
        ours, theirs = os.openpty()
        stack.callback(os.close, ours)
        stack.callback(os.close, theirs)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        link.symlink_to(os.ttyname(theirs))
        stack.callback(link.unlink, missing_ok=True)
        yield ours


def _serve_terminal(terminal: int, respond: Responder, stop: threading.Event) -> None:
    while not stop.is_set():
        if select.select([terminal], [], [], _WAKE_S)[0]:
            with suppress(BlockingIOError):  # as on a wire, what nobody reads is lost
                os.write(terminal, respond(os.read(terminal, _CHUNK_BYTES)))


def _serve_clients(
    listener: socket.socket, new_responder: Callable[[], Responder], stop: threading.Event
) -> None:
    clients: dict[socket.socket, Responder] = {}
    while not stop.is_set():
        for ready in select.select([listener, *clients], [], [], _WAKE_S)[0]:
            if ready is listener:
                clients[listener.accept()[0]] = new_responder()
            elif not _answered(ready, clients[ready]):
                del clients[ready]
                ready.close()
    for client in clients:
        client.close()


def _answered(client: socket.socket, respond: Responder) -> bool:
    try:
        client.settimeout(1)
        data = client.recv(_CHUNK_BYTES)
        client.sendall(respond(data))
    except OSError:
        return False
    return bool(data)
