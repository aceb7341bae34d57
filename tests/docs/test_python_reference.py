"""The Python reference is current, and the docstrings that it is made of are complete."""

import inspect
import re
import subprocess
import sys

import pytest

from docs import make_python, public

NAMES = {name: value for name, value in public.everything() if not inspect.ismodule(value)}


def test_the_pages_are_current():
    pages = make_python.pages()
    assert set(make_python.FOLDER.glob("python*.md")) == set(pages)
    stale = [path.name for path, text in pages.items() if path.read_text("utf-8") != text]
    assert stale == [], "run `python -m docs.make_python`"


def named_in(value, title):
    entries = public.entries(public.sections(value).get(title, ""))
    return {name.strip(" *\\") for names in entries for name in names.split(",")}


def lacks(name, value):
    sections, function = public.sections(value), public.function_of(value)
    owner, _, own_name = name.rpartition(".")
    is_member = owner in NAMES
    if not sections[""] and not (is_member and own_name in named_in(NAMES[owner], "Attributes")):
        yield "a summary"
    if function:
        parameters = set(inspect.signature(function).parameters) - {"self", "cls"}
        yield from (f"the parameter {each}" for each in parameters ^ named_in(value, "Parameters"))
    if function and is_member:
        module = owner.rpartition(".")[0]
        examples = (public.sections(each).get("Examples", "") for key, each in NAMES.items() if module in key)
        if not any(re.search(rf"\.{own_name}\(", each) for each in examples):
            yield "a use in an example"
    elif function:
        needed = ["Examples", *["Returns"] * inspect.isfunction(value)]
        yield from (title for title in needed if not sections.get(title))
        if not (sections.get("References") or "docs/" in value.__doc__):
            yield "References"
    if inspect.isclass(value):
        fields = {each for each in inspect.get_annotations(value) if each[0] != "_"}
        described = named_in(value, "Attributes") | named_in(value, "Parameters")
        yield from (f"the attribute {each}" for each in fields - described)


@pytest.mark.parametrize("name", NAMES)
def test_each_name_has_its_parameters_a_source_and_an_example(name):
    assert list(lacks(name, NAMES[name])) == []


def test_an_incomplete_docstring_is_noticed():
    def speed(distance_m, time_s):
        """The mean speed.

        Parameters
        ----------
        distance_m, duration_s
            Of the trip.
        """

    assert sorted(lacks("streamsvc.speed", speed)) == [
        *("Examples", "References", "Returns", "the parameter duration_s", "the parameter time_s")
    ]


def test_the_package_lists_its_names_without_loading_them():
    script = "import sys, streamsvc; print(*dir(streamsvc)); print(*sys.modules); streamsvc.Publisher"
    script += "; print(*sys.modules)"
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    listed, loaded, loaded_by_a_sender = (set(line.split()) for line in lines)
    assert {name.split(".")[1] for name in (*NAMES, *public.MODULES[1:])} <= listed
    assert not loaded & {"numpy", "pyarrow", "numba", "pydantic"}
    assert "numba" not in loaded_by_a_sender
