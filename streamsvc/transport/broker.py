"""The embedded MQTT broker.

It is our own because it must confirm a sample only once that is stored, and must slow a sender down
when the service is behind. The brokers that install with pip do neither.
"""

import asyncio
import logging
import socket
import ssl
import sys
import time
from asyncio import sslproto
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from streamsvc.transport import topics
from streamsvc.transport.connection import CONNECT_WITHIN_S, FAREWELL_S, Connection, Hub
from streamsvc.transport.messages import Outgoing
from streamsvc.transport.packets import Message, Reason

__all__ = ["EmbeddedLink", "Hub", "embedded_broker"]

log = logging.getLogger(__name__)

SPARE_FILES = 256  # for HTTP, the store, and the sockets below
SPARE_SOCKETS = 64  # on which further clients are told that the broker is full
MACOS_OPEN_MAX = 10_240
ACCEPT_AGAIN_S = 0.1
TLS_READ_BYTES = 1 << 15


class EmbeddedLink:
    connected = True
    reconnections = 0

    def __init__(self, hub: Hub) -> None:
        self._hub = hub

    async def publish(self, messages: Sequence[Outgoing]) -> None:
        for message in messages:
            self._hub.router.route(Message(message.topic, message.payload, message.retain))


@asynccontextmanager
async def embedded_broker(
    hub: Hub, listener: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[EmbeddedLink]:
    files = _allow_open_files(hub.most_clients + SPARE_FILES)
    spare_files = min(SPARE_FILES, files // 2)
    if files - spare_files < hub.most_clients:
        hub.most_clients = files - spare_files
        log.info("the limit of %d open files leaves room for %d MQTT clients", files, hub.most_clients)
    most_sockets = hub.most_clients + spare_files * SPARE_SOCKETS // SPARE_FILES
    if tls:  # asyncio has no public way to shrink its 256 kB for each connection: 2.6 GB for 10,000
        sslproto.SSLProtocol.max_size = TLS_READ_BYTES
    hub.router.route(Message(topics.STATUS, topics.ONLINE, retain=True))
    accepting = asyncio.create_task(_accept(hub, listener, tls, most_sockets))
    watchdog = asyncio.create_task(_close_mute_connections(hub))
    try:
        yield EmbeddedLink(hub)
    finally:
        watchdog.cancel()
        accepting.cancel()
        await asyncio.wait([accepting])
        listener.close()
        hub.router.route(Message(topics.STATUS, topics.OFFLINE, retain=True))
        for connection in list(hub.connections):
            connection.dismiss(Reason.SHUTTING_DOWN, "the service is stopping")
        for _ in range(100):  # until the last results have left
            if hub.connections:
                await asyncio.sleep(FAREWELL_S / 100)


def _allow_open_files(wanted: int) -> int:
    """Raises the process's soft limit as far as it may and need be. Returns the files that it then allows."""
    if sys.platform == "win32":
        return wanted  # sockets do not count there
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft, hard = (wanted if limit == resource.RLIM_INFINITY else min(limit, wanted) for limit in limits)
    for files in (hard, min(hard, MACOS_OPEN_MAX)):  # macOS may refuse what its hard limit allows
        if files > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (files, limits[1]))
                return files
    return soft


async def _accept(hub: Hub, listener: socket.socket, tls: ssl.SSLContext | None, most_sockets: int) -> None:
    """asyncio's own server accepts until no file is left. Here, further clients wait in the kernel."""
    loop, room = asyncio.get_running_loop(), asyncio.Semaphore(most_sockets)
    attending: set[asyncio.Task[None]] = set()  # the loop holds tasks only weakly

    async def attend(accepted: socket.socket) -> None:
        connection, handshake_s = Connection(hub), CONNECT_WITHIN_S if tls else None
        try:
            with suppress(OSError):  # the handshake failed
                await loop.connect_accepted_socket(
                    lambda: connection, accepted, ssl=tls, ssl_handshake_timeout=handshake_s
                )
                await connection.lost.wait()
        finally:
            room.release()

    listener.setblocking(False)
    try:
        while await room.acquire():
            try:
                accepted, _ = await loop.sock_accept(listener)
            except OSError as error:
                room.release()
                hub.count_refusal("the listener", Reason.UNSPECIFIED, str(error))
                await asyncio.sleep(ACCEPT_AGAIN_S)
                continue
            attending.add(task := asyncio.create_task(attend(accepted)))
            task.add_done_callback(attending.discard)
    finally:
        for task in attending:  # this ends handshakes, and leaves connections open
            task.cancel()


async def _close_mute_connections(hub: Hub) -> None:
    while True:
        await asyncio.sleep(1)
        now = time.monotonic()
        for connection in list(hub.connections):
            connection.close_if_mute(now)
