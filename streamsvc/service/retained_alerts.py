"""Bringing a broker's retained alerts in line with the store, since either may have been away."""

from collections.abc import Sequence

from streamsvc.service.alerts import carried_over, cleared, message_of
from streamsvc.service.config import Threshold
from streamsvc.store.reader import StoredRun
from streamsvc.store.writer import Writer
from streamsvc.transport.messages import Outgoing

MOST_REPEATED = 20_000  # active alerts; the runs that changed last come first


class RetainedAlerts:
    def __init__(self, store: Writer, thresholds: Sequence[Threshold]) -> None:
        self.is_due = True  # at the start, and when the broker is back
        self._store, self._thresholds = store, thresholds
        self._waiting: list[Outgoing] = []
        self._told: list[str] = []  # runs whose cleared alerts were handed out

    def withdraw(self, run: StoredRun) -> None:
        """Of a run that was deleted."""
        alerts = [*run.status.judging.cleared, *map(cleared, run.status.alerts)]
        self._waiting += [message_of(run.name, alert) for alert in alerts]

    def prepare(self) -> None:
        """Before each step, and so before any run is in memory. It may be repeated after an sqlite3.Error."""
        if self._told and not self._waiting:
            self._forget_cleared()
        if self.is_due:
            with self._store.transaction():
                runs = sorted(self._store.runs(), key=lambda run: -run.status.updated_at)
                for run in runs:
                    self._follow_thresholds(run)
            active = [(run.name, alert) for run in runs for alert in run.status.alerts]
            over = [(run.name, alert) for run in runs for alert in run.status.judging.cleared]
            self._waiting += [message_of(*each) for each in over + active[:MOST_REPEATED]]
            self._told, self.is_due = list(dict(over)), False

    def take(self) -> list[Outgoing]:
        """After the step. They go before its own messages, and are published before the next."""
        messages, self._waiting = self._waiting, []
        return messages

    def _follow_thresholds(self, run: StoredRun) -> None:
        status = run.status
        alerts = [carried_over(alert, self._thresholds, status.span) for alert in status.alerts]
        if alerts != status.alerts:
            status.alerts = [alert for alert in alerts if alert.state == "raised"]
            status.judging.cleared += [alert for alert in alerts if alert.state == "cleared"]
            self._store.set_status(run.id, status)

    def _forget_cleared(self) -> None:
        with self._store.transaction():
            for run in filter(None, map(self._store.find, self._told)):
                run.status.judging.cleared = []
                self._store.set_status(run.id, run.status)
        self._told = []
