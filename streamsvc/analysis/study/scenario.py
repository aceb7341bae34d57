"""A SUMO scenario as a study runs it: with a seed, with its outputs apart, and to its proper end."""

import math
import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

from streamsvc.analysis.study.cache import file_digest
from streamsvc.analysis.study.tables import unknown
from streamsvc.errors import StreamsvcError
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.files.opening import xml_elements
from streamsvc_drivers.simulators.sumo import SumoScenario, sumo_program
from streamsvc_drivers.simulators.sumo_command import version_of
from streamsvc_drivers.simulators.sumo_options import DEMAND, NETWORK, SumoOptions, arguments_of, seconds

_REFUSED = {
    "seed": "the study sets the seed; choose it with the key seeds",
    "random": "the study sets the seed; choose it with the key seeds",
    "configuration-file": "name the configuration with the key scenario",
    "remote-port": "a study cannot wait for a TraCI client; have the client write trajectories",
    "output-prefix": "the study keeps SUMO's outputs of each seed apart by itself",
}
_LOG, _SUMMARY = "streamsvc-log", "streamsvc-summary"
_PROPER_ENDS = ("The final simulation step has been reached", "All vehicles have left the simulation")
_NAMING_INPUTS = {"include": "href", "rerouter": "file", "variableSpeedSign": "file", "calibrator": "file"}
_DEEPEST_FOLDER = 40

Words = dict[str, str]  # values by the option's full name; one that adds to an earlier begins with a comma


class _Option(NamedTuple):
    name: str
    is_file: bool
    is_input: bool


@cache
def sumo_version() -> str:
    return ".".join(map(str, version_of(*sumo_program())))


def _sumo(*words: str) -> bytes:
    program, environment = sumo_program()
    done = subprocess.run([program, *words], env=environment, capture_output=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise StreamsvcError(f"SUMO says: {' '.join(done.stderr.decode(errors='replace').split())[:500]}")
    return done.stdout


@cache
def _known_options() -> dict[str, _Option]:
    """By each of their names, as the installed SUMO describes them."""
    known: dict[str, _Option] = {}
    for section in ElementTree.fromstring(_sumo("--save-template", "stdout")):
        for each in section:
            is_file = each.get("type") == "FILE"
            is_read = section.tag in ("input", "routing", "fcd_replay_device") and "output" not in each.tag
            names = [each.tag, *each.get("synonymes", "").split()]
            known |= dict.fromkeys(names, _Option(each.tag, is_file, is_file and is_read))
    return known


def words_of(typed: Sequence[str], folder: Path) -> Words:
    """What a key `sumo` says, with its files as seen from `folder`."""
    words: Words = {}
    for name, value, (first, *rest) in arguments_of(typed):
        if first[0] not in "-+" or len(rest) > ("=" not in first) or " " in name:
            raise StreamsvcError(
                f'{" ".join([first, *rest])!r} must be an option and its value, as in "--scale", "1.2"'
            )
        if not (option := _known_options().get(name)):
            raise StreamsvcError(unknown(name, _known_options(), "option of SUMO"))
        if option.name in _REFUSED or option.name in words:
            raise StreamsvcError(f"{first}: {_REFUSED.get(option.name, 'is given twice')}")
        if option.is_file:
            names = (os.path.expandvars(each.strip()) for each in value.split(",") if each.strip())
            value = ",".join(str(folder / Path(each).expanduser()) for each in names)
        words[option.name] = "," * first.startswith("+") + value
    return words


class _Demand(NamedTuple):
    """What route and additional files hold."""

    files: tuple[Path, ...] = ()  # they, and those that they name, however indirectly
    vehicles: int = 0  # other than those of flows
    last_departure_s: float = -math.inf


@dataclass(frozen=True)
class Scenario:
    config: Path
    words: Words
    options: SumoOptions  # those of both
    demand: _Demand

    @classmethod
    def of(cls, config: Path, layers: Sequence[Words]) -> "Scenario":
        """Later layers win."""
        options, words = _configured(config), {}
        for name, value in (pair for layer in layers for pair in layer.items()):
            whole = (options.get(name, "") + value).lstrip(",") if value.startswith(",") else value
            options[name] = words[name] = whole
        with tempfile.TemporaryDirectory() as folder:  # this has SUMO check the options, and do no more
            _sumo("-c", str(config), *_typed(words), "-C", str(Path(folder, "checked.sumocfg")))
        if "remote-port" in options:
            raise StreamsvcError(f"remote-port: {_REFUSED['remote-port']}")
        if not options.files(NETWORK):
            raise StreamsvcError(f"{config} names no {NETWORK}")
        for name in filter(_is_input, options):
            if absent := [path for path in options.files(name) if not path.is_file()]:
                raise StreamsvcError(f"{name}: there is no file {absent[0]}")
        return cls(config, words, options, _demand(tuple(options.files(*DEMAND))))

    def files(self) -> list[Path]:
        inputs = self.options.files(*filter(_is_input, sorted(self.options)))
        return list(dict.fromkeys([*inputs, *self.demand.files]))

    def content(self) -> object:
        """All that decides the traffic but the seed, wherever the files lie."""
        options = SumoOptions(_configured(self.config) | self.words)
        values = {
            name: list(map(file_digest, options.files(name))) if _is_input(name) else value
            for name, value in sorted(options.items())
            if _is_input(name) or not _known_options()[name].is_file
        }
        return sumo_version(), values, list(map(file_digest, self.demand.files))

    @property
    def network(self) -> Path:
        return self.options.files(NETWORK)[0]

    @property
    def duration_s(self) -> float:
        """Infinite if it runs until the last vehicle has arrived."""
        end_s = self.options.number("end")
        return end_s - self._begin_s if end_s >= 0 else math.inf

    @property
    def departures_s(self) -> float:
        """How long vehicles go on departing, as far as the files say."""
        last_s = self.demand.last_departure_s
        return last_s - self._begin_s if last_s > -math.inf else math.inf

    @property
    def _begin_s(self) -> float:
        return seconds(self.options.get("begin", "0"))

    def driver(self, seed: int, reading: Options, outputs: Path) -> Driver:
        """Whatever SUMO writes goes to `outputs`, since the seeds would overwrite each other's files."""
        outputs.mkdir()
        # SUMO puts the prefix between each output's own folder and its name.
        prefix = f"{os.pardir}{os.sep}" * _DEEPEST_FOLDER + f"{outputs.relative_to(outputs.anchor)}{os.sep}"
        own = {
            "seed": str(seed),
            "random": "false",
            "output-prefix": prefix if outputs.anchor == self.config.anchor else f"study-{seed}-",
            "summary-output": str(outputs / f"{_SUMMARY}.xml"),
            "summary-output.period": "-1",
            "log": str(outputs / f"{_LOG}.txt"),
            "no-step-log": "true",
            "language": "C",
        }
        return SumoScenario(str(self.config), replace(reading, simulator_arguments=_typed(self.words | own)))

    def counts(self, outputs: Path) -> dict[str, int]:
        """What SUMO says of its trips at the end. It also exits with 0 when it was interrupted."""
        log = next(outputs.glob(f"*{_LOG}*")).read_text(errors="replace")
        reason = re.search(r"^Reason: (.*)", log, re.MULTILINE)
        if not (reason and reason[1].startswith(_PROPER_ENDS)):
            raise StreamsvcError(
                f"SUMO stopped before the scenario's end: {reason[1] if reason else 'it gave no reason'}"
            )
        last: dict[str, str] = {}
        for tag, attributes in xml_elements(next(outputs.glob(f"*{_SUMMARY}*"))):
            last = attributes if tag == "step" else last
        loaded, running, waiting, discarded, teleports = (
            int(last.get(name, 0)) for name in ("loaded", "running", "waiting", "discarded", "teleports")
        )
        # SUMO counts the vehicles that a scale below 1 takes away as discarded too, but for those of flows.
        thinned = max(1 - float(self.options.get("scale", 1)), 0) * min(loaded, self.demand.vehicles)
        may_give_up = "max-depart-delay" in self.options or self.options.is_on("ignore-route-errors")
        given_up = max(discarded - math.ceil(thinned), 0) if may_give_up else 0
        return {"unfinished": running, "never_inserted": waiting + given_up, "teleports": teleports}


def check_output_folder(folder: Path) -> None:
    if "TIME" in str(folder):
        raise StreamsvcError(f"SUMO cannot write to {folder}, as it puts the clock for TIME; choose another")


def _typed(words: Words) -> tuple[str, ...]:
    return tuple(word for name, value in words.items() for word in (f"--{name}", value))


def _is_input(name: str) -> bool:
    return _known_options()[name].is_input


def _configured(config: Path) -> SumoOptions:
    options = SumoOptions()
    for name, value in SumoOptions.of_scenario(config).items():
        if option := _known_options().get(name):  # SUMO itself refuses the others
            if option.is_input and option.name not in (NETWORK, *DEMAND, "load-state"):
                value = ",".join(str(config.parent / unquote(each.strip())) for each in value.split(","))
            options[option.name] = value
    return options


def _demand(named: tuple[Path, ...]) -> _Demand:
    files, vehicles, last_s = list(named), 0, -math.inf
    for file in files:  # grows meanwhile
        held = _held_in(file, file_digest(file))
        if absent := [each for each in held.files if not each.is_file()]:
            raise StreamsvcError(f"{file} names {absent[0]}, and there is no such file")
        files += [each for each in held.files if each not in files]
        vehicles, last_s = vehicles + held.vehicles, max(last_s, held.last_departure_s)
    return _Demand(tuple(files), vehicles, last_s)


@cache
def _held_in(file: Path, _digest: str) -> _Demand:
    named, vehicles, last_s = {}, 0, -math.inf
    for tag, attributes in xml_elements(file):
        if tag in ("vehicle", "trip", "flow"):
            time_s = seconds(attributes.get("end" if tag == "flow" else "depart"))
            vehicles, last_s = (
                vehicles + (tag != "flow"),
                max(last_s, math.inf if math.isnan(time_s) else time_s),
            )
        elif name := attributes.get(_NAMING_INPUTS.get(tag, "")):
            named[name] = (file.parent / name).resolve()
    return _Demand(tuple(named.values()), vehicles, last_s)
