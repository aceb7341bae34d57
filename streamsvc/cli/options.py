"""Options that several commands share, and the flags that are made from declared settings."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, get_origin

from typer import Option

from streamsvc.service.config import Config
from streamsvc.settings import Declaration, Settings, declarations
from streamsvc_drivers.driver import Options


class SettingFlags(dict[str, Any]):
    """What the flags say of the settings that `holder` declares. None leaves a setting as it is."""

    holder: type[Settings] = Settings


class ConfigFlags(SettingFlags):
    holder = Config


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the members of each parameter that is a group as if they were the command's own.

    A group is `SettingFlags`, the drivers' `Options`, or a dataclass of typer's options.
    """
    parameters = inspect.signature(command).parameters
    groups = {name: _members(each.annotation, command.__name__) for name, each in parameters.items()}

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, members in groups.items():
            if members:
                given = {each.name: _frozen(values.pop(each.name)) for each in members}
                said = {key: value for key, value in given.items() if value is not None}
                values[name] = parameters[name].annotation(**said)
        command(**values)

    shown = [each for name, each in parameters.items() if not groups[name]]
    shown += [each for members in groups.values() for each in members]
    flat.__signature__ = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in shown])  # type: ignore[attr-defined]
    flat.__annotations__ = {each.name: each.annotation for each in shown}
    return flat


def _members(group: Any, command: str) -> list[Parameter]:
    if group in (SettingFlags, ConfigFlags, Options):
        declared = declarations(getattr(group, "holder", group))
        return [_flag(each) for each in declared if each.flag and command in (each.only or command).split()]
    is_group = isinstance(group, type) and dataclasses.is_dataclass(group)
    return list(inspect.signature(group).parameters.values()) if is_group else []


def _flag(declared: Declaration) -> Parameter:
    kind = str if declared.unit == "LIST" else declared.kind  # one word with commas
    remark = "Repeatable." if get_origin(kind) is list else ""
    if declared.default_text:
        remark = f"Default: {declared.default_text}."
    shown = option(declared.flag, declared.unit, f"{declared.meaning} {remark}")
    annotation: Any = Annotated[kind | None, shown]
    return Parameter(declared.name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def option(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar or None, help=help, show_default=False)


def output_option(help: str = "The extension names the format.", metavar: str = "FILE") -> Any:
    return Option("--output", "-o", metavar=metavar, help=help)


def with_simulator_arguments(words: list[str], reading: Options) -> tuple[list[str], Options]:
    """The sources, and how to read them. What follows `--` begins with an option, and is the simulator's."""
    sources = [words[0], *takewhile(lambda word: not word.startswith("-"), words[1:])]
    return sources, dataclasses.replace(reading, simulator_arguments=tuple(words[len(sources) :]))


DEFAULT_STORE = Config.model_fields["data"].default
StoreFolder = Annotated[Path, Option(metavar="DIR", envvar="STREAMSVC_DATA", help="The store.")]
GridCell = Annotated[float | None, option("--grid", "METRES", "Spread over square cells of this side.")]
ByCategory = Annotated[bool, Option("--by-category", help="A row for each vehicle category in each window.")]
Pace = Annotated[
    float | None,
    Option("--pace", metavar="FACTOR", min=0, help="Times real time: 1 is real time, 0 as fast as possible."),
]
