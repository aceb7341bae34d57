"""The client for Python programs, such as a TraCI, Vissim COM or Aimsun API script."""

from __future__ import annotations

from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Self

from streamsvc.api.boundary import public, warn, warn_of
from streamsvc.client.sender import FORGOTTEN, Sender, packed_network
from streamsvc.errors import SourceError, StreamsvcError, TrustWarning
from streamsvc.pipeline.diagnostics import Diagnostics
from streamsvc.transport.address import DEFAULT_URL
from streamsvc_drivers.frame import complete_until, to_frame

if TYPE_CHECKING:  # they load the models or the kernels, of which a sender has no need
    from streamsvc.api.keywords import FilePath, TableLike
    from streamsvc_drivers.simulators.sumo_traci import TraciSteps


class Publisher:
    """Sends samples to a running service, each exactly once.

    Use it in a `with` block, whose end closes the source. Failures raise a `StreamsvcError`.

    Parameters
    ----------
    broker
        The service's MQTT address.
    run
        The name of the run that the samples belong to.
    source
        This sender's name. Give each of a run its own.
    network
        A network file for the run, used unless the service has its own.
    sumo
        A SUMO that you control: `traci`, `libsumo`, or a connection from `traci.getConnection`. `send()` then
        reads its vehicles, and the service gets the scenario's vehicle types and network.

    References
    ----------
    docs/methods/delivery.md

    Examples
    --------
    With `streamsvc serve` running:

    >>> import streamsvc
    >>> with streamsvc.Publisher("mqtt://127.0.0.1:1883", run="monday") as publisher:
    ...     for time_s in range(60):
    ...         publisher.send(time_s=time_s, vehicle=["a", "b"], speed_m_s=[8.0, 12.5], segment="high")
    """

    @public()
    def __init__(
        self,
        broker: str = DEFAULT_URL,
        *,
        run: str,
        source: str = "python",
        network: FilePath | None = None,
        sumo: object = None,
    ) -> None:
        self._sumo: TraciSteps | None = None
        if sumo is not None:
            from streamsvc_drivers.simulators import sumo_traci

            self._sumo = sumo_traci.TraciSteps(sumo)
        self._sumo_time_s: float | None = None
        packed = packed_network(Path(network) if network else None)
        self._sender = Sender(broker, run, source)
        self._sender.network, self._sender.carries_on = packed, True
        self._times_forgotten = 0
        self._said: list[str] = []

    @public()
    def send(
        self, samples: TableLike | None = None, /, *, until_s: float | None = None, **columns: object
    ) -> None:
        """Send samples, in time order from call to call. Waits while the service is behind or away.

        With `sumo`, give no samples, and call it after every `simulationStep`.

        Parameters
        ----------
        samples
            A data frame, an Arrow table or a mapping with the columns of docs/reference/columns.md.
        until_s
            The time of the next step, in s. With it, a window closes a step sooner.
        **columns
            Instead of a table: its columns by name, each an array or one value for all rows.
        """
        notes: list[str] = []
        if self._sumo:
            if samples is not None or columns:
                raise SourceError("a Publisher with sumo= reads the samples itself; call send() without them")
            samples = self._read(self._sumo, notes)
        frame = to_frame(columns if samples is None else samples, notes)
        for note in notes:
            if note not in self._said:
                self._said.append(note)
                warn([note])
        self._sender.send(frame if until_s is None else complete_until(frame, until_s))
        self._warn_if_forgotten()

    @public()
    def close(self) -> None:
        """Close the source, and wait until the service has stored everything.

        The end of a `with` block does this. Samples that did not count, or were repaired, are warned of.

        Examples
        --------
        >>> import streamsvc
        >>> publisher = streamsvc.Publisher("mqtt://127.0.0.1:1883", run="tuesday")
        >>> publisher.send({"time_s": [0, 1, 2], "speed_m_s": [0, 1.5, 3]})
        >>> publisher.close()
        """
        try:
            self._sender.finish()
        finally:
            self._sender.disconnect()
        self._warn_if_forgotten()
        if self._sender.receipt.diagnostics:
            found = Diagnostics.of(self._sender.receipt.diagnostics)
            warn_of(found, found.warnings())

    def _read(self, sumo: TraciSteps, notes: list[str]) -> dict[str, object]:
        step, scenario, sender = sumo.read(), sumo.scenario, self._sender
        if self._sumo_time_s is None:
            if not sender.network and scenario.net_file:
                sender.network, sender.needs_network = packed_network(Path(scenario.net_file)), False
        else:
            notes += scenario.notes_on_pause(step["time_s"] - self._sumo_time_s)
        self._sumo_time_s, sender.types = step["time_s"], scenario.types
        notes += scenario.notes
        return step

    def _warn_if_forgotten(self) -> None:
        if self._times_forgotten < self._sender.times_forgotten:
            self._times_forgotten += 1
            warn([FORGOTTEN], TrustWarning)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, StreamsvcError | KeyboardInterrupt):  # waiting for the service is no use
            self._sender.disconnect()
        else:
            self.close()
