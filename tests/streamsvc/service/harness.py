"""The processor without a broker, so that a test decides what arrives when."""

import json
import math

import msgspec
import pyarrow as pa

import streamsvc
from streamsvc.cluster.merger import Merger
from streamsvc.cluster.shard import ShardProcessor
from streamsvc.pipeline.partition import Partition, divided
from streamsvc.service.config import Config
from streamsvc.service.processor import Processor
from streamsvc.store.reader import reading
from streamsvc.transport.messages import Incoming
from streamsvc.transport.wire import Envelope, Receipt, SampleMessage, is_arrow, sample_message
from streamsvc_drivers.frame import complete_until, to_frame


def sample(time_s, vehicle="a", **fields):
    return {"time_s": time_s, "vehicle": vehicle, "speed_m_s": 8 + time_s % 5, "segment": "x", **fields}


def trip(first_s, last_s, vehicle="a", **fields):
    return [sample(time_s, vehicle, **fields) for time_s in range(first_s, last_s + 1)]


def expected(samples, **settings):
    return streamsvc.windows(
        pa.Table.from_pylist(samples) if isinstance(samples, list) else samples, **settings
    ).to_pylist()


def arrow_message(table, offset=0, stream="s", until_s=-math.inf, **envelope):
    return SampleMessage(
        complete_until(to_frame(table), until_s), Envelope(stream, offset, **envelope)
    ).to_bytes()


END = {"end": True}


def incoming(run, source, payload):
    return Incoming(f"streamsvc/{run}/samples/{source}", encoded(payload))


def encoded(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()


def is_busy(processor, result):
    """Other upkeep waits for a step without messages, so that a restart can follow right on a window."""
    runs = processor.runs.loaded.values() if isinstance(processor, Processor) else ()
    return result.unfinished or any(run.durable.snapshot_is_due for run in runs)


class Desk:
    def __init__(self, folder, **settings):
        self.config = Config.of({"data": folder / "data", "every_s": 60}, settings)
        self.processor = Processor(self.config)
        self.published = []
        self.refusals = []

    def restart(self, **settings):
        """As after a kill: nothing is flushed."""
        self.processor.store.close()
        self.config = self.config.model_copy(update=settings)
        self.processor = Processor(self.config)

    def send(self, *payloads, source="one", run="r", **step):
        """The payloads arrive as one batch. Returns the receipts."""
        return self.send_all([(run, source, payload) for payload in payloads], **step)

    def send_all(self, messages, **step):
        """Of any runs and sources."""
        result = self.step([incoming(*message) for message in messages], **step)
        self.published += result.messages
        self.refusals += [cause for _, cause in result.refusals]
        receipts = [each for each in result.messages if "/receipts/" in each.topic]
        return [msgspec.json.decode(each.payload, type=Receipt) for each in receipts]

    def tell(self, topic, payload, is_retained=False):
        """Of the weather or the background, which only a cluster's merger hears."""
        result = Desk.step(self, [Incoming(f"streamsvc/{topic}", encoded(payload), None, is_retained)])
        self.published += result.messages
        self.refusals += [cause for _, cause in result.refusals]

    def step(self, messages, **step):
        result = latest = self.processor.step(messages, **step)
        while is_busy(self.processor, latest):
            result += (latest := self.processor.step([], **step))
        return result

    def close(self):
        self.processor.store.close()

    def send_each(self, payloads, **where):
        for payload in payloads:
            self.send(payload, **where)

    def status(self, run="r"):
        return self.processor.store.run(run).status.model_dump()

    def stored(self, run="r"):
        with reading(self.config.data) as store:
            found = store.run(run)
            return [row for table in store.windows(found, found.grid_for()) for row in table.to_pylist()]

    def announced(self):
        """The start and state of each window that was published, in order."""
        tables = [
            pa.ipc.open_stream(each.payload).read_all()
            for each in self.published
            if each.topic.endswith("/windows")
        ]
        return [(table["begin_s"][0].as_py(), table.schema.metadata[b"state"].decode()) for table in tables]

    def retained(self):
        return {each.topic: json.loads(each.payload) for each in self.published if each.retain}


class Shards(Desk):
    """A cluster's shards and their merger, without Dask. Arrow messages are divided as a sender does it."""

    def __init__(self, folder, shards, **settings):
        self.config = Config.of({"data": folder / "data", "every_s": 60, "shards": shards}, settings)
        self.processor, self.published, self.refusals = Merger(self.config, self._on_shards), [], []
        self.shards = [
            ShardProcessor(
                self.config.model_copy(update={"data": folder / str(each)}), Partition(each, shards)
            )
            for each in range(shards)
        ]

    def step(self, messages, **step):
        for number, shard in enumerate(self.shards):
            parts = [Incoming(topic, self._part(number, topic, payload)) for topic, payload, *_ in messages]
            result = shard.step(parts, **step)
            while is_busy(shard, result):
                result = shard.step([], **step)
        return self.processor.step([Incoming("", shard.report({})) for shard in self.shards])

    def _on_shards(self, method, *arguments):
        return [getattr(shard, method)(*arguments) for shard in self.shards]

    def _part(self, shard, topic, payload):
        if not is_arrow(payload):
            return payload
        message = sample_message(pa.ipc.open_stream(payload).read_all())
        message.envelope.divided_rows = len(message.frame)
        message.frame = divided(message.frame, topic.rpartition("/")[2], len(self.shards))[shard]
        return message.to_bytes()

    def close(self):
        for each in (self.processor, *self.shards):
            each.store.close()
