"""A run's state, kept so that a crash at any moment loses nothing that was confirmed.

All that changes the state is first written to the journal, in the transaction that also stores its
results. The state after a restart is the last snapshot with the journal played onto it.
"""

import json
import math
import time
from typing import Any

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline import snapshot
from streamsvc.pipeline.amending import Amender
from streamsvc.pipeline.partition import Partition
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.service import saving
from streamsvc.service.monitor import Monitor
from streamsvc.service.stream import Inlet
from streamsvc.settings import Settings
from streamsvc.store.reader import StoredRun
from streamsvc.store.writer import Writer
from streamsvc.transport import arrow
from streamsvc.transport.wire import SampleMessage, sample_message
from streamsvc_drivers.frame import until_s

# A snapshot is due when it would save this much replay, and cost a fraction of what the journal did.
SNAPSHOT_AFTER_ENTRIES = 5000
SNAPSHOT_AFTER_BYTES = 1 << 25
JOURNAL_BYTES_PER_VEHICLE = 2000
FEW_VEHICLES = 100
_NO_SOURCE = ""  # of journal entries that are not samples


class DurableRun:
    def __init__(self, store: Writer, run: StoredRun, max_sources: int, partition: Partition) -> None:
        self.run = run
        settings = Settings.of({name: run.settings.get(name) for name in Settings.model_fields})
        self.pipeline = Pipeline(settings, store.network(run.id), run.grid, partition)
        self.inlets: dict[tuple[str, str], Inlet] = {}
        self.amender = Amender(self.pipeline)
        self.monitor = Monitor()
        self.kernel_s = 0.0
        self._store, self._max_sources = store, max_sources
        self._entry = self._journal_entries = self._journal_bytes = 0
        self._recover()

    def receive(self, source: str, message: SampleMessage, payload: bytes | None = None) -> Inlet | None:
        """Returns the message's inlet, if it has one. `payload` is the message as it came."""
        envelope = message.envelope
        inlet = self.inlets.get((source, envelope.stream))
        if not inlet and len(self.inlets) >= self._max_sources and not self._oldest_ended():
            raise StreamsvcError(f"the run has {self._max_sources:,} open sources already (max_sources)")
        ended = inlet is not None and self.has_ended(inlet)
        if envelope.stream and (ended or not message.continues(inlet.offset if inlet else 0)):
            return inlet  # after a lost frame, the sender repeats everything from there
        self._write(source, payload or message.to_bytes())
        return self._apply(source, message)

    def has_ended(self, inlet: Inlet) -> bool:
        return self.pipeline.source(inlet.name).ended

    def change_conditions(self, changes: dict[str, Any]) -> None:
        self._change_conditions(changes)
        self._write(_NO_SOURCE, json.dumps({"conditions": changes}).encode())

    def store_subtotals(self, until_s: float) -> list[int]:
        """Move the subtotals of the panes that are over at this time to the store. Returns those panes."""
        subtotals = self.pipeline.take(until_s)
        if not len(subtotals):
            return []
        self._write(_NO_SOURCE, json.dumps({"stored_until_s": until_s}).encode())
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
        values |= {
            "entry": self._entry,
            "inlets": [saving.dump_inlet(inlet, arrays) for inlet in self.inlets.values()],
            "history": saving.dump_history(self.amender, arrays),
            "measured": self.monitor.sums,
        }
        self._store.set_snapshot(self.run.id, values, arrays)
        self._journal_entries = self._journal_bytes = 0

    def _recover(self) -> None:
        if stored := self._store.snapshot(self.run.id):
            values, arrays = stored
            snapshot.restore(self.pipeline, values, arrays)
            self._entry, self.monitor.sums = values["entry"], values["measured"]
            inlets = (saving.restored_inlet(fields, arrays) for fields in values["inlets"])
            self.inlets = {(inlet.source, inlet.stream): inlet for inlet in inlets}
            saving.restore_history(self.amender, self.pipeline, values["history"], arrays)
        for entry, source, payload in self._store.journal(self.run.id):
            self._entry = entry
            self._count(payload)
            if source != _NO_SOURCE:
                self._apply(source, sample_message(arrow.from_own_bytes(payload)))
            elif "conditions" in (change := json.loads(payload)):
                self._change_conditions(change["conditions"])
            else:
                self.pipeline.take(change["stored_until_s"])  # the store has these subtotals

    def _change_conditions(self, changes: dict[str, Any]) -> None:
        self.pipeline.change_conditions(changes)
        self.amender.clear()  # earlier steps could no longer be driven again as they were

    def _write(self, source: str, payload: bytes) -> None:
        self._entry += 1
        self._count(payload)
        self._store.add_entry(self.run.id, self._entry, source, payload)

    def _count(self, payload: bytes) -> None:
        self._journal_entries += 1
        self._journal_bytes += len(payload)

    def _oldest_ended(self) -> Inlet | None:
        return next(filter(self.has_ended, self.inlets.values()), None)

    def _open_inlet(self, source: str, stream: str) -> Inlet:
        inlet = Inlet(source, stream)
        if len(self.inlets) >= self._max_sources and (retired := self._oldest_ended()):
            del self.inlets[retired.source, retired.stream]
            self.pipeline.replace_source(retired.name, inlet.name)
            self.amender.clear()
        self.inlets[source, stream] = inlet
        return inlet

    def _apply(self, source: str, message: SampleMessage) -> Inlet:
        pipeline, envelope = self.pipeline, message.envelope
        inlet = self.inlets.get((source, envelope.stream)) or self._open_inlet(source, envelope.stream)
        frame = message.frame.slice(inlet.offset - envelope.offset) if envelope.stream else message.frame
        inlet.offset += envelope.divided_rows or len(frame)
        inlet.health = envelope.health or inlet.health
        pipeline.classes.describe_types(envelope.types)
        started, rejected = time.perf_counter(), pipeline.rejected
        for piece in inlet.screen(message.in_time_order(frame), pipeline, self.amender):
            # Our own senders keep time order, so a history of their traffic is not worth its size.
            amendable = not envelope.stream or max(len(pipeline.vehicles), len(piece) // 100) < FEW_VEHICLES
            if not amendable:
                self.amender.clear()
            push = self.amender.push if amendable else pipeline.push
            own = pipeline.partition.of(piece, source)
            self.monitor.add(push(own, inlet.name, source), pipeline)
            if own is not piece:
                pipeline.follow_clock(inlet.name, piece)
        if envelope.end:
            inlet.give_up(pipeline, list(inlet.held))
            pipeline.source(inlet.name).ended = True
        if math.isfinite(promised_s := until_s(message.frame)):
            inlet.promised_s = promised_s
        inlet.rejected += pipeline.rejected - rejected
        self.kernel_s += time.perf_counter() - started
        return inlet
