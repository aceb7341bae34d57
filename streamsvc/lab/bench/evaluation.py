"""The outcome of an evaluation, as text, JSON and a report."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from streamsvc.analysis.reports import page
from streamsvc.results.files import replacing
from streamsvc_models.regulations.results import Criterion


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]


@dataclass
class Evaluation:
    title: str
    subject: str
    criteria: list[Criterion] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)  # the top level of the JSON
    figures: dict[str, float] = field(default_factory=dict)  # the few that head the report
    tables: list[Table] = field(default_factory=list)
    plots: list[page.Html] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    verdicts: tuple[str, str] = ("valid", "invalid")
    inputs: list[Path] = field(default_factory=list)  # files that it read, beside the one named

    @property
    def reasons(self) -> list[str]:
        """Why it did not pass."""
        return [
            f"{each.name} is {_measure(each)}, and must be {_limit(each)}"
            for each in self.criteria
            if each.binding and not each.passed
        ]

    @property
    def passed(self) -> bool:
        return not self.reasons

    @property
    def verdict(self) -> str:
        return self.verdicts[not self.passed]

    def text(self) -> str:
        blocks = ["\n".join(_lines(table)) for table in (*self.tables, self._criteria_table()) if table.rows]
        notes = ["\n  ".join(["Notes", *self.notes])] if self.notes else []
        verdict = "\n  ".join([f"Verdict: {self.verdict}", *self.reasons])
        return "\n\n".join([f"{self.title}: {self.subject}", *blocks, *notes, verdict])

    def write_json(self, path: Path) -> None:
        """What is unknown or unbounded is null."""
        criteria = [each._asdict() | {"passed": each.passed} for each in self.criteria]
        content = {"verdict": self.verdict, "passed": self.passed, **self.results, "criteria": criteria}
        encoded = msgspec.json.encode(content | {"notes": self.notes}, enc_hook=lambda number: number.item())
        with replacing(path) as file:
            file.write(msgspec.json.format(encoded) + b"\n")

    def write_report(self, path: Path) -> None:
        blocks = [page.verdict(self.verdict[0].upper() + self.verdict[1:], self.passed, self.reasons)]
        blocks += [page.key_figures(self.figures)] if self.figures else []
        blocks += [
            page.section(title, page.table(header, rows)) for title, header, rows in self.tables if rows
        ]
        if self.criteria:
            title, header, rows = self._criteria_table()
            badges = (each.passed if each.binding or each.passed else None for each in self.criteria)
            marked = [
                [*row[:-1], page.badge(str(row[-1]), good)] for row, good in zip(rows, badges, strict=True)
            ]
            blocks.append(page.section(title, page.table(header, marked)))
        blocks += [page.section("Plots", *self.plots)] if self.plots else []
        blocks += [page.section("Notes", page.bullets(self.notes))] if self.notes else []
        page.write_page(path, self.title, self.subject, *blocks)

    def _criteria_table(self) -> Table:
        rows = [(each.name, each.value, _limit(each), _outcome(each)) for each in self.criteria]
        return Table("Criteria", ["", "value", "limit", ""], rows)


def _outcome(criterion: Criterion) -> str:
    if criterion.binding:
        return "pass" if criterion.passed else "FAIL"
    return "met" if criterion.passed else "not met"


def _measure(criterion: Criterion) -> str:
    return "unknown" if math.isnan(criterion.value) else f"{criterion.value:.5g} {criterion.unit}".rstrip()


def _limit(criterion: Criterion) -> str:
    return f"{criterion.limit} {criterion.unit}".rstrip()


def _lines(table: Table) -> Iterator[str]:
    columns = []
    for column in zip(table.header, *table.rows, strict=True):
        cells = [cell if isinstance(cell, str) else page.figure(cell) for cell in column]
        align = str.ljust if all(isinstance(cell, str) for cell in column) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    yield table.title
    yield from filter(None, ("  ".join(["", *row]).rstrip() for row in zip(*columns, strict=True)))
