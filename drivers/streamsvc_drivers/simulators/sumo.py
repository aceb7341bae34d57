"""SUMO: a scenario's network and vehicle types, and FCD output as XML, CSV or Parquet, or while it runs.

A running SUMO writes FCD to a socket, and so waits whenever its reader does.
"""

import importlib.util
import math
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.opening import HEAD_BYTES, opened, utf8_chunks
from streamsvc_drivers.frame import Frame
from streamsvc_drivers.simulators import sumo_command
from streamsvc_drivers.simulators.fcd_samples import PEDESTRIANS, SumoDriver
from streamsvc_drivers.simulators.fcd_scanner import FcdScanner
from streamsvc_drivers.simulators.sumo_engines import shut_off_limits_s
from streamsvc_drivers.simulators.sumo_options import DEMAND, NETWORK, SumoOptions

CHUNK_BYTES = 1 << 22


class FcdXml(SumoDriver):
    def frames(self) -> Generator[Frame, None, None]:
        with opened(Path(self.source)) as file:
            for frame in self.samples(self.scan(utf8_chunks(file, CHUNK_BYTES), reads_ahead=True)):
                self.progress = file.progress
                yield frame

    def scan(self, chunks: Iterable[bytes], reads_ahead: bool = False) -> Iterator[Frame]:
        scanner, header, has_begun = FcdScanner(self.source), b"", False

        def with_header_kept() -> Iterator[bytes]:
            nonlocal header
            for chunk in chunks:
                header += chunk[: HEAD_BYTES - len(header)]
                yield chunk

        texts = with_header_kept()
        for frames in scanner.feed_all(texts) if reads_ahead else map(scanner.feed, texts):
            if not has_begun:
                if b"<timestep" not in header and not any(frames):
                    continue
                self.read_header(header.decode(errors="replace"))
                has_begun = True
            if scanner.persons:
                self.skipped[PEDESTRIANS] = scanner.persons
            yield from frames
        if not scanner.finished:
            self.note_cut_off(self.source)

    def read_header(self, header: str) -> None:
        """Uses the files that it names, unless told of others, and says what the output leaves out."""
        options = self.sumo_options = SumoOptions.of_header(header)
        self.is_complete = bool(options)
        output = None if self.live else Path(self.source)
        found = {named: options.find(named, output) for named in options.files(*DEMAND)}
        self.lanes_file = next((options.find(named, output) for named in options.files(NETWORK)), None)
        self.read_files(self.options.type_files)
        for named, path in found.items():
            try:
                if path:
                    self.read_files([path], with_types=not self.options.type_files)
                elif not self.options.type_files:
                    self.note(
                        f"{named} was not found: if it defines vehicle types or stops, give it with --types"
                    )
            except DriverError as error:
                self.note(f"{'stops' if self.options.type_files else 'vehicle types'} were not read: {error}")
        self.knows_stops = bool(found) and all(found.values()) and not self.has_unplanned_stops
        if "<netstate" not in header:
            device = "emissions" if "<emission-export" in header else "fcd"
            omissions = list(options.omissions(device))
            if device == "fcd" and self._opts_out and not any("chosen" in each for each in omissions):
                omissions.append("only the vehicles whose params do not switch it off (has.fcd.device)")
            for omission in omissions:
                self.note(
                    f"{self.source} holds {omission}: write it without that, or run the .sumocfg itself"
                )

    @property
    def _opts_out(self) -> bool:
        return not self.param_keys.isdisjoint(sumo_command.OWN_CHOICE)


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
            yield from self.samples(self.scan(_received(server, lambda: True)))


class SumoScenario(FcdXml):
    """Starts SUMO on a `.sumocfg`."""

    def files(self) -> list[Path]:
        return [Path(self.source), *filter(Path.is_file, self._scenario.files(NETWORK, *DEMAND))]

    @cached_property
    def _scenario(self) -> SumoOptions:
        return SumoOptions.of_scenario(Path(self.source), self.options.simulator_arguments)

    def read_header(self, header: str) -> None:
        """The scenario has said it all."""

    def frames(self) -> Generator[Frame, None, None]:
        options = self.sumo_options = self._scenario
        self.network = next(iter(options.files(NETWORK)), None)
        self.read_files([*options.files(*DEMAND, "load-state"), *self.options.type_files])
        self.is_complete, self.knows_stops = True, not self.has_unplanned_stops
        program, environment = sumo_program()
        with (
            socket.create_server(("127.0.0.1", 0)) as server,
            tempfile.TemporaryFile() as log,
            tempfile.TemporaryDirectory(prefix="streamsvc-") as folder,
        ):
            changes = self._changes(program, environment, Path(folder))
            self.sumo_options = SumoOptions(options | changes)
            changes["fcd-output"] = f"127.0.0.1:{server.getsockname()[1]}"
            words = sumo_command.words_of(self.options.simulator_arguments, changes)
            sumo = subprocess.Popen(
                [program, "-c", self.source, *words],
                env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=log,
            )  # fmt: skip
            try:
                yield from self.samples(self.scan(_received(server, lambda: sumo.poll() is None)))
                if sumo.wait():
                    log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
                    raise DriverError(f"SUMO stopped with code {sumo.returncode}: {_errors(log.read())}")
            finally:
                sumo.kill()
                sumo.wait()

    def _changes(self, program: str, environment: dict[str, str], folder: Path) -> dict[str, str]:
        """To the user's options."""
        options, wanted = self._scenario, self._more_attributes()
        is_recent = (
            bool(wanted) and sumo_command.version_of(program, environment) >= sumo_command.TESTED_VERSION
        )
        changes = sumo_command.overruling(options, wanted if is_recent else ())
        changes |= sumo_command.without_filters(options, folder)
        overruled = [name for name in options if name in {*changes, "device.fcd.explicit"} - {*DEMAND}]
        if self._opts_out:
            changes |= sumo_command.without_opting_out(SumoOptions(options | changes), folder)
            overruled.append("has.fcd.device")
        if overruled:
            self.note(f"overruled {', '.join(overruled)}, so that SUMO reports every vehicle in every step")
        if "fcd-output" in options:
            self.note(
                f"{options['fcd-output']} is not written, because streamsvc takes SUMO's only FCD output"
            )
        return changes

    def _more_attributes(self) -> list[str]:
        """`fuel` shows when an engine is off, but slows SUMO, so it is asked for only where one may be."""
        if self._scenario.is_on("mesosim"):
            return []
        limits_s = [shut_off_limits_s(params) for params in self.sumo_types.params.values()]
        may_stop = any(self.stops.longest_s > stop_s or auto_s < math.inf for stop_s, auto_s in limits_s)
        engine = ["fuel", "waiting"] if may_stop or not self.knows_stops else []
        return [*engine, "personNumber"] if self.sumo_types.weighs_riders else engine


def _errors(log: bytes) -> str:
    lines = [line for line in log.decode(errors="replace").splitlines() if not line.startswith("Warning")]
    hint = " (on Debian or Ubuntu: apt install libx11-6 libxext6 libxrender1 libgl1 libatomic1)"
    return " ".join(lines[-5:]) + (hint if b"shared libraries" in log else "")
