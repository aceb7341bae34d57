"""A source's frames, kept as its driver gave them, so that another fleet needs no other simulation."""

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.frame_files import frames_in, written
from streamsvc.analysis.study import cache
from streamsvc.analysis.study.sources import Simulation, Source, TrajectoryFile
from streamsvc.errors import StreamsvcError
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.frame import (
    Frame,
    VehicleType,
    complete_until,
    from_numpy,
    numbers,
    since_s,
    until_s,
    with_numbers,
)
from streamsvc_drivers.neighbours import held_on
from streamsvc_drivers.registry import open_driver
from streamsvc_drivers.simulators.sumo_engines import HALTING_M_S

STUCK_S = 300.0  # after which SUMO, by default, takes a vehicle out of a jam
DEADLOCK_S = 3600.0  # our assumption: traffic that has stood for so long will never move again
_FRAMES, _DESCRIPTION = "frames.arrows", "description.json"


class Traffic(msgspec.Struct, frozen=True):
    """What became of a run's trips, with those of the warm-up. Only SUMO tells the last two."""

    trips: int
    unfinished: int  # on the road at the end; until `spans.counted`, in a file's last sample
    stuck: int  # that stood for STUCK_S on end, with the engine on
    never_inserted: int | None = None
    teleports: int | None = None


class _Description(msgspec.Struct):
    name: str
    types: dict[str, VehicleType]
    notes: list[str]
    skipped: dict[str, int]
    first_s: float
    traffic: Traffic


class Kept(Driver):
    """Gives the frames again, with all that their driver knew at their end."""

    def __init__(self, folder: Path, shown_as: str) -> None:
        super().__init__(shown_as, Options())
        self._folder = folder
        described = msgspec.json.decode((folder / _DESCRIPTION).read_bytes(), type=_Description)
        self.name, self.types, self.notes = described.name, described.types, described.notes
        self.first_s, self.traffic = described.first_s, described.traffic
        self.skipped.update(described.skipped)

    def frames(self) -> Generator[Frame, None, None]:
        return frames_in(self._folder / _FRAMES)


def keep(source: Source, folder: Path) -> None:
    with cache.making(folder) as draft:
        if isinstance(source, Simulation):
            driver = source.scenario.driver(source.seed, source.reading, draft / "sumo")
        else:
            driver = open_driver(str(source.path), source.reading)
        watch = _Watch(never_ends=isinstance(source, Simulation) and source.scenario.duration_s == math.inf)
        with closing(driver.frames()) as frames, pa.OSFile(str(draft / _FRAMES), "wb") as file:
            end_s = source.end_s if isinstance(source, TrajectoryFile) else None
            watch.follow(written(frames if end_s is None else _ended(frames, end_s), file))
        if any("is cut off" in note for note in driver.notes):
            raise StreamsvcError("its trajectories are cut off, so its totals would be too low")
        counts = watch.counts()
        if isinstance(source, Simulation):
            counts |= source.scenario.counts(draft / "sumo")
        if not counts["trips"]:
            raise StreamsvcError("it has no vehicles")
        described = _Description(
            driver.name, driver.types, driver.notes, driver.skipped, watch.first_s, Traffic(**counts)
        )
        (draft / _DESCRIPTION).write_bytes(msgspec.json.encode(described))
        cache.refuse_if_changed(folder, source.key())


def _ended(frames: Iterable[Frame], end_s: float) -> Iterator[Frame]:
    """Cut there, or with empty roads until then. A file that tells an earlier end keeps that."""
    frame = None
    for frame in frames:
        earlier = frame.filter(from_numpy(~(numbers(frame, "time_s") >= end_s)))
        yield complete_until(earlier, min(until_s(frame), end_s))
    if frame is not None and until_s(frame) == -math.inf:
        yield complete_until(frame.slice(0, 0), end_s)


class _Watch:
    def __init__(self, never_ends: bool) -> None:
        self.first_s, self._last_s = math.inf, -math.inf
        self._never_ends = never_ends
        self._seen: set[str] = set()
        self._stuck: set[str] = set()
        self._at_end: set[str] = set()

    def counts(self) -> dict[str, int]:
        return {"trips": len(self._seen), "unfinished": len(self._at_end), "stuck": len(self._stuck)}

    def follow(self, frames: Iterable[Frame]) -> None:
        for frame in held_on(map(self._with_last_moves, frames), "moved_s"):
            times_s, moves_s = numbers(frame, "time_s"), numbers(frame, "moved_s")
            last_s = float(np.fmax.reduce(times_s, initial=self._last_s))
            self._at_end = self._at_end if last_s == self._last_s else set()
            self._last_s = last_s
            self._seen.update(pc.unique(frame["vehicle"]).to_pylist())
            self._at_end.update(frame["vehicle"].filter(from_numpy(times_s == last_s)).to_pylist())
            is_stuck = from_numpy(times_s - moves_s >= STUCK_S)
            self._stuck.update(pc.unique(frame["vehicle"].filter(is_stuck)).to_pylist())
            moved_s = float(np.fmax.reduce(moves_s, initial=self.first_s))
            if self._never_ends and last_s - moved_s > DEADLOCK_S:
                raise StreamsvcError(
                    f"gridlock: no vehicle has moved since {moved_s:,.0f} s, so SUMO would never end; "
                    "mend the scenario, or give it an --end"
                )

    def _with_last_moves(self, frame: Frame) -> Frame:
        """A parked vehicle is not held up."""
        names, times_s = frame.schema.names, numbers(frame, "time_s")
        self.first_s = float(np.fmin.reduce(times_s, initial=min(self.first_s, since_s(frame))))
        is_free = ~(numbers(frame, "speed_m_s") <= HALTING_M_S)
        if "ignition" in names:
            is_free |= numbers(frame, "ignition") == 0
        vehicles = frame["vehicle"] if "vehicle" in names else pa.nulls(len(frame), pa.string())
        rows = pa.record_batch({"time_s": frame["time_s"], "vehicle": vehicles})
        return with_numbers(rows, "moved_s", np.where(is_free, times_s, np.nan))
