"""A run's state, kept so that a crash at any moment loses nothing that was confirmed.

All that changes the state is first written to the journal, in the transaction that also stores its
results. The state after a restart is the last snapshot with the journal played onto it.
"""

import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.pipeline import snapshot
from streamsvc.pipeline.keys import Indices
from streamsvc.pipeline.late_trips import LateTrips
from streamsvc.pipeline.measured.meter import Meter
from streamsvc.pipeline.partition import Partition
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.samples import Floats
from streamsvc.pipeline.sources import Origin
from streamsvc.results.totals import Totals
from streamsvc.service.monitor import Monitor
from streamsvc.settings import Settings
from streamsvc.store.reader import StoredRun
from streamsvc.store.status import totals_in
from streamsvc.store.writer import Writer
from streamsvc.transport import arrow
from streamsvc.transport.wire import SampleMessage, sample_message
from streamsvc_drivers.frame import VehicleType, until_s
from streamsvc_models.fleet.resolved import ResolvedFleet

# A snapshot is due when it would save this much replay, and cost a fraction of what the journal did.
SNAPSHOT_AFTER_ENTRIES = 5000
SNAPSHOT_AFTER_BYTES = 1 << 25
JOURNAL_BYTES_PER_VEHICLE = 2000
UPGRADE_NOTE = (
    "the run was begun by an earlier release, which did not store its fleet and classes; "
    "it goes on with them as they were at the upgrade"
)
# An entry's source is a name. Names are printable, so these marks are none.
_CHANGE = ""  # its payload is JSON
_SEVERAL = "\n"  # JSON follows, with the names and how many rows each has


class DurableRun:
    def __init__(self, store: Writer, run: StoredRun, partition: Partition) -> None:
        self.run = run
        stored = {name: run.settings.get(name) for name in Settings.model_fields}
        # The store keeps the defaults too, which must not count as the user's word.
        settings = Settings.of(
            {name: value for name, value in stored.items() if value != Settings.model_fields[name].default}
        )
        fleet = ResolvedFleet(store.definitions(run.id), settings.fleet, settings.vehicle_class)
        fleet.races &= "mix" in run.settings  # an older run keeps its draw
        self.pipeline = Pipeline(settings, store.network(run.id), run.grid, partition, True, fleet)
        self.sources = self.pipeline.sources
        self.totals = Totals()  # of the subtotals that are stored
        self.meter = self.pipeline.meter = Meter(settings, self.pipeline.classes)
        self.monitor = Monitor(self.pipeline)
        self.pipeline.observers.append(self.monitor.add)
        self.kernel_s = 0.0
        self._store = store
        self._entry = self._journal_entries = self._journal_bytes = 0
        self._recover()

    def receive(
        self, name: str, message: SampleMessage, heard_at: float, payload: bytes | None = None
    ) -> None:
        """`payload` is the message as it came."""
        source = self.sources.find(name, message.envelope.stream)
        is_next = not source.ended and message.continues(source.samples) if source else message.continues(0)
        if is_next or not message.envelope.stream:  # after a lost frame, a sender repeats all from there
            self._write(name, payload or message.to_bytes())
            self._apply(name, message, heard_at)

    def receive_together(
        self, names: list[str], sizes: list[int], message: SampleMessage, heard_at: float
    ) -> None:
        """The samples of several sources that have no stream, one source after the other."""
        self._write(_SEVERAL + json.dumps([names, sizes]), message.to_bytes())
        self._apply_together(names, sizes, message, heard_at)

    def change_conditions(self, changes: dict[str, Any]) -> None:
        self._change(conditions=changes)

    def retire(self, numbers: list[int]) -> None:
        self._change(retired=numbers)

    def store_subtotals(self, until_s: float) -> list[int]:
        """Move the subtotals of the panes that are over at this time to the store. Returns those panes."""
        subtotals = self._take(until_s)
        if not len(subtotals):
            return []
        self._write(_CHANGE, json.dumps({"stored_until_s": until_s, "totals": self.totals.stored()}).encode())
        return self._store.add_subtotals(self.run.id, self._entry, subtotals)

    @property
    def snapshot_is_due(self) -> bool:
        worth_bytes = max(SNAPSHOT_AFTER_BYTES, JOURNAL_BYTES_PER_VEHICLE * len(self.pipeline.vehicles))
        return self._journal_entries > SNAPSHOT_AFTER_ENTRIES or self._journal_bytes > worth_bytes

    def take_snapshot(self) -> None:
        """All subtotals must have been stored."""
        if not self._journal_entries:
            return
        values, arrays = snapshot.dump(self.pipeline)
        values |= {"entry": self._entry, "totals": self.totals.stored()}
        self._store.set_snapshot(self.run.id, values, arrays)
        self._journal_entries = self._journal_bytes = 0

    def _recover(self) -> None:
        heard_at = self.run.status.updated_at
        self._restore_snapshot()
        self.sources.rows["heard_at"][self.sources.rows["heard_at"] == 0] = heard_at
        for entry, source, payload in self._store.journal(self.run.id):
            self._entry = entry
            self._count(payload)
            if source == _CHANGE:
                self._apply_change(json.loads(payload))
                continue
            message = sample_message(arrow.from_own_bytes(payload))
            if source.startswith(_SEVERAL):
                names, sizes = json.loads(source)
                self._apply_together(names, sizes, message, heard_at)
            else:
                self._apply(source, message, heard_at)
        if not self.pipeline.late_trips:
            # A new run, or an earlier release's: what that stored stands, whatever the replay has made of it.
            self._change(late_trips=True, totals=totals_in(self.run.status).stored())

    def _restore_snapshot(self) -> None:
        """Apart, so that its arrays are freed before the journal is played."""
        if stored := self._store.snapshot(self.run.id):
            values, arrays = stored
            snapshot.restore(self.pipeline, values, arrays)
            self._entry, self.totals = values["entry"], Totals.restored(values["totals"])

    def _change(self, **change: Any) -> None:
        self._apply_change(change)
        self._write(_CHANGE, json.dumps(change).encode())

    def _apply_change(self, change: dict[str, Any]) -> None:
        pipeline = self.pipeline
        if "conditions" in change:
            pipeline.change_conditions(change["conditions"])
        if "retired" in change:
            pipeline.retire([self.sources.by_number[number] for number in change["retired"]])
        if "late_trips" in change:
            pipeline.late_trips = LateTrips(pipeline)
            if len(self.sources):
                pipeline.counts.notes.add(UPGRADE_NOTE)
        if "stored_until_s" in change:
            pipeline.take(change["stored_until_s"])  # the store has these subtotals
        if "totals" in change:
            self.totals = Totals.restored(change["totals"])

    def _take(self, until_s: float) -> pa.Table:
        subtotals = self.pipeline.take(until_s)
        self.totals.add(subtotals)
        return subtotals

    def _write(self, source: str, payload: bytes) -> None:
        self._entry += 1
        self._count(payload)
        self._store.add_entry(self.run.id, self._entry, source, payload)

    def _count(self, payload: bytes) -> None:
        self._journal_entries += 1
        self._journal_bytes += len(payload)

    def _apply(self, name: str, message: SampleMessage, heard_at: float) -> None:
        envelope, source = message.envelope, self.pipeline.source(name, message.envelope.stream)
        frame = message.frame.slice(source.samples - envelope.offset) if envelope.stream else message.frame
        source.health = envelope.health or source.health
        figures = envelope.figures
        source.add_types(
            {name: VehicleType(*each, figures.get(name, {})) for name, each in envelope.types.items()}
        )
        with self._hearing(source, message, heard_at):
            source.samples += envelope.divided_rows or len(frame)
            if len(frame):
                self.pipeline.push(frame, source, envelope.keep_order, envelope.divided_rows)
            else:
                source.span = source.span.with_promises(frame)
            if envelope.end:
                self.pipeline.end(source)
            if math.isfinite(promised_s := until_s(message.frame)):
                source.until_s = promised_s

    def _apply_together(
        self, names: list[str], sizes: list[int], message: SampleMessage, heard_at: float
    ) -> None:
        numbers: Indices = np.array([self.pipeline.source(name).number for name in names], np.int32)
        with self._hearing(Origin(self.sources, numbers), message, heard_at):
            self.sources.rows["samples"][numbers] += sizes
            self.pipeline.push_together(message.frame, numbers, np.array(sizes, np.int32))

    @contextmanager
    def _hearing(self, origin: Origin, message: SampleMessage, heard_at: float) -> Iterator[None]:
        """A source that brings nothing new counts as silent, or a stuck clock would stall the run."""

        def progress() -> Floats:
            return np.stack([origin.column("samples") - origin.column("rejected"), origin.column("until_s")])

        before, started = progress(), time.perf_counter()
        origin.note(message.envelope.notes)
        yield
        heard = origin.numbers[(progress() != before).any(axis=0)]
        self.sources.rows["heard_at"][heard], self.sources.rows["live"][heard] = heard_at, True
        self.kernel_s += time.perf_counter() - started
