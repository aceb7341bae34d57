"""From a study file to the runs that it asks for. All that can be wrong with it is found here."""

import glob
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from streamsvc.analysis.air.request import AirRequest
from streamsvc.analysis.compare.scope import chooser
from streamsvc.analysis.compare.sides import Zones, roads_of
from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.emissions import Evaluation
from streamsvc.analysis.study.file import BASELINE, Layer, PeriodTable, StudyFile, VariantTable, read_study
from streamsvc.analysis.study.routes import check_routes
from streamsvc.analysis.study.scenario import Scenario, Words, words_of
from streamsvc.analysis.study.sources import Simulation, Source, TrajectoryFile
from streamsvc.analysis.study.year import cases as yearly
from streamsvc.analysis.study.year.calendar import Calendar
from streamsvc.errors import INPUT_ERRORS, StreamsvcError
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.pipeline.core import Core
from streamsvc.pipeline.panes import Grid
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options
from streamsvc_drivers.registry import open_driver
from streamsvc_drivers.simulators.sumo import SumoScenario
from streamsvc_models.errors import causes
from streamsvc_models.fleet.catalogue import load_class
from streamsvc_models.fleet.mix import Fleet

USUAL_SEEDS = list(range(1, 11))
_VEHICLES = ("fleet", "vehicle_class")  # either takes the place of both
_OF_FILES = ("replications", "end_s")


@dataclass(frozen=True)
class Plan:
    path: Path
    file: StudyFile
    cases: Sequence[Case]  # the baseline's first
    networks: dict[Path, Network]
    calendar: Calendar | None
    air: dict[str, AirRequest]  # by variant; empty without [air]
    keys: dict[str, Any] | None = None  # if they came without a file, which `path` then only names

    @property
    def variants(self) -> list[str]:
        return [BASELINE, *self.file.variants]

    @property
    def simulates(self) -> bool:
        return any(isinstance(case.sources[0], Simulation) for case in self.cases)

    def without_folder(self, text: str) -> str:
        """A client need not see the folders of the consultant's machine."""
        return text.replace(f"{self.path.parent}{os.sep}", "")

    def shown(self, path: Path) -> str:
        inside = path.is_relative_to(self.path.parent)
        return (path.relative_to(self.path.parent) if inside else Path("…", *path.parts[-2:])).as_posix()

    def cases_of(self, variant: str) -> list[Case]:
        return [case for case in self.cases if case.variant == variant]

    def network_of(self, variant: str) -> Path | None:
        return self.cases_of(variant)[0].evaluation.settings.network

    def inputs(self) -> list[Path]:
        own = [self.path] if self.keys is None else []
        named = (path for case in self.cases for path in case.evaluation.settings.paths().values())
        read = (path for case in self.cases for source in case.sources for path in source.files())
        of_air = (path for request in self.air.values() for path in request.files.values())
        return list(dict.fromkeys([*own, *read, *named, *of_air]))


@contextmanager
def blaming(key: str) -> Iterator[None]:
    try:
        yield
    except INPUT_ERRORS as error:
        raise StreamsvcError(f"{key}: {error}") from error


def air_key(variant: str) -> str:
    return "air" if variant == BASELINE else f"variants.{variant}.air"


def read_plan(path: Path, keys: dict[str, Any] | None = None) -> Plan:
    file = read_study(path, keys)
    with blaming(str(path)):
        planner = _Planner(file, path.absolute().parent)
        variants = {BASELINE: VariantTable.model_construct(), **file.variants}
        periods = file.periods or {"": PeriodTable.model_construct()}
        cases = [
            planner.case(*variant, *period) for variant in variants.items() for period in periods.items()
        ]
        air = {name: planner.air(name) for name in variants if file.air is not None}
        plan = Plan(path.absolute(), file, cases, planner.networks, planner.calendar, air, keys)
        _check_counts(cases)
        check_routes(file.routes, plan.networks.values())
        _check_hourly_segments(plan)
    return plan


Layers = dict[str, Layer]  # by what their keys begin with; later ones win


class _Planner:
    def __init__(self, file: StudyFile, folder: Path) -> None:
        self._file, self._folder = file, folder
        self.networks: dict[Path, Network] = {}
        self.calendar = yearly.calendar_of(file, file.year) if file.year else None
        self._opened = cache(TrajectoryFile.of)

    def case(self, variant_name: str, variant: VariantTable, period_name: str, period: PeriodTable) -> Case:
        both = f"variants.{variant_name}.periods.{period_name}."
        layers: Layers = {
            "": self._file,
            f"periods.{period_name}.": period,
            f"variants.{variant_name}.": variant,
            both: variant.periods.get(period_name, Layer.model_construct()),
        }
        of_period, of_variant, of_both = (self._said(*layer) for layer in list(layers.items())[1:])
        if clashes := of_period & of_variant - of_both:
            raise StreamsvcError(
                f"variants.{variant_name} and periods.{period_name} both give {min(clashes)}; "
                f"say under [{both[:-1]}] what holds for the two together"
            )
        sources = self._sources(layers, variant.seeds or self._file.seeds)
        warm_up_s, key = self._file.warm_up_s, "warm_up_s"
        if period.warm_up_s is not None:
            warm_up_s, key = period.warm_up_s, f"periods.{period_name}.warm_up_s"
        if isinstance(sources[0], Simulation):
            with blaming(key):
                _check_warm_up(warm_up_s, sources[0].scenario)
        firsts_s = [source.first_s for source in sources if isinstance(source, TrajectoryFile)]
        origin_s = min(firsts_s) // 60 * 60 if firsts_s and warm_up_s else None
        if isinstance(sources[0], TrajectoryFile) and (end_s := sources[0].end_s) is not None:
            begin_s = max(firsts_s) if origin_s is None else origin_s + warm_up_s
            if end_s <= begin_s:
                raise StreamsvcError(
                    f"{_last_with_end(layers)}end_s: is on the files' clock, and must lie after "
                    f"{begin_s:,.0f} s, where the counting begins"
                )
        settings = self._settings(layers, sources[0].network)
        evaluation = Evaluation(settings, warm_up_s, origin_s)
        case = Case(variant_name, period_name, sources, evaluation, self._zones(settings, layers))
        if self.calendar:
            yearly.check(case, self.calendar.year)
        return case

    def air(self, variant: str) -> AirRequest:
        try:
            return AirRequest.model_validate(self._file.air_of(variant), context=self._folder)
        except ValidationError as error:
            raise StreamsvcError(f"{air_key(variant)}: {causes(error)}") from error

    def _words(self, prefix: str, layer: Layer) -> Words:
        with blaming(f"{prefix}sumo"):
            return words_of(layer.sumo, self._folder)

    def _said(self, prefix: str, layer: Layer) -> set[str]:
        """What a layer would take from another."""
        words = [f"--{name}" for name, value in self._words(prefix, layer).items() if value[:1] != ","]
        names = ["a fleet or class" if name in _VEHICLES else name for name in layer.settings | layer.reading]
        traffic = ["a scenario or trajectories"] * bool(layer.scenario or layer.trajectories)
        return {*words, *names, *traffic, *layer.model_fields_set & {*_OF_FILES}}

    def _sources(self, layers: Layers, seeds: list[int] | None) -> Sequence[Source]:
        giving = [prefix for prefix, layer in layers.items() if layer.scenario or layer.trajectories]
        if not giving:
            period = list(layers)[1] if self._file.periods else ""
            raise StreamsvcError(f"{period}scenario: is missing; give a .sumocfg, or a list of trajectories")
        prefix, layer = giving[-1], layers[giving[-1]]
        reading = Options(**{name: value for each in layers.values() for name, value in each.reading.items()})
        # A variant's files cannot follow what a period says to SUMO, unless they are that period's own.
        _, of_period, of_variant, _ = prefixes = list(layers)
        later = prefixes[prefixes.index(of_period if prefix == of_variant else prefix) :]
        misplaced, needed = (_OF_FILES, "trajectories") if layer.scenario else (["sumo"], "a scenario")
        if idle := [
            each + key for each in later for key in misplaced if getattr(layers[each], key) not in (None, [])
        ]:
            raise StreamsvcError(f"{idle[0]}: would do nothing without {needed}")
        if layer.scenario:
            scenario = self._scenario(layers, prefix)
            return [Simulation(scenario, seed, reading) for seed in seeds or USUAL_SEEDS]
        replications = next(filter(None, (each.replications for each in reversed(layers.values()))), None)
        with blaming(f"{prefix}trajectories"):
            files = self._files(layer.trajectories or [], replications, reading)
            if seeds and len(seeds) != len(files):
                raise StreamsvcError(f"there are {len(files)}, but seeds asks for {len(seeds)}")
        return [replace(file, end_s=layers[_last_with_end(layers)].end_s) for file in files]

    def _scenario(self, layers: Layers, prefix: str) -> Scenario:
        config = self._folder / (layers[prefix].scenario or "")
        with blaming(f"{prefix}scenario"):
            if not config.is_file():
                raise StreamsvcError(f"there is no file {config}")
            if not isinstance(open_driver(str(config)), SumoScenario):
                raise StreamsvcError(f"{config} is no configuration of SUMO; list results under trajectories")
        words = {each: self._words(each, layer) for each, layer in layers.items() if layer.sumo}
        with blaming(" or ".join([f"{prefix}scenario", *(f"{each}sumo" for each in words)])):
            return Scenario.of(config, list(words.values()))

    def _files(
        self, names: list[str], replications: list[int] | None, reading: Options
    ) -> list[TrajectoryFile]:
        paths = [path for name in names for path in self._matching(name)]
        readings = [replace(reading, replication=each) for each in replications or ()] or [reading]
        files = [self._opened(path, each) for path in paths for each in readings]
        seen: dict[object, TrajectoryFile] = {}
        for file in files:
            if (content := (file.digest, file.reading)) in seen:
                raise StreamsvcError(
                    f"{file.label} repeats {seen[content].label}; each must be another seed's"
                )
            seen[content] = file
        return files

    def _matching(self, name: str) -> list[Path]:
        """In the order of their numbers, so that run_10 comes after run_9."""
        if (self._folder / name).is_file():
            return [self._folder / name]
        found = glob.glob(name, root_dir=self._folder)  # noqa: PTH207, as Path's takes no absolute pattern
        found.sort(key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), each))
        if not (paths := [self._folder / each for each in found if (self._folder / each).is_file()]):
            raise StreamsvcError(f"there is no file {self._folder / name}")
        return paths

    def _settings(self, layers: Layers, own_network: Path | None) -> Settings:
        given: dict[str, Any] = {"mix": "mean", "network": own_network}
        for layer in layers.values():
            if layer.settings.keys() & _VEHICLES:
                given |= dict.fromkeys(_VEHICLES)
            given |= layer.settings
        if self.calendar:
            if "ambient_c" in given:
                key = f"{_last_to_say(layers, 'ambient_c')}ambient_c"
                raise StreamsvcError(f"{key}: a year takes the air from year.temperatures_c")
            given = yearly.with_all_causes(given, self.calendar)
        with blaming(_last_to_say(layers, *given).removesuffix(".") or BASELINE):
            settings = Settings.of(given)
        for name, read in (("fleet", Fleet), ("vehicle_class", load_class), ("network", self._network)):
            if value := getattr(settings, name):
                with blaming(_last_to_say(layers, name) + name.removeprefix("vehicle_")):
                    read(value)
        return settings

    def _zones(self, settings: Settings, layers: Layers) -> Zones:
        network = self.networks[settings.network] if settings.network else None
        with blaming(f"{_last_to_say(layers, 'fleet')}fleet"):
            zones = Core(settings, network, Grid.of(settings.window_s)).zones
        return zones.segments() if zones else {}

    def _network(self, path: Path) -> None:
        if path not in self.networks:
            self.networks[path] = read_network(path)


def _last_to_say(layers: Layers, *settings: str) -> str:
    return next((prefix for prefix in reversed(layers) if layers[prefix].settings.keys() & settings), "")


def _last_with_end(layers: Layers) -> str:
    return next((prefix for prefix in reversed(layers) if layers[prefix].end_s is not None), "")


def _check_warm_up(warm_up_s: float, scenario: Scenario) -> None:
    if warm_up_s >= scenario.duration_s:
        raise StreamsvcError(f"{warm_up_s:g} s leave nothing of a run of {scenario.duration_s:g} s")
    if scenario.duration_s == math.inf and warm_up_s > max(scenario.departures_s, 0):
        raise StreamsvcError(
            f"{warm_up_s:g} s outlast the last departure, after {scenario.departures_s:g} s; "
            "shorten it, or give the scenario an --end"
        )


def _check_counts(cases: Sequence[Case]) -> None:
    for case in cases:
        if len(case.sources) != len(cases[0].sources):
            key = "seeds" if isinstance(case.sources[0], Simulation) else "trajectories"
            owner = f"periods.{case.period}" if case.variant == BASELINE else f"variants.{case.variant}"
            raise StreamsvcError(
                f"{owner}.{key}: {case.label} has {len(case.sources)} and {cases[0].label} has "
                f"{len(cases[0].sources)}; they are compared in pairs, so give each as many"
            )


def _check_hourly_segments(plan: Plan) -> None:
    roads = {name: road for network in plan.networks.values() for name, road in roads_of(network).items()}
    for pattern in (plan.file.year and plan.file.year.hourly_segments) or ():
        if roads and not any(map(chooser([pattern], roads) or bool, roads)):
            raise StreamsvcError(f"year.hourly_segments: the network has no segment or street {pattern!r}")
