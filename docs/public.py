"""The public Python interface, as its reference and its tests find it."""

import importlib
import importlib.util
import inspect
import re
import textwrap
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
    """The public methods and properties of a class, but for those that it has from another public one."""
    if not inspect.isclass(owner):
        return {}
    ours = [base for base in reversed(owner.__mro__) if base.__module__.startswith("streamsvc")]
    described = [each for module in MODULES for each in names(module).values() if each is not owner]
    ours = [base for base in ours if base not in described]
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


def sections(value: Any) -> dict[str, str]:
    """Of its NumPy-style docstring, by title. The text before the first has an empty one."""
    text, *titled = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    titles, texts = ["", *titled[::2]], [text, *titled[1::2]]
    return {title: text.strip("\n") for title, text in zip(titles, texts, strict=True)}


def entries(section: str) -> dict[str, str]:
    """The indented text under each name, as in Parameters."""
    found = re.findall(r"^(\S.*)((?:\n(?: .*)?$)*)", section, re.M)
    return {name.partition(" : ")[0]: textwrap.dedent(text).strip("\n") for name, text in found}


def function_of(value: Any) -> Any:
    """What a user calls, if anything. A result's class is not called, and shows that by its Attributes."""
    if not inspect.isclass(value):
        return value if callable(value) else None
    is_made_by_users = "Parameters" in sections(value) and not issubclass(value, BaseException)
    return value.__init__ if is_made_by_users else None
