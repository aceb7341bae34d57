"""SUMO while it runs. It writes FCD to a socket, and so waits whenever its reader does."""

import importlib.util
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from urllib.parse import urlsplit

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Frame
from streamsvc_drivers.simulators.sumo_files import (
    CHUNK_BYTES,
    INPUT_OPTIONS,
    NETWORK_OPTIONS,
    FcdXml,
    listed_files,
    read_options,
)

# SUMO sends each vehicle on its own. Letting a few gather is cheaper for both sides than waking for each.
GATHER_S = 0.02


def sumo_home() -> Path | None:
    if (package := importlib.util.find_spec("sumo")) and package.origin:
        return Path(package.origin).parent
    return Path(os.environ["SUMO_HOME"]) if "SUMO_HOME" in os.environ else None


def sumo_program() -> tuple[str, dict[str, str]]:
    """The simulator, and the environment that it needs. The user's own SUMO_HOME comes first."""
    for home in (os.environ.get("SUMO_HOME"), sumo_home()):
        if home and (program := shutil.which("sumo", path=Path(home, "bin"))):
            projections = Path(home, "data", "proj")
            defaults = {"PROJ_LIB": str(projections)} if projections.is_dir() else {}
            return program, {**defaults, **os.environ, "SUMO_HOME": str(home)}
    if program := shutil.which("sumo"):
        return program, dict(os.environ)
    raise DriverError("SUMO was not found: install streamsvc[sumo], or set SUMO_HOME")


def _received(server: socket.socket, still_expected: Callable[[], bool]) -> Iterator[bytes]:
    server.settimeout(0.2)
    while True:
        expected = still_expected()
        try:
            connection, _ = server.accept()
            break
        except TimeoutError:
            if not expected:
                return
    with connection:
        connection.settimeout(None)
        try:
            while chunk := connection.recv(CHUNK_BYTES):
                yield chunk
                if len(chunk) < 1 << 18:
                    time.sleep(GATHER_S)
        except ConnectionError:
            return


class SumoListener(FcdXml):
    """`sumo://HOST:PORT` waits for a SUMO that the user starts with `--fcd-output HOST:PORT`."""

    live = can_wait = True

    def frames(self) -> Generator[Frame, None, None]:
        self.name = "sumo"
        try:
            address = urlsplit(self.source)
            if address.port is None:
                raise ValueError("it has no port")
            server = socket.create_server((address.hostname or "127.0.0.1", address.port))
        except (OSError, ValueError) as error:
            raise DriverError(f"cannot listen at {self.source}: {error}") from error
        with server:
            yield from self.scan(_received(server, lambda: True), Path.cwd())


class SumoScenario(FcdXml):
    """Starts SUMO on a `.sumocfg`."""

    def files(self) -> list[Path]:
        config = Path(self.source)
        named = (config.parent / file for file in listed_files(read_options(config), INPUT_OPTIONS))
        return [config, *(path for path in named if path.is_file())]

    def frames(self) -> Generator[Frame, None, None]:
        config = Path(self.source)
        options = read_options(config)
        self.network = next((config.parent / file for file in listed_files(options, NETWORK_OPTIONS)), None)
        self.read_types([config, *self.options.type_files])
        program, environment = sumo_program()
        with socket.create_server(("127.0.0.1", 0)) as server, tempfile.TemporaryFile() as log:
            command = [program, "-c", str(config), "--fcd-output", f"127.0.0.1:{server.getsockname()[1]}"]
            command += self.options.simulator_arguments
            sumo = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=log
            )
            try:
                yield from self.scan(_received(server, lambda: sumo.poll() is None), None)
                if sumo.wait():
                    log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
                    raise DriverError(f"SUMO stopped with code {sumo.returncode}: {_errors(log.read())}")
            finally:
                sumo.kill()
                sumo.wait()


def _errors(log: bytes) -> str:
    lines = [line for line in log.decode(errors="replace").splitlines() if not line.startswith("Warning")]
    hint = " (on Debian or Ubuntu: apt install libx11-6 libxext6 libxrender1 libgl1 libatomic1)"
    return " ".join(lines[-5:]) + (hint if b"shared libraries" in log else "")
