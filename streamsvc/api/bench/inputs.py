"""What the evaluations take from Python: tables or paths, and settings as keywords, a dict or a file."""

import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, ParamSpec, TypeAlias, TypedDict, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from streamsvc.api.boundary import public
from streamsvc.api.keywords import FilePath, TableLike, options_of
from streamsvc.errors import SettingsError, StreamsvcError
from streamsvc.lab.bench.bench import Bench, fuel_named, read_bench
from streamsvc.lab.bench.joining import Join
from streamsvc.lab.bench.log import Log
from streamsvc.lab.tables import table_source
from streamsvc_drivers.driver import Options
from streamsvc_models.errors import ModelError, causes
from streamsvc_models.user_files import read_toml

P = ParamSpec("P")
R = TypeVar("R")

Table: TypeAlias = FilePath | TableLike
Keys: TypeAlias = Mapping[str, object]  # what a TOML file, or one of its tables, holds
Decimal: TypeAlias = Literal["point", "comma"]
FuelName: TypeAlias = Literal["petrol", "diesel", "ethanol", "cng", "lpg", "propane", "butane"]

Number = Annotated[float, Field(ge=-1e18, le=1e18)]
Positive = Annotated[float, Field(ge=1e-12, le=1e18)]
Positives = Annotated[list[Positive], Field(min_length=1)]

_KEYWORDS = ("fuel", "bench", "full_load", "idle_rpm", "hot_start_s", "most_rmsse_km_h", "run_in", "report")
SPELLINGS = {f"--{name.replace('_', '-')}": f"{name}=" for name in _KEYWORDS}
SPELLINGS |= {"--rde": "testbench.rde", "--output": "the path"}
_JOIN_ADVICE = re.compile(r"--join .*@12\.5 or offset_s = 12\.5")
_TABLE_KEYS = ("log", "full_load", "motoring", "hc_trace")


class LogKeywords(TypedDict, total=False):
    """How to read a log."""

    bench: FilePath | Keys | None
    fuel: FuelName | None
    join: Table | Sequence[Table] | None
    decimal: Decimal | None
    sheet: str | None


def evaluation(function: Callable[P, R]) -> Callable[P, R]:
    """`public`, with the test bench's keywords for its flags."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        try:
            return function(*arguments, **keywords)
        except ModelError as error:  # which would otherwise be taken for a vehicle's
            raise StreamsvcError(str(error)) from error.__cause__
        except StreamsvcError as error:
            error.args = (_JOIN_ADVICE.sub('{"log": ..., "offset_s": 12.5}', str(error)),)
            raise

    return public(SPELLINGS)(call)


def checked(name: str, kind: Any, value: object) -> Any:
    """An argument, as that type."""
    _refuse_unless_in_order(name, value)
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        raise SettingsError(f"{name}: {causes(error)}") from error


def _refuse_unless_in_order(name: str, value: object) -> None:
    """As a list, a data frame would give its column labels, and a set would lose its order and repeats."""
    if isinstance(value, set | frozenset) or len(getattr(value, "shape", ())) > 1:
        raise SettingsError(f"{name} cannot be a {type(value).__name__}; give a list, or one column")


def reading(decimal: Decimal | None) -> Options:
    return options_of({"decimal": decimal})[0]


def read_log(
    log: Table, keywords: Mapping[str, Any], declared: Keys | None = None
) -> tuple[Log, list[object]]:
    """And what was read for it. `declared` goes before the bench's `[rde]`."""
    if unknown := keywords.keys() - LogKeywords.__annotations__.keys():
        raise SettingsError(f"{min(unknown)}: unknown key; give {', '.join(LogKeywords.__annotations__)}")
    options, _ = options_of({key: keywords.get(key) for key in ("decimal", "sheet")})
    given, fuel = _bench(keywords.get("bench"), "bench"), keywords.get("fuel")
    bench = read_bench(given, None if fuel is None else fuel_named(str(fuel)))
    if declared:
        stated = {key: getattr(bench.rde, key) for key in bench.rde.model_fields_set}
        bench = bench.replaced(rde=checked("rde", type(bench.rde), stated | dict(declared)))
    joins = checked("join", list[Join], _joins(keywords.get("join"), "join"))
    source = table_source(log, "the log")
    return Log(source, bench, options=options, joins=joins), [source, given]


def described(test: FilePath | Keys | None, keys: Keys) -> tuple[Path, dict[str, Any]]:
    """The file that describes a test, or a name for it, and its fields, in which `keys` go before its own."""
    if isinstance(test, str | os.PathLike):
        return Path(test), _present(read_toml(Path(test)) | _held(keys, ""))
    if not isinstance(test, Mapping | None):
        raise SettingsError(f"a test is described by a TOML file's path or a dict, not {type(test).__name__}")
    return Path("the test"), _present(_held({**(test or {}), **keys}, ""))


def _present(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _bench(given: object, name: str) -> Path | Bench | None:
    return Path(given) if isinstance(given, str | os.PathLike) else checked(name, Bench | None, given)


def _held(fields: Keys, within: str) -> dict[str, Any]:
    """With its tables at hand. Paths start from the working folder, even if a test's file lies elsewhere."""
    held: dict[str, Any] = {}
    for key, value in fields.items():
        name = f"{within}{key}"
        if value is None:
            held[key] = None
        elif key in _TABLE_KEYS:
            held[key] = table_source(value, name)
        elif key == "bench":
            held[key] = _bench(value, name)
        elif key == "join":
            held[key] = _joins(value, name)
        else:
            _refuse_unless_in_order(name, value)
            held[key] = _held(value, f"{name}.") if isinstance(value, Mapping) else value
        if isinstance(held[key], Path):
            held[key] = held[key].expanduser().absolute()
    return held


def _joins(given: object, name: str) -> list[dict[str, Any]]:
    entries = [] if given is None else given if isinstance(given, list | tuple) else [given]
    stated = [each if isinstance(each, Mapping) and "log" in each else {"log": each} for each in entries]
    return [_held(each, f"{name}[{place}].") for place, each in enumerate(stated)]
