"""SUMO: a scenario's network and vehicle types, and FCD output as XML, CSV or Parquet, or while it runs.

A running SUMO writes FCD to a socket, and so waits whenever its reader does.
"""

import html
import importlib.util
import math
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.opening import HEAD_BYTES, opened, utf8_chunks, xml_elements
from streamsvc_drivers.frame import Frame, VehicleType, flags, floats, from_numpy, to_frame, to_numpy, without
from streamsvc_drivers.simulators.fcd_scanner import FcdScanner, grade_pct

_TYPE_OPTIONS = ("route-files", "routes", "r", "additional-files", "additional", "a")
NETWORK_OPTIONS = ("net-file", "net", "n")
INPUT_OPTIONS = (*NETWORK_OPTIONS, *_TYPE_OPTIONS)
_SUMOS_OWN_TYPES = {
    "DEFAULT_VEHTYPE": VehicleType("passenger"),
    "DEFAULT_BIKETYPE": VehicleType("bicycle"),
    "DEFAULT_TAXITYPE": VehicleType("taxi"),
    "DEFAULT_RAILTYPE": VehicleType("rail"),
}
CHUNK_BYTES = 1 << 22
PEDESTRIANS = "pedestrian or container"
_NUMBERS = {
    "time": "time_s",
    "speed": "speed_m_s",
    "acceleration": "accel_m_s2",
    "pos": "position_m",
    "slope": "slope",
}
_TEXTS = {"id": "vehicle", "type": "type", "lane": "lane", "edge": "segment"}


def _value(attributes: dict[str, str]) -> str:
    return attributes.get("value", attributes.get("v", ""))


def read_options(config: Path) -> dict[str, str]:
    values = ((name, _value(attributes)) for name, attributes in xml_elements(config))
    return {name: value for name, value in values if value}


def listed_files(options: dict[str, str], names: Iterable[str]) -> list[Path]:
    return [Path(file.strip()) for name in names for file in options.get(name, "").split(",") if file.strip()]


class SumoDriver(Driver):
    """A source of SUMO's samples, which name their vehicle types without describing them."""

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self.types.update(_SUMOS_OWN_TYPES)
        self._mass_kg: dict[str, float] = {}
        self._read: set[Path] = set()

    def read_types(self, files: Iterable[Path]) -> None:
        """From configuration, route or additional files."""
        for path in files:
            if path.resolve() not in self._read:
                self._read.add(path.resolve())
                self.read_types([path.parent / named for named in self._read_types(path)])

    def _read_types(self, path: Path) -> Iterator[Path]:
        """Yields the files that this one names."""
        for tag, attributes in xml_elements(path):
            if tag == "vType" and "id" in attributes:
                name = attributes["id"]
                self.types[name] = VehicleType(
                    attributes.get("vClass", ""), attributes.get("emissionClass", "")
                )
                if "mass" in attributes:
                    try:
                        self._mass_kg[name] = float(attributes["mass"]) + float(attributes.get("loading", 0))
                    except ValueError as error:
                        raise DriverError(f"{path}: the mass of type '{name}' is not a number") from error
            elif tag == "include" and "href" in attributes:
                yield Path(attributes["href"])
            elif tag in _TYPE_OPTIONS:
                yield from listed_files({tag: _value(attributes)}, [tag])

    def read_types_named_in(self, header: str, folder: Path) -> None:
        """SUMO repeats its options atop its output. Use the files they name, unless told of others."""
        if self.options.type_files:
            self.read_types(self.options.type_files)
            return
        found = re.findall(r'<([\w-]+) value="([^"]*)"', header)
        options = {name: html.unescape(value) for name, value in found}
        for named in listed_files(options, _TYPE_OPTIONS):
            path = next((path for path in (folder / named, named) if path.is_file()), None)
            if path is None:
                self.notes.append(f"{named} was not found: if it defines vehicle types, give it with --types")
                continue
            try:
                self.read_types([path])
            except DriverError as error:
                self.notes.append(f"vehicle types were not read: {error}")

    def with_masses(self, frame: Frame) -> Frame:
        if not self._mass_kg or "type" not in frame.schema.names:
            return frame
        types = frame["type"].dictionary_encode(null_encoding="encode")
        names = types.dictionary.to_pylist()
        masses_kg = np.array([self._mass_kg.get(name, math.nan) for name in names], float)
        return frame.append_column("mass_kg", from_numpy(masses_kg[to_numpy(types.indices, np.int32)]))


class FcdXml(SumoDriver):
    def frames(self) -> Generator[Frame, None, None]:
        path = Path(self.source)
        with opened(path) as file:
            for frame in self.scan(utf8_chunks(file, CHUNK_BYTES), path.parent):
                self.progress = file.progress
                yield frame

    def scan(self, chunks: Iterable[bytes], folder: Path | None) -> Iterator[Frame]:
        """`folder` is where to look for the files that the header names; None if the types are known."""
        scanner, header = FcdScanner(self.source), b""
        for chunk in chunks:
            frames = scanner.feed(chunk)
            if folder is not None:
                header = (header + chunk[:HEAD_BYTES])[:HEAD_BYTES]
                if b"<timestep" not in header and not any(frames):
                    continue
                self.read_types_named_in(header.decode(errors="replace"), folder)
                folder = None
            if scanner.persons:
                self.skipped[PEDESTRIANS] = scanner.persons
            yield from map(self.with_masses, frames)
        if not scanner.finished:
            self.note_cut_off(self.source)


def _attribute(column: str) -> str:
    return column.removeprefix("timestep_").removeprefix("vehicle_")


def _is_filled(array: pa.Array) -> NDArray[np.bool_]:
    return flags(pc.not_equal(array.cast(pa.string()), ""))


class FcdTable(SumoDriver):
    def frames(self) -> Generator[Frame, None, None]:
        from streamsvc_drivers.files.batches import Batches  # XML need not wait for the table reader

        self.read_types(self.options.type_files)
        batches = Batches(Path(self.source), self)
        if absent := {"id", "speed"} - {_attribute(name) for name in batches.names}:
            named = " and ".join(sorted(absent))
            raise DriverError(f"{self.source} was written without the attribute {named}")
        numeric = [name for name in batches.names if _attribute(name) in _NUMBERS]
        text = [name for name in batches.names if _attribute(name) in _TEXTS]
        has_slopes = False
        for batch in batches.read(numeric, text):
            names = [(_NUMBERS | _TEXTS)[_attribute(name)] for name in batch.schema.names]
            batch = self._vehicles(batch.rename_columns(names))
            frame = to_frame(batch)
            if "slope" in batch.schema.names:
                slope_deg = floats(batch["slope"])
                has_slopes |= bool(np.nan_to_num(slope_deg).any())
                if has_slopes:  # from then on, or a level stretch would keep the last grade
                    frame = frame.append_column("grade_pct", from_numpy(grade_pct(slope_deg)))
            yield self.with_masses(frame)

    def _vehicles(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """An empty step is a row with only a time. A person has an edge where vehicles have a lane."""
        batch = batch.filter(from_numpy(_is_filled(batch["vehicle"])))
        if not {"lane", "segment"} <= set(batch.schema.names):
            return batch
        return without(batch, ~_is_filled(batch["lane"]), self.skipped, PEDESTRIANS).drop_columns("segment")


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
