"""Which class each vehicle has, decided when its trip starts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.diagnostics import UNKNOWN_CLASS, Notes
from streamsvc.pipeline.keys import NO_NAME, Indices, Keys, KeyTable, scramble
from streamsvc.pipeline.samples import Rows, Samples
from streamsvc.pipeline.screening import Verdicts
from streamsvc.pipeline.sources import Source
from streamsvc.settings import Settings
from streamsvc_drivers.frame import VehicleType
from streamsvc_models.conditions import Corrections
from streamsvc_models.corrections import limit_notes
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.class_table import ClassTable, model_note
from streamsvc_models.fleet.catalogue import hbefa_kind, load_class, own_name
from streamsvc_models.fleet.mix import ILLUSTRATIVE_NOTE, Fleet, is_illustrative
from streamsvc_models.runtime.jit import kernel
from streamsvc_models.runtime.records import NO_CLASS

MOST_LOTTERIES = 100_000
MOST_CLASS_NAMES = 2000
UNNAMED_NOTE = "samples that name no vehicle got {}, the commonest class of their mix; choose with --class"
SLOPE_NOTE = (
    "PHEMlight takes a slope in degrees as if it were per cent, as SUMO does, so grades have 57 % of "
    "their effect; --correct-slope gives the physical one"
)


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
    is_illustrative: bool
    indices: NDArray[np.int64]  # -1 until the class is first drawn


class Classes:
    def __init__(self, settings: Settings, notes: Notes) -> None:
        self.class_table = ClassTable(settings)
        self.names: list[str] = []  # as the input names them, by class index
        self.groups: list[tuple[str, tuple[bool, ...]]] = []  # a category, and the quantities it lacks
        self.group_of_class: Indices = np.zeros(0, np.int32)
        self._settings, self._notes = settings, notes
        self._fleet = Fleet(settings.fleet)
        self._index_of: dict[str, int] = {}
        self._unknown: dict[str, str] = {}  # why, by name
        self._lotteries: dict[tuple[str, ...], _Lottery] = {}  # by a class, or by a type with its description
        self.change(settings)
        if settings.vehicle_class:
            self.index(settings.vehicle_class)

    def change(self, corrections: Corrections) -> None:
        """Samples from now on are driven under these corrections."""
        self.class_table.change(corrections)
        for note in limit_notes(corrections):
            self._notes.add(note)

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

    def _is_known(self, name: str, notes: Notes) -> bool:
        if name not in self._index_of and name not in self._unknown:
            if len(self._index_of) + len(self._unknown) >= MOST_CLASS_NAMES and not own_name(name):
                notes.add(f"beyond {MOST_CLASS_NAMES:,} class names, only the built-in ones are known")
                return False
            try:
                self.index(name)
            except ModelError as error:
                self._unknown[name] = str(error)
        if name in self._unknown:
            notes.add(self._unknown[name])
        return name in self._index_of

    def reject_unknown(self, samples: Samples, verdicts: Verdicts, source: Source) -> None:
        if self._settings.vehicle_class or "class" not in samples:
            return
        (names, places), notes = samples.distinct("class"), source.diagnostics.notes
        unknown = np.array([bool(name) and not self._is_known(name, notes) for name in names], bool)
        if unknown.any():
            verdicts[unknown[places]] = UNKNOWN_CLASS

    def count_ignored(self, samples: Samples, class_indices: Indices) -> int:
        """The accepted samples that name another class than their trip has."""
        if self._settings.vehicle_class or "class" not in samples:
            return 0
        names, places = samples.distinct("class")
        named = np.array([self._index_of.get(name, NO_CLASS) for name in names])[places]
        both_known = (named != NO_CLASS) & (class_indices != NO_CLASS)
        return int(np.count_nonzero(both_known & (named != class_indices)))

    def warn_of_slopes(self, samples: Samples) -> None:
        if (
            "grade_pct" in samples
            and SLOPE_NOTE not in self._notes
            and self.class_table.misreads_grades
            and np.nan_to_num(samples.numbers("grade_pct")).any()
        ):
            self._notes.append(SLOPE_NOTE)

    def draw(self, samples: Samples, starts: Rows, ids: Keys, source: Source) -> Indices:
        """`--class` decides, then the sample's own class, then a draw from the mix of its type."""
        if self._settings.vehicle_class:
            return np.zeros(len(starts), np.int32)
        class_keys, notes = samples.keys("class", starts), source.diagnostics.notes
        kinds, firsts = KeyTable().add(
            np.where(class_keys != NO_NAME, ~class_keys, samples.keys("type", starts))
        )
        by_kind = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        class_names, type_names = (samples.texts(column, starts[firsts]) for column in ("class", "type"))
        lots, drawn = _lots(ids), np.empty(len(starts), np.int32)
        unnamed = samples.keys("vehicle", starts) == NO_NAME
        for class_name, type_name, rows in zip(class_names, type_names, by_kind, strict=True):
            lottery = self._lottery(class_name, type_name, source.types)
            if lottery.is_illustrative:
                notes.add(ILLUSTRATIVE_NOTE)
            picks = np.searchsorted(lottery.bounds, lots[rows], side="right")
            if len(lottery.names) > 1 and unnamed[rows].any():  # a file's name must not decide its numbers
                picks[unnamed[rows]] = lottery.commonest
                notes.add(UNNAMED_NOTE.format(lottery.names[lottery.commonest]))
            for pick in set(picks[lottery.indices[picks] < 0].tolist()):
                name = lottery.names[pick]
                lottery.indices[pick] = self.index(name if self._is_known(name, self._notes) else "no-data")
            drawn[rows] = lottery.indices[picks]
        return drawn

    def _lottery(self, class_name: str, type_name: str, types: Mapping[str, VehicleType]) -> _Lottery:
        if type_name not in types:  # SUMO writes TYPE@VEHICLE once TraCI has changed a vehicle
            type_name = type_name.partition("@")[0]
        key = (class_name,) if class_name else (type_name, *types.get(type_name, VehicleType()))
        if key in self._lotteries:
            return self._lotteries[key]
        mix = {class_name: 1.0} if class_name else self._fleet.mix(*key)
        bounds = np.cumsum(shares := list(mix.values()))
        illustrative, unloaded = not class_name and is_illustrative(mix), np.full(len(mix), -1)
        lottery = _Lottery(
            list(mix), bounds[:-1] / bounds[-1], int(np.argmax(shares)), illustrative, unloaded
        )
        if len(self._lotteries) < MOST_LOTTERIES:
            self._lotteries[key] = lottery
        return lottery
