"""The outcome of an evaluation, as text, JSON and a report."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from streamsvc.analysis.reports import page
from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.joining import Joined
from streamsvc.results.files import refuse_overwriting, replacing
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
    inputs: list[object] = field(default_factory=list)  # what it read beside the one named, as paths if files
    joined: list[Joined] = field(default_factory=list)  # the further files of its logs
    unchecked: list[str] = field(default_factory=list)  # rules, each with what it would need to be checked
    conditions: list[Criterion] = field(default_factory=list)  # judged like criteria, but apart in the JSON

    @property
    def reasons(self) -> list[str]:
        """Why it did not pass."""
        return [
            f"{each.name} is {_measure(each)}, and must be {_limit(each)}"
            for each in self.judged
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
        blocks += ["\n  ".join([title, *lines]) for title, lines in self._remarks().items()]
        verdict = "\n  ".join([f"Verdict: {self._headline()}", *self.reasons])
        return "\n\n".join([f"{self.title}: {self.subject}", *blocks, verdict])

    def write(self, output: Path | None, report: Path | None, inputs: Sequence[object]) -> Path | None:
        """The JSON and the report, which by default goes beside it. Returns the report's path."""
        if output and output.suffix.lower() == ".html":
            raise StreamsvcError(f"--output is the JSON; for {output}, use --report")
        if not report and output and output.suffix:
            report = output.with_suffix(".html")
        read = [*inputs, *self.inputs, *(each.log for each in self.joined)]
        refuse_overwriting([output, report], [each for each in read if isinstance(each, Path)])
        if output:
            with replacing(output) as file:
                file.write(self.json())
        if report:
            self.write_report(report)
        return report

    def json(self) -> bytes:
        """What is unknown or unbounded is null."""
        criteria = [each._asdict() | {"passed": each.passed} for each in self.criteria]
        content = {"verdict": self.verdict, "passed": self.passed, **self.results, "criteria": criteria}
        if self.joined:
            content["joined"] = [each._asdict() | {"log": str(each.log)} for each in self.joined]
        content["conditions"] = [each._asdict() | {"passed": each.passed} for each in self.conditions]
        content |= {"unchecked": self.unchecked, "notes": self.notes}
        encoded = msgspec.json.encode(content, enc_hook=lambda number: number.item())
        return msgspec.json.format(encoded) + b"\n"

    def write_report(self, path: Path) -> None:
        page.write_page(path, self.title, self.subject, *self.blocks())

    def blocks(self, *, with_plots: bool = True) -> list[page.Html]:
        headline = self._headline()
        blocks = [page.verdict(headline[0].upper() + headline[1:], self.passed, self.reasons)]
        blocks += [page.key_figures(self.figures)] if self.figures else []
        blocks += [
            page.section(title, page.table(header, rows)) for title, header, rows in self.tables if rows
        ]
        if self.judged:
            title, header, rows = self._criteria_table()
            badges = (each.passed if each.binding or each.passed else None for each in self.judged)
            marked = [
                [*row[:-1], page.badge(str(row[-1]), good)] for row, good in zip(rows, badges, strict=True)
            ]
            blocks.append(page.section(title, page.table(header, marked)))
        blocks += [page.section("Plots", *self.plots)] if self.plots and with_plots else []
        blocks += [page.section(title, page.bullets(lines)) for title, lines in self._remarks().items()]
        return blocks

    @property
    def judged(self) -> list[Criterion]:
        return [*self.conditions, *self.criteria]

    def _headline(self) -> str:
        if not (count := len(self.unchecked)):
            return self.verdict
        return f"{self.verdict} ({count} {'rule' if count == 1 else 'rules'} not checked)"

    def _remarks(self) -> dict[str, list[str]]:
        remarks = {"Notes": self.notes, "Not checked": self.unchecked}
        return {title: lines for title, lines in remarks.items() if lines}

    def _criteria_table(self) -> Table:
        rows = [(each.name, each.value, _limit(each), _outcome(each)) for each in self.judged]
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
