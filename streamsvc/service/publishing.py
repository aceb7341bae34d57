"""A run's windows as MQTT messages."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.results.windows import finite
from streamsvc.service.air.intake import adopt_early_readings, has_begun
from streamsvc.service.air.publishing import AirPublisher
from streamsvc.service.air.readings import KINDS
from streamsvc.service.air.setup import stored_setup
from streamsvc.service.alerts import Alerts, message_of
from streamsvc.service.config import Config
from streamsvc.service.outbox import NO_ROWS, QUIET, DueWindows, joined, with_news
from streamsvc.service.recent_panes import RecentPanes
from streamsvc.service.thresholds import RunThresholds
from streamsvc.store.reader import StoredRun
from streamsvc.store.status import Judging, RunStatus
from streamsvc.store.writer import Writer
from streamsvc.transport import arrow, topics
from streamsvc.transport.messages import Outgoing
from streamsvc_drivers.frame import from_numpy

log = logging.getLogger(__name__)

SMALL_NETWORK = 2000  # segments
MOST_SEGMENT_MESSAGES = 4000  # at a time; beyond that, only each segment's latest row is sent
WORST_SEGMENTS = 20


class WindowPublisher:
    def __init__(self, store: Writer, run: StoredRun, config: Config) -> None:
        self.worst: list[dict[str, Any]] = []  # the watched rows of the latest window, or else its highest
        setup = stored_setup(store, run.id)
        self._air_notes = [setup.trouble] if setup and setup.trouble else []
        self.air = AirPublisher(store, run) if setup and not setup.trouble else None
        nearest = self.air.nearest_segments if self.air else {}
        judging = run.status.judging
        self._alerts = Alerts(config.alerts, run.status.alerts, store.network(run.id), nearest, judging.fed)
        self._thresholds, self._remarked = RunThresholds(config.alerts, store, run), set[int]()
        self._judged_air = self.air if any(each.is_on_air for each in config.alerts) else None
        # Those of this step. At first also those that a crash may have kept from the broker.
        self._cleared = {(alert.subject, alert.quantity): alert for alert in judging.cleared}
        self._store, self._run, self._grid, self._retention_s = store, run, run.grid, config.retention_s
        self._watched = pa.array(config.watch, pa.string()) if config.watch else None
        next_change = self._judged_air.next_change if self._judged_air else None
        self._panes = RecentPanes(store, run, by_category=bool(self.air))
        self._due = DueWindows(self._panes, run, self.air.weight if self.air else 1, next_change)
        # After a restart we do not know which row a segment's topic holds, so no old one may replace it.
        self._oldest_allowed = self._grid.windows_before(run.closed_until_s) - 1
        self._judged = self._oldest_allowed if judging.window is None else judging.window
        self._latest_of: dict[str, float] = {}

    @property
    def is_behind(self) -> bool:
        """Whether windows that are not revisions wait to be published."""
        outbox = self._run.status.outbox
        return outbox.closing is not None or outbox.flushing is not None

    def has_work(self, stopping: bool) -> bool:
        return self.is_behind or (bool(self._run.status.outbox.revised) and self._due.may_revise(stopping))

    @property
    def can_prepare(self) -> bool:
        return self._panes.can_merge

    def prepare(self) -> None:
        """Do some of the next window's work ahead of time."""
        self._panes.merge()

    def revise(self, since_s: float, until_s: float) -> None:
        """Have the windows of this time published again, since their weather or background has changed."""
        first, last = self._grid.windows_before(since_s), self._grid.panes_before(until_s)
        status = self._run.status
        if not self.air or (
            status.state == "live" and first >= self._grid.windows_before(self._run.closed_until_s)
        ):
            return
        self.air.doubt_latest()
        stop = self._grid.windows_of(last)[1] if math.isfinite(last) else last
        status.outbox.revised = joined([*status.outbox.revised, (finite(first), finite(stop))])
        self._store.set_status(self._run.id, status)

    def announce(self, panes: Iterable[int], status: RunStatus, stopping: bool = False) -> list[Outgoing]:
        """What follows from new subtotals in these panes and from the new status, which gets the alerts."""
        before, self._run = self._run, replace(self._run, status=status)
        status.kept_from_s = before.status.kept_from_s
        status.notes += self._air_notes
        if self.air and has_begun(self._run) and not has_begun(before):
            adopt_early_readings(self._store, self._run)
        status.outbox = with_news(before, self._run, panes := set(panes))
        self._panes.forget(panes)
        if self._run.closed_until_s < before.closed_until_s:
            self._go_back()
        messages: list[Outgoing] = []
        shown: list[tuple[int, pa.Table]] = []
        for window, state, all_rows, rows, subtotals, _ in self._due.take(self._run, stopping):
            if state == QUIET:
                messages += self._judge(window, rows)
                continue
            status.unpublished.append((window, state))
            labelled = all_rows.replace_schema_metadata({"run": before.name, "state": state})
            messages.append(Outgoing(topics.windows(before.name), arrow.to_bytes(labelled), qos=1))
            if self.air:
                self.air.publish(self._run, window, state, subtotals)
            if self._is_reached(window):
                shown.append((window, rows if status.segments <= SMALL_NETWORK else self._on_watch(rows)))
                if state != "open":
                    messages += self._judge(window, rows)
        latest = self._grid.windows_before(self._run.closed_until_s) - 1
        if (
            self._judged_air
            and latest == self._judged
            and self._judged_air.is_quiet_and_in_doubt(self._run, latest)
        ):
            messages += self._judge(int(latest), NO_ROWS)
        if self.air:
            messages += self.air.finish(self._run, self.is_behind)
        self._note_alerts(status)
        if self._retention_s and status.unpublished:
            self._forget_old_panes(before.closed_until_s, self._retention_s)
        self._panes.follow(self._run)
        return messages + self._segment_messages(sorted(shown, key=lambda each: each[0]))

    def _is_reached(self, window: int) -> bool:
        """Or else it is a stray's, and must not pass for a segment's latest."""
        clock_s = self._run.status.clock_s
        return clock_s is None or window * self._grid.every_us / 1e6 <= clock_s

    def _go_back(self) -> None:
        self._oldest_allowed = self._judged = self._grid.windows_before(self._run.closed_until_s) - 1
        self._latest_of = {}
        if self._run.kept_from_s > self._run.closed_until_s:
            log.warning(
                "the clock of the run %r went back; what retention has deleted stays lost", self._run.name
            )
            self._run.status.kept_from_s = None

    def _forget_old_panes(self, closed_s: float, retention_s: float) -> None:
        """Only behind what most sources have reached, and what is published."""
        status, settings = self._run.status, self._run.settings
        times_s = [
            closed_s,
            self._run.closed_until_s,
            -math.inf if status.agreed_s is None else status.agreed_s,
        ]
        if status.outbox.closing is not None:
            times_s.append(status.outbox.closing * self._grid.every_us / 1e6)
        revisable_s = 2 * settings["window_s"] + settings["allowed_delay_s"]
        first_pane = self._grid.panes_before(min(times_s) - max(retention_s, revisable_s))
        if math.isfinite(first_pane):
            self._store.forget_panes(self._run.id, first_pane)
            status.kept_from_s = max(self._run.kept_from_s, first_pane * self._grid.pane_us / 1e6)
            for kind in KINDS if self.air else ():
                self._store.readings(self._run.id, kind).forget(status.kept_from_s)

    def _on_watch(self, rows: pa.Table) -> pa.Table:
        if self._watched is None:
            return rows.slice(0, 0)
        return rows.filter(pc.is_in(rows["segment"], self._watched))

    def _judge(self, window: int, rows: pa.Table) -> list[Outgoing]:
        if window < self._judged:
            return []
        self._judged = window
        if not len(rows):
            self.worst = []
        elif self._watched is None:
            highest = pc.select_k_unstable(rows, WORST_SEGMENTS, [("co2_g", "descending")])
            self.worst = rows.take(highest).to_pylist()
        else:
            self.worst = self._on_watch(rows).to_pylist()
        begin_us, messages = window * self._grid.every_us, []
        times_s = begin_us / 1e6, (begin_us + self._grid.window_us) / 1e6
        air = self._judged_air.for_alerts(self._run, window) if self._judged_air else None
        for alert in self._alerts.judge(rows, *times_s, self._run.status.span, air):
            messages.append(message_of(self._run.name, alert))
            if alert.state == "cleared":
                self._cleared[alert.subject, alert.quantity] = alert
        return messages

    def _note_alerts(self, status: RunStatus) -> None:
        active = self._alerts.active
        status.alerts = list(active.values())
        status.judging = Judging(
            window=int(self._judged) if math.isfinite(self._judged) else None,
            cleared=[alert for key, alert in self._cleared.items() if key not in active],
            fed=sorted(self._alerts.fed),
        )
        self._cleared = {}
        for index, each in enumerate(self._thresholds.armed(self._run)):
            if each.trouble and index not in self._remarked:
                self._remarked.add(index)
                subject = f"the threshold on {each.quantity} at {each.pattern!r}"
                log.warning("%r: %s can raise no alert: %s", self._run.name, subject, each.trouble)

    def _segment_messages(self, shown: list[tuple[int, pa.Table]]) -> list[Outgoing]:
        """A row that is not yet closed gives way to any closed one that follows."""
        only_latest = sum(len(rows) for _, rows in shown) > MOST_SEGMENT_MESSAGES
        last_closed = self._grid.windows_before(self._run.closed_until_s) - 1
        messages, sent = [], set()
        for window, rows in reversed(shown) if only_latest else shown:
            fresh = [
                window >= self._latest_of.get(segment, self._oldest_allowed)
                and not (only_latest and segment in sent)
                for segment in rows["segment"].to_pylist()
            ]
            for row in rows.take(from_numpy(np.flatnonzero(fresh))).to_pylist():
                sent.add(row["segment"])
                self._latest_of[row["segment"]] = min(window, last_closed)
                topic = topics.segment(self._run.name, row["segment"])
                messages.append(Outgoing(topic, msgspec.json.encode(row), retain=True))
        return messages
