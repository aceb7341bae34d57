"""The public Python interface, as its reference and its tests find it."""

import importlib
import importlib.util
import inspect
from collections.abc import Iterator
from functools import cached_property
from typing import Any

MODULES = [
    name
    for name in (
        "streamsvc",
        *(f"streamsvc.{each}" for each in ["plot", "vehicles", "testbench", "air", "factors"]),
    )
    if importlib.util.find_spec(name)
]


def names(module: str) -> dict[str, Any]:
    """What a module offers, by full name. Modules in it have their own page."""
    home = importlib.import_module(module)
    found = {f"{module}.{name}": getattr(home, name) for name in home.__all__}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def members(owner: Any) -> dict[str, Any]:
    """The public methods and properties that a class has from this project."""
    if not inspect.isclass(owner):
        return {}
    ours = [base for base in reversed(owner.__mro__) if base.__module__.startswith("streamsvc")]
    found = {name: getattr(owner, name, None) for base in ours for name in vars(base) if name[0] != "_"}
    return {
        name: value
        for name, value in found.items()
        if inspect.isroutine(value) or isinstance(value, property | cached_property)
    }


def everything() -> Iterator[tuple[str, Any]]:
    for module in MODULES:
        yield module, importlib.import_module(module)
        for name, value in names(module).items():
            yield name, value
            yield from ((f"{name}.{member}", each) for member, each in members(value).items())
