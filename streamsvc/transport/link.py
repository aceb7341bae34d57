"""The service's link to an outside broker, which it keeps up."""

import asyncio
import logging
import random
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamsvc.transport import topics
from streamsvc.transport.address import Address, credentials
from streamsvc.transport.messages import Inbox, Incoming, Outgoing

log = logging.getLogger(__name__)

SESSION_S = 7 * 86_400
KEEP_ALIVE_S = 30
MOST_IN_FLIGHT = 65_535
LONGEST_PAUSE_S = 4.0
LONGEST_FAREWELL_S = 10
PACKETS_PER_READ = 500
_UNSUPPORTED_VERSION = "Unsupported protocol version"


class _Connection:
    """paho's client, driven by the event loop. Whatever waits raises ConnectionError once it has ended.

    A message is acknowledged only when it is stored, and nothing is read while the inbox is full.
    """

    def __init__(self, client: mqtt.Client, inbox: Inbox) -> None:
        self._client, self._inbox = client, inbox
        self._loop, self._news = asyncio.get_running_loop(), asyncio.Event()
        self._cause = "the connection was lost"
        self._is_ours = False  # until then, another thread is connecting the client
        self._granted: dict[int, bool] = {}  # by the id of a subscription

    async def open(self, address: Address, session: dict[str, Any]) -> None:
        client: Any = self._client
        loop = self._loop
        await asyncio.to_thread(client.connect, address.host, address.port, KEEP_ALIVE_S, **session)
        self._is_ours = True
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        client.on_socket_register_write = lambda _, __, wire: loop.add_writer(wire, self._write)
        client.on_socket_unregister_write = lambda _, __, wire: loop.remove_writer(wire)
        client.on_socket_close = lambda _, __, wire: loop.remove_reader(wire)
        if wire := self._socket():
            wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._resume_reading()
        self._keep_alive()
        await self.until(client.is_connected)

    async def close(self) -> None:
        """After the acknowledgements that are still to be written."""
        if not self._is_ours:
            return
        self._client.disconnect()
        with suppress(ConnectionError, TimeoutError):
            await asyncio.wait_for(self.until(lambda: False), LONGEST_FAREWELL_S)
        if wire := self._socket():  # paho closes it when it next tries to write
            with suppress(OSError):
                wire.shutdown(socket.SHUT_RDWR)

    async def subscribe(self, topic_filter: str) -> None:
        _, request = self._client.subscribe(topic_filter, qos=1)
        await self.until(lambda: request in self._granted)
        if not self._granted[request or 0]:
            raise ConnectionError(f"the broker refuses the subscription to {topic_filter}")

    async def publish(self, message: Outgoing) -> None:
        sent = self._client.publish(message.topic, message.payload, message.qos, message.retain)
        if sent.rc != mqtt.MQTT_ERR_SUCCESS:
            raise ConnectionError(mqtt.error_string(sent.rc))
        # With a full inbox, the broker's acknowledgement is not read until the caller has made room.
        await self.until(lambda: sent.is_published() or (message.qos > 0 and self._inbox.full))

    async def until(self, is_so: Callable[[], bool]) -> None:
        while not is_so():
            if not self._socket():
                raise ConnectionError(self._cause)
            self._news.clear()
            await self._news.wait()

    def _socket(self) -> Any:
        return self._client.socket()

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._cause = str(reason)

    def _on_subscribe(self, client: Any, userdata: Any, request: int, reasons: Any, properties: Any) -> None:
        self._granted[request] = not reasons[0].is_failure

    def _on_message(self, client: mqtt.Client, userdata: Any, message: Any) -> None:
        # If the connection has ended by the time of the acknowledgement, the broker sends the message again.
        confirm = partial(client.ack, message.mid, 1) if message.qos else None
        self._inbox.put(Incoming(message.topic, message.payload, confirm))

    def _resume_reading(self) -> None:
        if wire := self._socket():
            self._loop.add_reader(wire, self._read)
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        for _ in range(PACKETS_PER_READ):
            waiting = len(self._inbox)
            self._client.loop_read()
            if len(self._inbox) == waiting:
                break
        self._news.set()
        wire = self._socket()
        if wire and self._inbox.full:
            if self._loop.remove_reader(wire):
                self._inbox.on_room(self._resume_reading)
        elif isinstance(wire, ssl.SSLSocket) and wire.pending():  # decrypted bytes do not wake the loop
            self._loop.call_soon(self._read)

    def _write(self) -> None:
        self._client.loop_write()
        self._news.set()

    def _keep_alive(self) -> None:
        if self._client.loop_misc() == mqtt.MQTT_ERR_SUCCESS:
            self._loop.call_later(1, self._keep_alive)
        self._news.set()


class OutsideLink:
    """A session that outlasts the service, so the broker keeps QoS 1 samples while the service is away."""

    def __init__(
        self, address: Address, client_id: str, inbox: Inbox, filters: Sequence[str], status: bool
    ) -> None:
        self.connected = False
        self._address, self._client_id, self._inbox = address, client_id, inbox
        self._filters, self._status = filters, status
        self._credentials, self._tls = credentials(), address.tls_context()
        self._version = mqtt.MQTTv5
        self._is_open = asyncio.Event()

    async def publish(self, messages: Sequence[Outgoing]) -> None:
        for message in messages:
            while True:
                await self._is_open.wait()
                with suppress(ConnectionError):
                    await self._connection.publish(message)
                    break
                await asyncio.sleep(0.1)

    async def keep_up(self) -> None:
        pause_s, complaint = 0.0, ""
        while True:
            client, session = self._new_client()
            self._connection = _Connection(client, self._inbox)
            try:
                await self._connection.open(self._address, session)
                await self._attend(self._connection)
            except OSError as error:
                if str(error) == _UNSUPPORTED_VERSION:
                    self._version = mqtt.MQTTv311
                if self.connected or complaint != str(error):
                    pause_s, complaint = 0.1, str(error)
                    log.warning("no connection to %s: %s; trying again", self._address, complaint)
            finally:
                self.connected = False
                self._is_open.clear()
                await self._connection.close()
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)

    def _new_client(self) -> tuple[mqtt.Client, dict[str, Any]]:
        """With the arguments of `connect` that ask for a lasting session."""
        is_version_5 = self._version == mqtt.MQTTv5
        client = mqtt.Client(
            CallbackAPIVersion.VERSION2, self._client_id, clean_session=None if is_version_5 else False,
            protocol=self._version, reconnect_on_failure=False, manual_ack=True,
        )  # fmt: skip
        client.username_pw_set(*self._credentials)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._status:
            client.will_set(topics.STATUS, topics.OFFLINE, qos=1, retain=True)
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_S, MOST_IN_FLIGHT
        return client, {"clean_start": False, "properties": properties} if is_version_5 else {}

    async def _attend(self, connection: _Connection) -> None:
        """The broker's answers come after the session's backlog, so the service must work meanwhile."""
        self._is_open.set()
        for topic_filter in self._filters:
            await connection.subscribe(topic_filter)
        if self._status:
            await connection.publish(Outgoing(topics.STATUS, topics.ONLINE, retain=True, qos=1))
        self.connected = True
        log.info("connected to %s", self._address)
        await connection.until(lambda: False)


@asynccontextmanager
async def outside_broker(
    address: Address, client_id: str, inbox: Inbox, filters: Sequence[str], status: bool = True
) -> AsyncIterator[OutsideLink]:
    link = OutsideLink(address, client_id, inbox, filters, status)
    keeping_up = asyncio.create_task(link.keep_up())
    try:
        yield link
    finally:
        if link.connected and status:
            with suppress(TimeoutError):
                await asyncio.wait_for(link.publish([Outgoing(topics.STATUS, topics.OFFLINE, True, 1)]), 2)
        keeping_up.cancel()
        with suppress(asyncio.CancelledError):
            await keeping_up
