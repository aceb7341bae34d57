"""The service's link to an outside broker, which it keeps up."""

import asyncio
import logging
import math
import random
import socket
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamsvc.transport import topics
from streamsvc.transport.address import Address, credentials
from streamsvc.transport.inbox_client import InboxClient
from streamsvc.transport.messages import Inbox, Outgoing
from streamsvc.transport.sizes import SAFE_BYTES, SizeLimit, fitted

log = logging.getLogger(__name__)

SESSION_S = 7 * 86_400
MOST_IN_FLIGHT = 65_535
LONGEST_PAUSE_S = 4.0
KEEP_ALIVE_S = 30
_UNSUPPORTED_VERSION = 132
_NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class OutsideLink:
    """A session that outlasts the service, so the broker keeps QoS 1 samples while the service is away."""

    def __init__(
        self, address: Address, client_id: str, inbox: Inbox, filters: Sequence[str], status: bool
    ) -> None:
        self.connected, self.reconnections = False, 0
        self._address, self._inbox, self._filters, self._status = address, inbox, filters, status
        self._client: InboxClient | None = None
        self._changed = asyncio.Event()
        self._version = aiomqtt.ProtocolVersion.V5
        self._limit, self._under_way_bytes = SizeLimit(), 0
        user, password = credentials()
        self._options: dict[str, Any] = {
            "identifier": client_id,
            "username": user,
            "password": password,
            "tls_context": address.tls_context(),
            "will": aiomqtt.Will(topics.STATUS, topics.OFFLINE, qos=1, retain=True) if status else None,
            "socket_options": [_NO_DELAY],
            "keepalive": KEEP_ALIVE_S,
        }

    async def publish(self, messages: Sequence[Outgoing]) -> None:
        waiting = deque(messages)
        while waiting:
            self._changed.clear()
            if client := self._client:
                sending = asyncio.create_task(self._send(client, waiting))
                lost = asyncio.create_task(self._changed.wait())
                try:
                    await asyncio.wait((sending, lost), return_when=asyncio.FIRST_COMPLETED)
                finally:
                    sending.cancel()
                    lost.cancel()
                if sending.done():
                    sending.result()
            else:
                await self._changed.wait()

    async def _send(self, client: InboxClient, waiting: deque[Outgoing]) -> None:
        """A message waits until all its parts are sent, so that it can be split anew for a lower limit."""
        try:
            while waiting:
                if await self._send_parts(client, waiting[0]):
                    waiting.popleft()
                    self._limit.note_delivery()
        except aiomqtt.MqttError:
            await asyncio.sleep(0.1)

    async def _send_parts(self, client: InboxClient, message: Outgoing) -> bool:
        """False if smaller ones are worth a try."""
        for topic, payload, retain, qos in fitted(message, self._limit.payload_bytes(message.topic)):
            self._under_way_bytes = len(payload)
            is_taken = await client.send(topic, payload, qos, retain)
            self._under_way_bytes = 0
            if not is_taken and len(payload) > SAFE_BYTES:
                self._limit.note_loss(len(payload))
                return False
            if not is_taken:
                log.error("%s loses a message of %d bytes, which the broker refuses", topic, len(payload))
        return True

    async def keep_up(self) -> None:
        pause_s, complaint = 0.0, ""
        while True:
            try:
                async with self._new_client() as client:
                    await self._attend(client)
            except aiomqtt.MqttError as error:
                if getattr(error, "rc", None) == _UNSUPPORTED_VERSION:
                    self._version = aiomqtt.ProtocolVersion.V311
                if self.connected or complaint != str(error):
                    pause_s, complaint = 0.1, str(error)
                    log.warning("no connection to %s: %s; trying again", self._address, complaint)
            finally:
                if self._client:
                    self.reconnections += 1
                    self._limit.note_loss(self._under_way_bytes)
                else:
                    self._limit.note_outage()
                self.connected, self._client, self._under_way_bytes = False, None, 0
                self._changed.set()
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)

    def _new_client(self) -> InboxClient:
        session: dict[str, Any] = {"clean_session": False}
        if self._version == aiomqtt.ProtocolVersion.V5:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_S, MOST_IN_FLIGHT
            session = {"clean_start": False, "properties": properties}
        address = self._address
        return InboxClient(
            self._inbox, address.host, address.port, protocol=self._version, **session, **self._options
        )

    async def _attend(self, client: InboxClient) -> None:
        """The broker's answers come after the session's backlog, so the service must work meanwhile."""
        client.read_in_bursts()
        self._client, self._limit.packet_bytes = client, client.packet_bytes
        self._changed.set()
        tasks = [asyncio.create_task(self._greet(client)), asyncio.create_task(client.until_lost())]
        try:
            for task in asyncio.as_completed(tasks):
                await task
        finally:
            for task in tasks:
                task.cancel()

    async def _greet(self, client: InboxClient) -> None:
        for topic_filter in self._filters:
            (granted,) = await client.subscribe(topic_filter, qos=1, timeout=math.inf)
            if getattr(granted, "value", granted) >= 0x80:
                raise aiomqtt.MqttError(f"the broker refuses the subscription to {topic_filter}")
        if self._status:
            await client.publish(topics.STATUS, topics.ONLINE, qos=1, retain=True, timeout=math.inf)
        self.connected = True
        log.info("connected to %s", self._address)


@asynccontextmanager
async def outside_broker(
    address: Address,
    client_id: str,
    inbox: Inbox,
    filters: Sequence[str],
    status: bool = True,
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
