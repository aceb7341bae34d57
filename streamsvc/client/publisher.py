"""The client for Python programs, such as a TraCI, Vissim COM or Aimsun API script."""

import warnings
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from streamsvc.client.sender import FORGOTTEN, Sender, packed_network
from streamsvc.errors import StreamsvcError
from streamsvc.transport.address import DEFAULT_URL
from streamsvc_drivers.frame import complete_until, to_frame


class Publisher:
    """Sends samples to a running service, each exactly once.

    Use it in a `with` block, whose end closes the source. `network` is a network file for the run,
    used unless the service has its own. Failures raise ValueError.
    """

    def __init__(
        self,
        broker: str = DEFAULT_URL,
        *,
        run: str,
        source: str = "python",
        network: str | Path | None = None,
    ) -> None:
        packed = packed_network(Path(network) if network else None)
        self._sender = Sender(broker, run, source)
        self._sender.network, self._sender.carries_on = packed, True
        self._times_forgotten = 0
        self._said: list[str] = []

    def send(self, samples: Any = None, /, *, until_s: float | None = None, **columns: Any) -> None:
        """Send a table, or columns by name, each an array or one value for all rows.

        `until_s` is the time of the next step. With it, a window closes a step sooner.
        Waits while the service is behind or away.
        """
        notes: list[str] = []
        frame = to_frame(columns if samples is None else samples, notes)
        for note in notes:
            if note not in self._said:
                self._said.append(note)
                warnings.warn(note, stacklevel=2)
        self._sender.send(frame if until_s is None else complete_until(frame, until_s))
        self._warn_if_forgotten()

    def close(self) -> None:
        """Close the source, and wait until the service has stored everything.

        Samples that did not count, or were repaired, are reported as warnings.
        """
        try:
            self._sender.finish()
        finally:
            self._sender.disconnect()
        self._warn_if_forgotten()
        for note in self._sender.warnings():
            warnings.warn(note, stacklevel=2)

    def _warn_if_forgotten(self) -> None:
        if self._times_forgotten < self._sender.times_forgotten:
            self._times_forgotten += 1
            warnings.warn(FORGOTTEN, stacklevel=3)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, StreamsvcError | KeyboardInterrupt):  # waiting for the service is no use
            self._sender.disconnect()
        else:
            self.close()
