"""The processor without a broker, so that a test decides what arrives when."""

import json

import msgspec
import pyarrow as pa

import streamsvc
from streamsvc.service.config import Config
from streamsvc.service.processor import Processor
from streamsvc.store.reader import reading
from streamsvc.transport.messages import Incoming
from streamsvc.transport.wire import Envelope, Receipt, SampleMessage
from streamsvc_drivers.frame import to_frame


def sample(time_s, vehicle="a", **fields):
    return {"time_s": time_s, "vehicle": vehicle, "speed_m_s": 8 + time_s % 5, "segment": "x", **fields}


def trip(first_s, last_s, vehicle="a", **fields):
    return [sample(time_s, vehicle, **fields) for time_s in range(first_s, last_s + 1)]


def expected(samples, **settings):
    return streamsvc.windows(
        pa.Table.from_pylist(samples) if isinstance(samples, list) else samples, **settings
    ).to_pylist()


def arrow_message(table, offset=0, stream="s", **envelope):
    return SampleMessage(to_frame(table), Envelope(stream, offset, **envelope)).to_bytes()


END = {"end": True}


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
        encoded = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in payloads]
        result = self.processor.step(
            [Incoming(f"streamsvc/{run}/samples/{source}", each) for each in encoded], **step
        )
        self.published += result.messages
        self.refusals += [cause for _, cause in result.refusals]
        receipts = [each for each in result.messages if "/receipts/" in each.topic]
        return [msgspec.json.decode(each.payload, type=Receipt) for each in receipts]

    def send_each(self, payloads, **where):
        for payload in payloads:
            self.send(payload, **where)

    def status(self, run="r"):
        return self.processor.store.run(run).status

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
