"""One step's messages on their way into runs. Each is stored, kept for later, or refused as bad."""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import Any, NamedTuple

from streamsvc.errors import INPUT_ERRORS, NotNow, StreamsvcError
from streamsvc.service.config import Config
from streamsvc.service.runs import Runs
from streamsvc.store.kept import Kept, KeptMessage
from streamsvc.transport import arrow, slices, topics, wire
from streamsvc.transport.messages import Incoming
from streamsvc.transport.wire import Receipt, SampleMessage

STEP_BYTES = 1 << 24  # unpacked, of messages whose senders do not wait for receipts
SLICED = "it is large, and is taken in slices"

Message = Incoming | KeptMessage


class _Parsed(NamedTuple):
    """Neighbouring JSON messages of one source."""

    topic: str
    source: str
    messages: list[Message]
    samples: list[list[dict[str, Any]]]  # of each


@dataclass
class Intake:
    config: Config
    runs: Runs
    kept: Kept
    # By run, source and more.
    receipts: dict[tuple[str, str, str, int], Receipt] = field(default_factory=dict)
    refusals: list[tuple[str, str]] = field(default_factory=list)  # a topic and a cause for each bad message
    stays: set[int] = field(default_factory=set)  # the ids of kept messages that still cannot be taken
    _weight: int = 0

    def take(self, messages: Sequence[Message], topic_of: Callable[[str], str] = str) -> None:
        by_topic: dict[str, list[Message]] = defaultdict(list)
        for message in messages:
            by_topic[topic_of(message.topic)].append(message)
        # Sources whose samples have the same keys go together, since each frame has a high fixed cost.
        alike: dict[tuple[str, frozenset[str]], list[_Parsed]] = defaultdict(list)
        for topic, own in by_topic.items():
            try:
                run, source = topics.run_and_source(topic)
            except StreamsvcError as error:
                self.refusals += [(topic[:200], str(error))] * len(own)
                continue
            if topic in self.kept.waiting or not all(map(_is_small_json, own)):
                self._take_in_turn(run, source, topic, own)
                continue
            parsed = self._parsed(run, source, topic, own)
            keys = frozenset().union(*chain.from_iterable(parsed.samples))
            if keys and ("end" not in keys or not any(map(wire.is_end, chain.from_iterable(parsed.samples)))):
                alike[run, keys].append(parsed)
            else:
                self._take_alone(run, parsed)
        for (run, _), crowd in alike.items():
            self._take_together(run, crowd)
        self.kept.remove(
            [each for each in messages if type(each) is KeptMessage and each.id not in self.stays]
        )

    def set_aside(self, topic: str, message: Message, cause: str) -> None:
        """A sender that waits for a receipt still has the message, and is told the cause instead."""
        run, source = topics.run_and_source(topic)
        if isinstance(message, KeptMessage):
            self.stays.add(message.id)
            self.kept.set_aside(message, cause)
        elif wire.stream_of(message.payload):
            self._refuse(run, source, topic, message, cause)
        else:
            self.kept.add(run, topic, message.payload, cause, waits=False)

    def _take_in_turn(self, run: str, source: str, topic: str, messages: list[Message]) -> None:
        for is_small_json, group in groupby(messages, _is_small_json):
            if is_small_json:
                self._take_alone(run, self._parsed(run, source, topic, list(group)))
                continue
            for message in group:
                try:
                    self._take_one(run, source, topic, message)
                except INPUT_ERRORS as error:
                    self._refuse(run, source, topic, message, str(error))

    def _take_one(self, run: str, source: str, topic: str, message: Message) -> None:
        payload, is_slice = message.payload, isinstance(message, KeptMessage) and message.cause == SLICED
        if not is_slice and len(payload) >> 20 >= self.config.max_message_mb:
            self.set_aside(topic, message, f"the message has {len(payload):,} bytes, beyond max_message_mb")
        elif wire.stream_of(payload):
            self._receive(run, source, wire.sample_message(arrow.from_bytes(payload)), payload)
        elif not is_slice and slices.is_large(payload):
            self._keep_slices(run, topic, payload)
        else:
            weight = arrow.weight(payload)
            try:
                self._wait_for_turn(topic, message, weight)
                self._receive(run, source, wire.sample_message(arrow.from_bytes(payload)), payload)
            except NotNow as error:
                self._keep(run, topic, [message], error, weight)

    def _keep_slices(self, run: str, topic: str, payload: bytes) -> None:
        try:
            for piece in slices.sliced(payload, self.config.data):
                self.kept.add(run, topic, piece.to_bytes(), SLICED, True, piece.frame.nbytes)
        except OSError as error:  # the scratch file shares the store's disk, and its troubles
            raise sqlite3.OperationalError(str(error)) from error

    def _parsed(self, run: str, source: str, topic: str, messages: list[Message]) -> _Parsed:
        parsed = _Parsed(topic, source, [], [])
        for message in messages:
            try:
                parsed.samples.append(wire.json_samples(message.payload))
                parsed.messages.append(message)
            except INPUT_ERRORS as error:
                self._refuse(run, source, topic, message, str(error))
        return parsed

    def _take_alone(self, run: str, parsed: _Parsed) -> None:
        try:
            for message in wire.json_messages(parsed.samples):
                self._wait_for_turn(parsed.topic, parsed.messages[0])
                self._receive(run, parsed.source, message, None)
        except NotNow as error:
            self._keep(run, parsed.topic, parsed.messages, error)

    def _take_together(self, name: str, crowd: list[_Parsed]) -> None:
        try:
            run = self.runs.get(name) or self.runs.create(name, None)
        except NotNow as error:
            for each in crowd:
                self._keep(name, each.topic, each.messages, error)
            return
        apart = run.admit([(each.source, "") for each in crowd]) | run.durable.sources.with_types
        together = [each for each in crowd if (each.source, "") not in apart] if apart else crowd
        if len(together) > 1:
            (message,) = wire.json_messages([samples for each in together for samples in each.samples])
            sizes = [sum(map(len, each.samples)) for each in together]
            run.receive_together([each.source for each in together], sizes, message)
        elif together:
            self._take_alone(name, together[0])
        for each in crowd if apart else ():
            if (each.source, "") in apart:
                self._take_alone(name, each)

    def _wait_for_turn(self, topic: str, message: Message, weight: int = 0) -> None:
        """A new message must not overtake those that wait, nor make the step too long."""
        if isinstance(message, Incoming):
            if topic in self.kept.waiting or (weight and self._weight > STEP_BYTES):
                raise NotNow(self.kept.waiting.get(topic, "it came with many large messages"))
            self._weight += weight

    def _keep(self, run: str, topic: str, messages: list[Message], cause: NotNow, weight: int = 0) -> None:
        for message in messages:
            if isinstance(message, KeptMessage):
                self.stays.add(message.id)
            else:
                self.kept.add(run, topic, message.payload, str(cause), True, weight)

    def _refuse(self, run: str, source: str, topic: str, message: Message, cause: str) -> None:
        """A sender that waits for a receipt gets the cause too."""
        self.refusals.append((topic, cause))
        if stream := wire.stream_of(message.payload):
            self._answer(run, source, Receipt(stream, 0, error=cause))

    def _answer(self, run: str, source: str, receipt: Receipt) -> None:
        # Offsets must not fall.
        self.receipts.pop(key := (run, source, receipt.stream, receipt.question), None)
        self.receipts[key] = receipt

    def _receive(self, name: str, source_name: str, message: SampleMessage, payload: bytes | None) -> None:
        envelope, run = message.envelope, self.runs.get(name)
        is_start = not (envelope.question or envelope.offset) and (
            envelope.divided_rows or len(message.frame)
        )
        if not run and is_start:
            run = self.runs.create(name, message.network)
        if run and not envelope.question:
            run.receive(source_name, message, payload)
        if not envelope.stream:
            return
        receipt = Receipt(
            envelope.stream, 0, question=envelope.question, most_bytes=self.config.max_message_mb << 20
        )
        if not run:
            receipt.ended = envelope.end and not envelope.offset
        elif source := run.durable.sources.find(source_name, envelope.stream):
            receipt.offset, receipt.rejected, receipt.ended = source.samples, source.rejected, source.ended
            if receipt.ended:
                receipt.diagnostics = run.durable.pipeline.diagnostics(source).stored()
        self._answer(name, source_name, receipt)


def _is_small_json(message: Message) -> bool:
    return len(message.payload) < slices.LARGE_JSON_BYTES and not wire.is_arrow(message.payload)
