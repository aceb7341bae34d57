"""Which class each vehicle has, decided when its trip starts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.admission import UNKNOWN_CLASS, Verdicts
from streamsvc.pipeline.keys import NO_NAME, Indices, Keys, KeyTable, column_keys, scramble
from streamsvc.pipeline.notes import Notes
from streamsvc.settings import Settings
from streamsvc_drivers.frame import Frame, VehicleType
from streamsvc_models.conditions import Corrections
from streamsvc_models.corrections import limit_notes
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.class_table import ClassTable
from streamsvc_models.evaluation.registry import model_note
from streamsvc_models.fleet.catalogue import load_class, own_name
from streamsvc_models.fleet.kinds import hbefa_kind
from streamsvc_models.fleet.mix import ILLUSTRATIVE_NOTE, Fleet, is_illustrative
from streamsvc_models.runtime.jit import kernel

MOST_TYPES = 100_000
MOST_CLASS_NAMES = 2000
UNNAMED_NOTE = "samples that name no vehicle got {}, the commonest class of their mix; choose with --class"


@kernel
def _lots(vehicle_keys: Keys) -> NDArray[np.float64]:
    """A number from 0 to 1 that depends on the vehicle's id alone."""
    lots = np.empty(len(vehicle_keys))
    for row in range(len(lots)):
        lots[row] = (scramble(vehicle_keys[row]) >> np.uint64(11)) / 2.0**53
    return lots


class _Lottery(NamedTuple):
    names: list[str]
    bounds: NDArray[np.float64]  # between one name's lots and the next's
    commonest: int
    indices: NDArray[np.int64]  # -1 until the class is first drawn


class Classes:
    def __init__(self, settings: Settings, notes: Notes) -> None:
        self.class_table = ClassTable(settings)
        self.types: dict[str, VehicleType] = {}
        self.names: list[str] = []  # as the input names them, by class index
        self.groups: list[tuple[str, tuple[bool, ...]]] = []  # a category, and the quantities it lacks
        self.group_of_class: Indices = np.zeros(0, np.int32)
        self._settings, self._notes = settings, notes
        self._fleet = Fleet(settings.fleet)
        self._index_of: dict[str, int] = {}
        self._unknown: set[str] = set()
        self._lotteries: dict[int, _Lottery] = {}  # by the key of a type or class
        self._lotteries_types: dict[str, VehicleType] = {}  # what they were made from
        self.change(settings)
        if settings.vehicle_class:
            self.index(settings.vehicle_class)

    def change(self, corrections: Corrections) -> None:
        """Samples from now on are driven under these corrections."""
        self.class_table.change(corrections)
        for note in limit_notes(corrections):
            self._notes.add(note)

    def describe_types(self, types: Mapping[str, Sequence[str]]) -> None:
        for name, description in types.items():
            if len(self.types) < MOST_TYPES:
                self.types[name] = VehicleType(*description)

    def index(self, name: str) -> int:
        """Loads the class on first use."""
        if name not in self._index_of:
            vehicle = load_class(name) if name == self._settings.vehicle_class else self._fleet.load(name)
            index = self.class_table.add(vehicle.resized(self._settings.mass_kg, self._settings.power_kw))
            if note := model_note(vehicle, self._settings):
                self._notes.add(note)
            if hbefa_kind(name):
                self._notes.add(f"{name} is modelled as {vehicle.name}, not with HBEFA's factors")
            group = (vehicle.category, tuple(self.class_table.lacks(index).tolist()))
            if group not in self.groups:
                self.groups.append(group)
            self.group_of_class = np.append(self.group_of_class, np.int32(self.groups.index(group)))
            self.names.append(name)
            self._index_of[name] = index
        return self._index_of[name]

    def _is_known(self, name: str) -> bool:
        if name in self._index_of or name in self._unknown:
            return name in self._index_of
        if len(self._index_of) + len(self._unknown) >= MOST_CLASS_NAMES and not own_name(name):
            self._notes.add(f"beyond {MOST_CLASS_NAMES:,} class names, only the built-in ones are known")
            return False
        try:
            self.index(name)
        except ModelError as error:
            self._notes.add(str(error))
            self._unknown.add(name)
            return False
        return True

    def reject_unknown(self, frame: Frame, verdicts: Verdicts) -> None:
        if self._settings.vehicle_class or "class" not in frame.schema.names:
            return
        indices, firsts = KeyTable().add(column_keys(frame, "class"))
        names = (frame["class"][row].as_py() for row in firsts.tolist())
        unknown = np.array([bool(name) and not self._is_known(name) for name in names], bool)
        if unknown.any():
            verdicts[unknown[indices]] = UNKNOWN_CLASS

    def draw(self, starts: Frame, vehicle_keys: Keys) -> Indices:
        """`--class` decides, then the sample's own class, then a draw from the mix of its type."""
        if self._settings.vehicle_class:
            return np.zeros(len(starts), np.int32)
        class_keys = column_keys(starts, "class")
        if self._lotteries_types != self.types:
            self._lotteries, self._lotteries_types = {}, dict(self.types)
        kinds_met = KeyTable()
        kinds, firsts = kinds_met.add(
            np.where(class_keys != NO_NAME, ~class_keys, column_keys(starts, "type"))
        )
        by_kind = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        lots, drawn = _lots(vehicle_keys), np.empty(len(starts), np.int32)
        unnamed = column_keys(starts, "vehicle") == NO_NAME
        for key, first, rows in zip(kinds_met.keys.tolist(), firsts.tolist(), by_kind, strict=True):
            lottery = self._lotteries.get(key) or self._new_lottery(
                key, starts.slice(first, 1).to_pylist()[0]
            )
            picks = np.searchsorted(lottery.bounds, lots[rows], side="right")
            if len(lottery.names) > 1 and unnamed[rows].any():  # a file's name must not decide its numbers
                picks[unnamed[rows]] = lottery.commonest
                self._notes.add(UNNAMED_NOTE.format(lottery.names[lottery.commonest]))
            for pick in set(picks[lottery.indices[picks] < 0].tolist()):
                name = lottery.names[pick]
                lottery.indices[pick] = self.index(name if self._is_known(name) else "no-data")
            drawn[rows] = lottery.indices[picks]
        return drawn

    def _new_lottery(self, key: int, sample: Mapping[str, str | None]) -> _Lottery:
        mix = self._mix(sample)
        bounds = np.cumsum(shares := list(mix.values()))
        lottery = _Lottery(list(mix), bounds[:-1] / bounds[-1], int(np.argmax(shares)), np.full(len(mix), -1))
        if len(self._lotteries) < MOST_TYPES:
            self._lotteries[key] = lottery
        return lottery

    def _mix(self, sample: Mapping[str, str | None]) -> dict[str, float]:
        if name := sample.get("class"):
            return {name: 1}
        type_name = sample.get("type") or ""
        if type_name not in self.types:  # SUMO writes TYPE@VEHICLE once TraCI has changed a vehicle
            type_name = type_name.partition("@")[0]
        mix = self._fleet.mix(type_name, *self.types.get(type_name, VehicleType()))
        if is_illustrative(mix):
            self._notes.add(ILLUSTRATIVE_NOTE)
        return mix
