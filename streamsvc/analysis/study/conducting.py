"""A study from its file to the folder that it hands over."""

import shutil
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa

from streamsvc.analysis.air import outputs
from streamsvc.analysis.air.assessment import Assessment
from streamsvc.analysis.air.report import report_section
from streamsvc.analysis.air.text import summary as air_summary
from streamsvc.analysis.compare.findings import Findings, Period, Variant, hand_over
from streamsvc.analysis.compare.sides import Year, united
from streamsvc.analysis.study import cautions, facts, likeness, spans
from streamsvc.analysis.study.air import assess_air, prepare_air
from streamsvc.analysis.study.cache import file_digest
from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.emissions import ROWS, summary_in
from streamsvc.analysis.study.file import BASELINE
from streamsvc.analysis.study.folder import AIR, RUNS, RUNS_TABLE, YEAR, OutputFolder
from streamsvc.analysis.study.plan import read_plan
from streamsvc.analysis.study.routes import broken_routes
from streamsvc.analysis.study.scenario import check_output_folder
from streamsvc.analysis.study.sources import Simulation
from streamsvc.analysis.study.work import Progress, Work
from streamsvc.analysis.study.year.cases import YearCases
from streamsvc.analysis.study.year.results import write_years
from streamsvc.pipeline import trust
from streamsvc.results.files import replacing
from streamsvc.results.tables import table_writer


class Handed(NamedTuple):
    text: str  # to print
    findings: Findings
    notes: list[str]  # of the runs; the findings have the warnings
    runs: pa.Table
    air: dict[str, Assessment]  # by variant


class Study:
    """Making one checks the file and writes nothing. Then `conduct` it."""

    def __init__(self, file: Path, output: Path, keys: dict[str, Any] | None = None) -> None:
        """`keys` stand in for the file's content."""
        self._plan = read_plan(file, keys)
        self._folder = OutputFolder(output, self._plan.inputs(), has_air=bool(self._plan.air))
        self._air = prepare_air(self._plan)
        if self._plan.simulates:
            check_output_folder(self._folder.path)
        calendar = self._plan.calendar
        self._yearly = [YearCases.of(case, calendar) for case in self._plan.cases] if calendar else []
        more = (case for cases in self._yearly for case in cases.all())
        self._every_case = list(dict.fromkeys([*self._plan.cases, *more]))
        self.work = Work(self._every_case, self._folder.cache)

    def claimed(self) -> AbstractContextManager[None]:
        """Keeps other studies out of its folder."""
        return self._folder.claimed()

    def run(self, executor: Executor, progress: Progress) -> None:
        self.work.do(executor, progress)

    def conduct(self, pool: AbstractContextManager[Executor], progress: Progress) -> Handed:
        """All of it. The workers have ended before the results are written."""
        with self.claimed():
            with pool as executor:
                self.run(executor, progress)
            return self.hand_over()

    def hand_over(self) -> Handed:
        """Writes the results."""
        plan, runs_of = self._plan, self.work.runs_of
        results = {
            case: spans.counted(case, [summary_in(run.emissions) for run in runs_of(case)])
            for case in plan.cases
        }
        said = [
            (case.variant, summary_in(run.emissions)) for case in self._every_case for run in runs_of(case)
        ]
        notes = cautions.gathered(((name, each.notes) for name, each in said), plan.variants)
        with self._folder.writing_results():
            runs = self._write_runs(results)
            years = write_years(plan, self._yearly, self.work, results, self._folder.path / YEAR)
            if air := assess_air(plan, self._air, years.variants):
                outputs.write(air, self._folder.path / AIR)
            baseline, *variants = (
                self._variant(name, results, years.findings.get(name)) for name in plan.variants
            )
            findings = Findings(
                title=plan.file.title or plan.path.stem,
                baseline=baseline,
                variants=variants,
                facts=facts.of_study(plan, notes),
                warnings=[
                    *likeness.on_fleets(results),
                    *likeness.on_zones(results),
                    *likeness.on_methods(results),
                    *cautions.on_traffic(results, has_year=bool(plan.calendar)),
                    *broken_routes(plan.file.routes, plan.networks.values()),
                    *self._without_effect(),
                    *cautions.gathered(years.cautions.items(), plan.variants),
                    *cautions.gathered(
                        (
                            (name, [plan.without_folder(text) for text in each.warnings])
                            for name, each in said
                        ),
                        plan.variants,
                    ),
                ],
                routes=plan.file.routes,
                precision_pct=plan.file.precision_pct,
                false_discovery_rate=plan.file.false_discovery_rate,
                sections=[report_section(air)] if air else [],
            )
            text = hand_over(findings, self._folder.path)
        lines = [text, *["", "Notes"] * bool(notes), *(f"  {note}" for note in notes)]
        lines += ["", air_summary(air)] if air else []
        return Handed("\n".join(lines), findings, notes, runs, air)

    def _variant(self, name: str, results: cautions.Results, year: Year | None) -> Variant:
        periods = []
        for case in self._plan.cases_of(name):
            tally = sum((Counter(each.tally) for each in results[case]), Counter[str]())
            files = [self._folder.path / file for file in _file_names(case)]
            periods.append(
                Period(case.period, files, cautions.duration_s(results[case]), trust.shares(tally))
            )
        return Variant(
            name,
            periods,
            self._plan.network_of(name),
            year,
            facts.of_variant(self._plan, name, results),
            united(case.zones for case in self._plan.cases_of(name)),
            self._plan.file.variants.get(name, self._plan.file).description or "",
        )

    def _write_runs(self, results: cautions.Results) -> pa.Table:
        rows = []
        for case, summaries in results.items():
            runs = zip(case.sources, self.work.runs_of(case), summaries, _file_names(case), strict=True)
            for source, run, summary, name in runs:
                with (run.emissions / ROWS).open("rb") as kept, replacing(self._folder.path / name) as file:
                    shutil.copyfileobj(kept, file)
                rows.append(
                    {"variant": case.variant, "period": case.period, "source": source.label, "rows": name}
                    | {"begin_s": summary.begin_s, "end_s": summary.end_s}
                    | msgspec.structs.asdict(summary.traffic)
                    | {"trajectories": run.trajectories.relative_to(self._folder.path).as_posix()}
                )
        table = pa.Table.from_pylist(rows)
        with table_writer(self._folder.path / RUNS_TABLE) as write:
            write(table)
        return table

    def _without_effect(self) -> Iterator[str]:
        def contents(variant: str) -> list[list[str]]:
            runs = map(self.work.runs_of, self._plan.cases_of(variant))
            return [[file_digest(run.emissions / ROWS) for run in each] for each in runs]

        baseline, air = contents(BASELINE), self._plan.air
        for variant in self._plan.variants[1:]:
            if contents(variant) == baseline and air.get(variant) == air.get(BASELINE):
                yield f"The results of {variant} are exactly the baseline's: what it changes has no effect."


def _file_names(case: Case) -> list[str]:
    stems = [
        f"seed-{source.seed}" if isinstance(source, Simulation) else f"run-{number}"
        for number, source in enumerate(case.sources, 1)
    ]
    return [Path(RUNS, case.variant, case.period, f"{stem}.parquet").as_posix() for stem in stems]
