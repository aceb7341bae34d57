"""Where one seed's traffic comes from: a simulation, or a file of trajectories."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamsvc.analysis.study.cache import code_digest, digest, file_digest
from streamsvc.analysis.study.scenario import Scenario
from streamsvc.errors import StreamsvcError
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.frame import numbers, since_s
from streamsvc_drivers.registry import open_driver
from streamsvc_drivers.simulators.fcd_samples import SumoDriver
from streamsvc_drivers.simulators.sumo import SumoScenario


def _key(content: object, reading: Options) -> str:
    side_files = [file_digest(path) for path in (*reading.type_files, *reading.dbc_files)]
    return digest(
        code_digest("streamsvc_drivers"), content, replace(reading, type_files=(), dbc_files=()), side_files
    )


@dataclass(frozen=True)
class Simulation:
    scenario: Scenario
    seed: int
    reading: Options

    @property
    def network(self) -> Path:
        return self.scenario.network

    @property
    def label(self) -> str:
        return f"seed {self.seed}"

    def files(self) -> list[Path]:
        return [self.scenario.config, *self.scenario.files(), *self.reading.type_files]

    def key(self) -> str:
        return _key((self.scenario.content(), self.seed), self.reading)


@dataclass(frozen=True)
class TrajectoryFile:
    path: Path
    reading: Options
    # What its reader finds by itself:
    network: Path | None
    side_files: tuple[Path, ...]
    types_digest: str
    first_s: float
    tells_time: bool  # when its simulation began and ended, also with empty roads
    end_s: float | None = None  # as the study file gives it

    @classmethod
    def of(cls, path: Path, reading: Options) -> "TrajectoryFile":
        """Reads its beginning, so that a file of no use is refused early."""
        driver = open_driver(str(path), reading)
        if isinstance(driver, SumoScenario):
            raise StreamsvcError(f"{path} is a scenario; name it with the key scenario")
        with closing(driver.frames()) as frames:
            first = next(filter(len, frames), None)
        if first is None:
            raise StreamsvcError(f"{path} has no samples")
        first_s = min(since_s(first), np.fmin.reduce(numbers(first, "time_s"), initial=math.inf))
        if not math.isfinite(first_s):
            raise StreamsvcError(f"{path} does not begin with usable times")
        side_files, types, tells_time = _side_files(driver), digest(driver.types), since_s(first) < math.inf
        return cls(path, reading, driver.network, side_files, types, float(first_s), tells_time)

    @property
    def label(self) -> str:
        replication = self.reading.replication
        return self.path.name + ("" if replication is None else f", replication {replication}")

    @property
    def digest(self) -> str:
        return file_digest(self.path)

    def files(self) -> list[Path]:
        return [self.path, *self.side_files, *self.reading.type_files]

    def key(self) -> str:
        contents = [file_digest(path) for path in (self.path, *self.side_files)]
        return _key((self.path.name, contents, self.types_digest, self.end_s), self.reading)


def _side_files(driver: Driver) -> tuple[Path, ...]:
    """SUMO's output names the files that plan its stops."""
    if not isinstance(driver, SumoDriver):
        return ()
    return tuple(filter(None, [*driver.files_read, driver.lanes_file and driver.lanes_file.absolute()]))


Source = Simulation | TrajectoryFile
