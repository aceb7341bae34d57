"""An evaluation's result, for Python."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamsvc.analysis.reports import page
from streamsvc.api.bench.inputs import SPELLINGS
from streamsvc.api.boundary import public, respelt, warn
from streamsvc.api.keywords import FilePath
from streamsvc.lab.bench import evaluation as lab

_FIGURES = pa.schema({"name": pa.string(), "value": pa.float64()})
_CHECKS = pa.schema(
    {"name": pa.string(), "value": pa.float64(), "unit": pa.string()}
    | dict.fromkeys(("low", "high"), pa.float64())
    | dict.fromkeys(("exclusive", "binding", "passed"), pa.bool_())
)
_GRAVE = re.compile("Warning: |counts as missing|petrol is assumed")  # the notes that a script must not miss


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """The outcome of a test. A test that fails raises nothing: look at `passed`.

    Attributes
    ----------
    verdict
        In words, such as "valid, but over the limits".
    passed
        Whether every binding check passed. `if evaluation:` asks the same, and the command exits with 3
        if not.
    reasons
        Why it did not pass.
    figures
        `name` and `value` of each number among the results. The names are the keys of `to_dict`, joined by
        points, as in `urban.nox_g_km`, and end in their units. What could not be determined is null.
    checks
        A row for each criterion and condition: `name`, `value`, `unit`, the limits `low` and `high` (null if
        there is none), whether those are `exclusive`, whether it is `binding`, and whether it `passed`.
    notes
        How the input was read, and what was taken for missing. What may move a figure is also a warning.
    unchecked
        The rules that were not checked, each with what it would need.

    Examples
    --------
    >>> import streamsvc
    >>> result = streamsvc.testbench.declared([157, 153], declared_g_km=150)
    >>> result.verdict, result.passed
    ('the declared value stands', True)
    >>> result.checks["passed"].to_pylist()
    [False, True]
    >>> result.to_dict()["approved_co2_g_km"]
    150.0
    >>> result.save("declared.json")
    """

    verdict: str
    passed: bool
    reasons: tuple[str, ...]
    figures: pa.Table
    checks: pa.Table
    notes: tuple[str, ...]
    unchecked: tuple[str, ...]
    _found: lab.Evaluation = field(repr=False)
    _inputs: Sequence[object] = field(repr=False)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes as JSON."""
        content: dict[str, Any] = json.loads(self._found.json())
        return content

    @public(SPELLINGS)
    def save(self, path: FilePath, *, report: FilePath | None = None) -> None:
        """Write the JSON and the HTML report with its plots, as the command's `-o` does.

        Parameters
        ----------
        path
            Of the JSON.
        report
            By default the same name with `.html`.
        """
        self._found.write(Path(path), Path(report) if report else None, self._inputs)

    def _shown(self) -> lab.Evaluation:
        return replace(self._found, notes=list(self.notes))

    def __repr__(self) -> str:
        return self._shown().text()

    def _repr_html_(self) -> str:
        shown = self._shown()
        title = page.tag("h2", f"{shown.title}: {shown.subject}")
        return page.tag("div", title, *shown.blocks(with_plots=False))


def result_of(found: lab.Evaluation, *inputs: object) -> Evaluation:
    content = json.loads(found.json())
    figures = [{"name": name, "value": value} for name, value in _numbers(content, list(found.results))]
    warn(note.replace("Warning: ", "", 1) for note in found.notes if _GRAVE.search(note))
    return Evaluation(
        found.verdict,
        found.passed,
        tuple(found.reasons),
        pa.Table.from_pylist(figures, _FIGURES),
        pa.Table.from_pylist([*content["conditions"], *content["criteria"]], _CHECKS),
        tuple(map(respelt, found.notes)),
        tuple(found.unchecked),
        found,
        [each.absolute() for each in (*inputs, *found.inputs) if isinstance(each, Path)],
    )


def _numbers(content: Any, keys: Sequence[str | int], within: str = "") -> Iterator[tuple[str, float | None]]:
    for key in keys:
        value, name = content[key], f"{within}{key}"
        if isinstance(value, dict | list) and name != "rde.declared":  # which repeats the input
            yield from _numbers(
                value, list(value) if isinstance(value, dict) else range(len(value)), f"{name}."
            )
        elif value is None or type(value) in (int, float):
            yield name, None if value is None else float(value)
