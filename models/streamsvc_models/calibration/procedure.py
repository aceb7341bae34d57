"""The steps of a calibration, in order."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from streamsvc_models.calibration import alignment, cleaning, mechanics, scores
from streamsvc_models.calibration.alignment import Lag
from streamsvc_models.calibration.log import ENGINE, Columns, Log, Trip
from streamsvc_models.calibration.maps import with_maps
from streamsvc_models.calibration.matrix import with_catalyst, with_matrix
from streamsvc_models.calibration.operation import FEWEST_S, targets
from streamsvc_models.calibration.parts import combustion, measured_fuel_g_s
from streamsvc_models.conditions import Conditions, ModelName
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.trace import drive
from streamsvc_models.physics.resampling import usual_step_s
from streamsvc_models.quantities import FUEL, INDEX, MAPPED_AND_CO2
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.file import Vehicle

SHORTEST_LOG_S = 180

# For each source, the drives in it that have their own clock, with the columns that `log` names.
Recordings = Mapping[str, Sequence[Columns]]


@dataclass(frozen=True)
class Known:
    """What the user says, and the fit then leaves alone."""

    model: ModelName = "phem"
    start: Literal["hot", "cold"] = "hot"
    mass_kg: float | None = None
    power_kw: float | None = None
    road_load: tuple[float, float, float] | None = None  # N, N/(km/h), N/(km/h)²
    delay_s: float | None = None
    static: bool = False  # the matrix has no axis for manifold pressure
    engine_out: bool = False  # measured ahead of the three-way catalyst

    def conditions(self, model: ModelName | None = None) -> Conditions:
        return Conditions(model=model or self.model, start=self.start)

    def applied(self, vehicle: Vehicle) -> Vehicle:
        vehicle = vehicle.resized(self.mass_kg, self.power_kw)
        return mechanics.with_road_load(vehicle, *self.road_load) if self.road_load else vehicle


@dataclass
class Prepared:
    """Logs that are clean and aligned."""

    trips: list[Trip] = field(default_factory=list)
    set_aside: Counter[str] = field(default_factory=Counter)
    lags: dict[str, dict[str, Lag]] = field(default_factory=dict)  # by source and species

    def log(self, model: str) -> Log:
        """At 1 Hz for PHEM, and for EMPA as fast as the slowest trip, up to 10 Hz."""
        slowest_s = max(usual_step_s(trip["time_s"]) for trip in self.trips)
        return Log.of(self.trips, 1 / np.clip(round(1 / slowest_s), 1, 10) if model == "empa" else 1.0)


@dataclass(frozen=True)
class Calibration:
    vehicle: Vehicle
    start: Vehicle  # the starting class with what is known
    known: Known
    prepared: Prepared
    log: Log
    held_out: dict[str, Floats]  # for each measured species, predicted from motion by a fit without that row
    split: str


def _with_mechanics(vehicle: Vehicle, log: Log, known: Known) -> Vehicle:
    fuel_g_s = measured_fuel_g_s(vehicle, log)
    given = {"air", "rolling"} if known.road_load else set()
    if known.mass_kg or log.measured_s("mass_kg"):
        given.add("mass")
    if log.measured_s("mass_kg") and not known.mass_kg:
        vehicle = vehicle.resized(round(float(np.nanmean(log["mass_kg"]))), None)
        vehicle = mechanics.with_road_load(vehicle, *known.road_load) if known.road_load else vehicle
    if log.measured_s("grade_pct") or not log.measured_s("altitude_m"):
        given.add("altitude")
    if not known.power_kw:
        vehicle = mechanics.with_enough_power(vehicle, fuel_g_s)
    vehicle = mechanics.with_gears(mechanics.with_engine_speeds(vehicle, log), log)
    vehicle = mechanics.with_shifting(mechanics.with_start_stop(vehicle, log, fuel_g_s), log)
    return mechanics.with_body(vehicle, log, fuel_g_s, given, known.conditions("phem"))


def _aligned(trips: Sequence[Trip], vehicle: Vehicle, known: Known) -> tuple[list[Trip], dict[str, Lag]]:
    log = Log.of(trips)
    species = [name for name in MAPPED_AND_CO2 if log.measured_s(name)]
    if known.delay_s is not None:
        lags = dict.fromkeys(species, Lag(known.delay_s))
        return alignment.aligned(trips, log, np.ones(len(log)), lags), lags
    rates, points = drive(vehicle, log.steps(*ENGINE), known.conditions("phem"))
    flow = alignment.estimated_flow(vehicle, points["engine_rpm"], rates[:, FUEL])
    return alignment.align(trips, log, rates[:, FUEL], flow, species)


def prepare(recordings: Recordings, like: Vehicle, known: Known) -> Prepared:
    """Each recording has its own delays. They show best against a vehicle that is roughly fitted already."""
    prepared, vehicle = Prepared(), known.applied(like)
    rated_power_kw = combustion(vehicle).engine.rated_power_kw
    by_source: dict[str, list[Trip]] = {}
    for source, drives in recordings.items():
        for columns in drives:
            for trip in cleaning.trips_of(columns, rated_power_kw, prepared.set_aside):
                by_source.setdefault(source, []).append(trip)
    _require_enough([trip for trips in by_source.values() for trip in trips], prepared.set_aside)
    roughly = [trip for trips in by_source.values() for trip in _aligned(trips, vehicle, known)[0]]
    vehicle = _with_mechanics(vehicle, Log.of(roughly), known)
    for source, trips in by_source.items():
        restored, prepared.lags[source] = _aligned(trips, vehicle, known)
        prepared.trips += restored
    _require_enough(prepared.trips, prepared.set_aside)
    return prepared


def _require_enough(trips: Sequence[Trip], set_aside: Counter[str]) -> None:
    log = Log.of(trips) if trips else None
    usable_s = max(log.measured_s(name) for name in MAPPED_AND_CO2) if log else 0
    if usable_s < SHORTEST_LOG_S:
        causes = "".join(f"; set aside {count:,} {cause}" for cause, count in (+set_aside).items())
        raise ModelError(
            f"a fit needs at least {SHORTEST_LOG_S} s with speed and a measured rate, "
            f"and there are {usable_s:.0f}{causes}"
        )
    if log and np.sum(log["speed_m_s"] > 1) < FEWEST_S:
        raise ModelError(f"the vehicle moves for less than {FEWEST_S} s, which is too little for a fit")


def fit(like: Vehicle, log: Log, fast_log: Log | None, known: Known) -> Vehicle:
    """Mechanics and maps from the 1 Hz log, and a matrix from `fast_log` if there is one."""
    vehicle = known.applied(like).model_copy(update={"model": known.model, "matrix": None})
    vehicle = with_maps(_with_mechanics(vehicle, log, known), log, known.conditions("phem"))
    return with_matrix(vehicle, fast_log, known.conditions("empa"), known.static) if fast_log else vehicle


def predict(vehicle: Vehicle, log: Log, known: Known) -> dict[str, Floats]:
    """From motion alone, for each species that the log has."""
    rates = drive(vehicle, log.steps(), known.conditions()).rates
    return {name: rates[:, INDEX[name]] for name in MAPPED_AND_CO2 if log.measured_s(name)}


def cross_validate(
    like: Vehicle, prepared: Prepared, known: Known, progress: Callable[[str], object] = len
) -> tuple[dict[str, Floats], str]:
    """Every fold repeats the whole fit. Only the cleaning and the delays come from all the data."""
    slow, log = prepared.log("phem"), prepared.log(known.model)
    slow_fold, split = scores.folds(slow)
    fold = slow_fold[slow.rows_at(log)]
    held_out = {name: np.full(len(log), np.nan) for name in MAPPED_AND_CO2 if log.measured_s(name)}
    for index in range(scores.FOLDS):
        progress(f"Cross-validating, fold {index + 1} of {scores.FOLDS}")
        rest = slow.hiding(slow_fold == index)
        if not targets(like, rest):
            continue
        vehicle = fit(like, rest, log.hiding(fold == index) if known.model == "empa" else None, known)
        for name, rates in predict(vehicle, log, known).items():
            held_out[name][fold == index] = rates[fold == index]
    return held_out, split


def calibrate(
    recordings: Recordings, like: Vehicle, known: Known, progress: Callable[[str], object] = len
) -> Calibration:
    if known.engine_out and (known.model != "empa" or like.fuel == "diesel"):
        raise ModelError("only the EMPA model of a spark-ignition engine has a catalyst for engine-out logs")
    progress("Cleaning and aligning")
    prepared = prepare(recordings, like, known)
    progress("Fitting")
    vehicle = fit(like, prepared.log("phem"), prepared.log("empa"), known)
    held_out, split = cross_validate(like, prepared, known, progress)
    log = prepared.log(known.model)
    if known.engine_out:
        vehicle = with_catalyst(vehicle, targets(vehicle, log))
    return Calibration(vehicle, known.applied(like), known, prepared, log, held_out, split)
