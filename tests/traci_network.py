"""A network with nothing but loopback, for SUMO's TraCI server, which listens on every interface it finds.

The client stays in this process. A socket belongs to the network in which it was made, so a small process
that holds that network makes the client's sockets, and hands them over.
"""

import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import traci

from tests import needs

_HOLDER = """
import fcntl, socket, struct
SIOCSIFFLAGS, IFF_UP, asker = 0x8914, 1, socket.socket(fileno=0)
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
asker.send(b"!")
while asker.recv(1):
    with socket.socket() as made:
        socket.send_fds(asker, [b"!"], [made.fileno()])
"""


@contextmanager
def confined():
    """Meanwhile `traci` starts SUMO in that network, and connects there. Gives a `Popen` that does so too."""
    ours, theirs = socket.socketpair()
    command = [needs.program("unshare"), "--map-root-user", "--net", sys.executable, "-Sc", _HOLDER]
    with theirs:
        holder = subprocess.Popen(command, stdin=theirs)

    def popen(words, **options):
        enter = [needs.program("nsenter"), f"--target={holder.pid}", "--user", "--net", f"--wd={Path.cwd()}"]
        return subprocess.Popen([*enter, "--preserve-credentials", *words], **options)

    def new_socket(*_):
        ours.send(b"?")
        return socket.socket(fileno=socket.recv_fds(ours, 1, 1)[1][0])

    with (
        holder,
        ours,
        patch.object(traci.main, "subprocess", SimpleNamespace(Popen=popen)),
        patch.object(traci.main, "getFreeSocketPort", needs.free_port),
        patch.object(traci.connection, "socket", SimpleNamespace(**vars(socket) | {"socket": new_socket})),
    ):
        if not ours.recv(1):
            pytest.skip("needs the right to make a network in a user namespace")
        yield popen
