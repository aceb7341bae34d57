"""Messages between a broker and the service, and the queue in which they wait."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from streamsvc.transport.topics import is_readings

MOST_WAITING = 200_000
MOST_WAITING_BYTES = 1 << 28
MOST_PER_BATCH = 20_000
MOST_BATCH_BYTES = 1 << 24


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    confirm: Callable[[], object] | None = None  # to be called in order, once the message is stored
    is_retained: bool = False  # the broker repeats it at each connection


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False
    qos: int = 0


class Link(Protocol):
    """The service's way to a broker, its own or another."""

    connected: bool
    reconnections: int  # counts as soon as the broker is lost

    async def publish(self, messages: Sequence[Outgoing]) -> None:
        """Waits for the broker if it is away."""


class Inbox:
    """Never refuses a message. When it is full, whoever fills it must stop reading until `room`."""

    def __init__(self) -> None:
        self.bytes = 0
        self.full = False
        self._messages: deque[Incoming] = deque()
        self._waiting_since = 0.0
        self._arrived = asyncio.Event()
        self._resumers: list[Callable[[], object]] = []

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def waited_s(self) -> float:
        """For how long the queue has not been empty."""
        return time.monotonic() - self._waiting_since if self._messages else 0.0

    def put(self, message: Incoming) -> None:
        if not self._messages:
            self._waiting_since = time.monotonic()
            self._arrived.set()
        self._messages.append(message)
        self.bytes += len(message.payload)
        self.full = self.bytes > MOST_WAITING_BYTES or len(self._messages) > MOST_WAITING

    def on_room(self, resume: Callable[[], object]) -> None:
        self._resumers.append(resume)

    def wake(self) -> None:
        self._arrived.set()

    async def gather(self, quiet_s: float, most_s: float) -> None:
        """Wait while messages keep coming, so that they share a commit."""
        count, until = -1, time.monotonic() + most_s
        while (
            count < len(self) < MOST_PER_BATCH and not self.full and (left_s := until - time.monotonic()) > 0
        ):
            count = len(self)
            await asyncio.sleep(min(quiet_s, left_s))

    async def wait(self, timeout_s: float) -> None:
        """For a message, the timeout or a `wake`."""
        if not self._messages:
            timer = asyncio.get_running_loop().call_later(timeout_s, self.wake)
            await self._arrived.wait()
            timer.cancel()

    async def take(self, timeout_s: float) -> list[Incoming]:
        """The oldest messages, or none after the timeout or a `wake`."""
        await self.wait(timeout_s)
        self._arrived.clear()
        batch: list[Incoming] = []
        rest_bytes = self.bytes - MOST_BATCH_BYTES
        while self._messages and len(batch) < MOST_PER_BATCH and self.bytes > rest_bytes:
            if batch and is_readings(self._messages[0].topic) and not is_readings(batch[-1].topic):
                break  # a reading may take its time from the samples before it
            batch.append(self._messages.popleft())
            self.bytes -= len(batch[-1].payload)
        self.full = self.bytes > MOST_WAITING_BYTES or len(self._messages) > MOST_WAITING
        while self._resumers and not self.full:
            self._resumers.pop(0)()
        return batch
