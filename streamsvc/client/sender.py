"""Sending frames so that each sample counts exactly once, whatever the broker loses or repeats.

Frames are numbered by the samples before them, and kept until the service's receipt says that they
are stored. When receipts stop, the sender asks for one. The answer comes after all that was sent
before the question, so whatever it does not cover was lost and is sent again.
"""

import logging
import secrets
import socket
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from streamsvc.client import packing
from streamsvc.client.packing import Packed
from streamsvc.errors import StreamsvcError
from streamsvc.network.files import read_network
from streamsvc.pipeline.diagnostics import Diagnostics
from streamsvc.transport import arrow, topics
from streamsvc.transport.address import Address, credentials
from streamsvc.transport.sizes import SizeLimit, stated_packet_bytes
from streamsvc.transport.wire import NO_SAMPLES, Envelope, Receipt, SampleMessage
from streamsvc_drivers.frame import Frame, VehicleType

log = logging.getLogger(__name__)

MOST_UNCONFIRMED_FRAMES = 16  # below the 20 that Mosquitto has in flight by default
MOST_UNCONFIRMED_BYTES = 1 << 27  # several of the service's batches, so that neither side idles
ASK_AFTER_S = 1.0
FIRST_ANSWER_S = 20.0
RECONNECT_AFTER_S = 1
FORGOTTEN = (
    "the service no longer knows this source, after a long silence or with another store; "
    "what it has not confirmed is sent as a new stream"
)


def packed_network(path: Path | None) -> bytes | None:
    return arrow.to_bytes(read_network(path).segments, "zstd") if path else None


def _send_at_once(client: mqtt.Client, userdata: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class Forgotten(StreamsvcError):
    """The service has less of the stream than it once confirmed."""


class Sender:
    def __init__(
        self, broker: str, run: str, source: str, stream: str | None = None, patience_s: float = 3600
    ) -> None:
        """Equal `stream` ids promise equal samples, so a second sender carries on where the first stopped."""
        self.address = Address.of(broker)
        self.receipt = Receipt(stream or secrets.token_hex(8), 0)
        self.types: dict[str, VehicleType] = {}
        self.network: bytes | None = None
        self.needs_network = True  # or else one that is too large is left out, with a warning
        self.health: dict[str, str] = {}
        self.carries_on = False  # as a new stream if the service forgets this one, rather than fail
        self.times_forgotten = 0
        self._topic = topics.samples(topics.checked(run, "run"), topics.checked(source, "source"))
        self._source = source
        self._receipts_topic = topics.receipts(run, source)
        self._patience_s = patience_s
        self._offset = self._types_sent = 0
        self._unconfirmed: deque[Packed] = deque()
        self._limit = SizeLimit()
        self._asked_after = 0  # samples, and the end as one more
        self._question, self._answered = secrets.randbits(48), False
        self._trouble = "the broker does not answer"
        self._failure: type[StreamsvcError] | None = None  # once there is no use in waiting
        self._admitted = self._needs_older_mqtt = False
        self._changed = threading.Condition()
        for version in (MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311):
            self._client, self._needs_older_mqtt = self._new_client(version), False
            self._client.loop_start()
            try:
                self._wait(lambda: self._answered or self._needs_older_mqtt, min(FIRST_ANSWER_S, patience_s))
            finally:
                if not self._answered or self._failure:
                    self.disconnect()
            if self._answered:
                break
        self.resumed_at = self.receipt.offset

    def send(self, frame: Frame) -> None:
        """Waits while the service is behind."""
        for piece in packing.pieces(packing.in_time_order(frame), self._most_bytes // 2):
            self._send(piece)
        if not len(frame) and self._offset >= self.resumed_at:  # only the clock moved, so a loss does no harm
            with self._changed:
                self._publish(SampleMessage(frame, self._envelope()).to_bytes())

    def skip(self, samples: int) -> None:
        """Carry on after samples that an earlier sender of this stream has delivered."""
        self._offset += samples

    def finish(self) -> None:
        """Close the source, and wait until the service has everything."""
        with self._changed:
            end = Envelope(self.receipt.stream, self._offset, end=True)
            self._keep_and_publish(SampleMessage(NO_SAMPLES, end))
        self._wait(lambda: self.receipt.ended, self._patience_s)

    def warnings(self) -> list[str]:
        """What the service has to say of the samples, once they are finished."""
        return Diagnostics.of(self.receipt.diagnostics).warnings() if self.receipt.diagnostics else []

    def flush(self) -> None:
        self._wait(lambda: not self._unconfirmed, self._patience_s)

    def disconnect(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    @property
    def _most_bytes(self) -> int:
        longest_topic = f"{self._topic}/{self.receipt.shards}"
        return min(self._limit.payload_bytes(longest_topic), self.receipt.most_bytes - 1)

    def _send(self, frame: Frame) -> None:
        with self._changed:  # the stream may begin anew whenever this is released
            if self._offset + len(frame) > self.resumed_at:
                self._wait(self._has_room, self._patience_s)
                self._keep_and_publish(self._next_message(frame))
            self._offset += len(frame)

    def _next_message(self, frame: Frame) -> SampleMessage:
        message = SampleMessage(frame, self._envelope(), None if self._offset else self.network)
        if len(self.types) != self._types_sent:
            types = dict(self.types)
            message.envelope.types = {name: each[:2] for name, each in types.items()}
            message.envelope.figures = {
                name: dict(each.figures) for name, each in types.items() if each.figures
            }
            self._types_sent = len(types)
        return message

    def _envelope(self) -> Envelope:
        health = {device[:300]: state[:300] for device, state in list(self.health.items())[:32]}
        return Envelope(self.receipt.stream, self._offset, health=health)

    def _has_room(self) -> bool:
        held_bytes = sum(len(kept.payload) for kept in self._unconfirmed)
        return len(self._unconfirmed) < MOST_UNCONFIRMED_FRAMES and held_bytes < MOST_UNCONFIRMED_BYTES

    def _packed(self, message: SampleMessage) -> list[Packed]:
        return packing.packed(message, self._most_bytes, self.needs_network)

    def _keep_and_publish(self, message: SampleMessage) -> None:
        for kept in (packs := self._packed(message)):
            self._unconfirmed.append(kept)
            parts = []
            if self.receipt.shards > 1 and len(message.frame):
                whole = message if len(packs) == 1 and not message.network else kept.unpacked()
                parts = packing.divided(whole, self._source, self.receipt.shards)
            if parts and max(map(len, parts)) <= self._most_bytes:  # a small part is not compressed
                for shard, part in enumerate(parts):
                    self._client.publish(f"{self._topic}/{shard}", part, qos=0)
            else:
                self._publish(kept.payload)

    def _send_again(self) -> None:
        """Not divided among shards, so that it fits any shard's offset."""
        self._limit.note_loss(len(self._unconfirmed[0].payload))
        fitting: deque[Packed] = deque()
        for kept in self._unconfirmed:
            fitting += self._packed(kept.unpacked()) if len(kept.payload) > self._most_bytes // 2 else [kept]
        self._unconfirmed = fitting
        for kept in fitting:
            self._publish(kept.payload)

    def _begin_anew(self) -> None:
        messages = [kept.unpacked() for kept in self._unconfirmed]
        self.receipt = msgspec.structs.replace(self.receipt, stream=secrets.token_hex(8), offset=0)
        self._offset = self._types_sent = self._asked_after = self.resumed_at = 0
        self._unconfirmed.clear()
        self.times_forgotten += 1
        for old in messages:
            message = self._next_message(old.frame)
            message.envelope.end = old.envelope.end
            self._keep_and_publish(message)
            self._offset += len(old.frame)

    def _publish(self, payload: bytes) -> None:
        self._client.publish(self._topic, payload, qos=0)  # receipts do the work of a higher QoS

    def _ask(self) -> None:
        self._question += 1
        self._asked_after = self._unconfirmed[-1].beyond if self._unconfirmed else 0
        self._publish(
            SampleMessage(NO_SAMPLES, Envelope(self.receipt.stream, question=self._question)).to_bytes()
        )

    def _wait(self, done: Callable[[], bool], patience_s: float) -> None:
        with self._changed:
            since, ask_after_s = time.monotonic(), ASK_AFTER_S
            while not done() or self._failure:
                if self._failure or time.monotonic() - since > patience_s:
                    raise (self._failure or StreamsvcError)(f"{self.address}: {self._trouble}")
                offset = self.receipt.offset
                if not self._changed.wait(ask_after_s):
                    self._ask()
                    ask_after_s = min(ask_after_s * 1.5, 5 * ASK_AFTER_S)
                elif self.receipt.offset > offset:
                    since, ask_after_s = time.monotonic(), ASK_AFTER_S

    def _new_client(self, version: MQTTProtocolVersion) -> mqtt.Client:
        name = f"streamsvc-feed-{secrets.token_hex(4)}"
        client = mqtt.Client(CallbackAPIVersion.VERSION2, name, protocol=version)
        client.on_socket_open = _send_at_once
        client.username_pw_set(*credentials())
        if context := self.address.tls_context():
            client.tls_set_context(context)
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_connect_fail
        client.on_disconnect = self._on_disconnect
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        client.reconnect_delay_set(RECONNECT_AFTER_S, 2 * RECONNECT_AFTER_S)
        client.connect_async(self.address.host, self.address.port)
        return client

    def _give_up_at_first(self, trouble: str) -> None:
        """Once the service has answered, the same trouble is taken for an outage."""
        with self._changed:
            if not self._failure:
                self._trouble, self._failure = trouble, None if self._answered else StreamsvcError
            self._changed.notify_all()

    def _falls_back(self, client: mqtt.Client) -> bool:
        """A broker that lacks MQTT 5 may say so, refuse for another reason, or just hang up."""
        if self._admitted or client.protocol != MQTTProtocolVersion.MQTTv5:
            return False
        with self._changed:
            self._needs_older_mqtt = True
            self._changed.notify_all()
        return True

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exc_info()[1]  # paho calls this while it handles the error
        self._limit.note_outage()
        trouble = f"cannot connect to the broker: {error}"
        if isinstance(error, ssl.SSLError):
            self._give_up_at_first(f"{trouble}; check the certificates")
        elif trouble != self._trouble:
            self._trouble = trouble
            log.warning("%s: %s; trying again", self.address, trouble)

    def _on_disconnect(self, client: mqtt.Client, *_: Any) -> None:
        if not self._falls_back(client) and not self._admitted and self.address.tls:
            self._give_up_at_first("the broker hangs up; it may want another client certificate")

    def _on_connect(
        self, client: mqtt.Client, userdata: Any, flags: Any, reason: Any, properties: Any
    ) -> None:
        if reason.is_failure:
            if not self._falls_back(client):
                self._give_up_at_first(f"the broker refuses the connection: {reason}")
            return
        self._admitted, self._limit.packet_bytes = True, stated_packet_bytes(properties)
        self._trouble = "no streamsvc service answers on this broker; is `streamsvc serve` running?"
        client.subscribe(self._receipts_topic)

    def _on_subscribe(self, *_: Any) -> None:
        with self._changed:
            self._ask()

    def _on_message(self, client: mqtt.Client, userdata: Any, message: mqtt.MQTTMessage) -> None:
        try:
            receipt = msgspec.json.decode(message.payload, type=Receipt)
        except (ValueError, RecursionError):
            return
        with self._changed:
            try:
                if receipt.stream == self.receipt.stream and not self._failure:
                    self._take(receipt)
            except StreamsvcError as error:
                self._trouble, self._failure = str(error), type(error)
            self._changed.notify_all()

    def _take(self, receipt: Receipt) -> None:
        if receipt.error:
            raise StreamsvcError(f"the service refuses the samples: {receipt.error}")
        is_answer = receipt.question == self._question
        if receipt.offset < self.receipt.offset:
            return self._take_setback(receipt, is_answer)
        self.receipt = receipt
        self._answered |= receipt.question != 0
        while self._unconfirmed and (self._unconfirmed[0].beyond <= receipt.offset or receipt.ended):
            self._unconfirmed.popleft()
            self._limit.note_delivery()
        if is_answer and receipt.offset < self._asked_after and self._unconfirmed:
            self._send_again()

    def _take_setback(self, receipt: Receipt, is_answer: bool) -> None:
        """Only the answer to the latest question is sure not to be an old receipt."""
        if is_answer and self.carries_on and not receipt.offset:
            self._begin_anew()
        elif is_answer:
            raise Forgotten("the service no longer has what it confirmed; was its store replaced?")
        elif not receipt.question:
            self._ask()  # now, since a sender that has room does not wait
