"""The jobs that a study's runs need, each done once and only if no earlier study has done it."""

from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from streamsvc.analysis.study import cache
from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.emissions import evaluate
from streamsvc.analysis.study.plan import blaming
from streamsvc.analysis.study.trajectories import keep
from streamsvc.errors import StreamsvcError

# Takes a title and a number of jobs, and gives a function to call with the name of each that is done.
Progress = Callable[[str, int], AbstractContextManager[Callable[[str], None]]]


class Run(NamedTuple):
    """The folders of one seed of a case."""

    trajectories: Path
    emissions: Path


class _Job(NamedTuple):
    label: str
    order: int | str
    do: Callable[[], None]


class Work:
    def __init__(self, cases: Iterable[Case], folder: Path) -> None:
        self._folder = folder
        self._runs: dict[Case, list[Run]] = {}
        self._traffic: dict[Path, _Job] = {}
        self._emissions: dict[Path, _Job] = {}
        for case in cases:
            self._add(case)

    def _add(self, case: Case) -> None:
        key, self._runs[case] = case.evaluation.key(), []
        for place, source in enumerate(case.sources):
            kept = self._folder / "trajectories" / source.key()
            result = self._folder / "emissions" / cache.digest(kept.name, key)
            self._runs[case].append(Run(kept, result))
            if not cache.is_finished(result):
                label = f"{case.label}, {source.label}"
                evaluating = partial(evaluate, case.evaluation, kept, result)
                self._emissions.setdefault(result, _Job(label + case.remark, key, evaluating))
                if kept not in self._traffic and not cache.is_finished(kept):
                    self._traffic[kept] = _Job(label, place, partial(keep, source, kept))

    def runs_of(self, case: Case) -> list[Run]:
        return self._runs[case]

    def text(self) -> str:
        traffic, emissions = map(
            set, zip(*(run for runs in self._runs.values() for run in runs), strict=True)
        )
        return (
            f"To do: {len(self._traffic)} of {len(traffic)} runs of the traffic, "
            f"and {len(self._emissions)} of {len(emissions)} of the emissions."
        )

    def do(self, executor: Executor, progress: Progress) -> None:
        """Traffic goes seed by seed, so that a variant which cannot run fails early."""
        for title, jobs in (("Traffic", self._traffic), ("Emissions", self._emissions)):
            _do(sorted(jobs.values(), key=lambda job: job.order), title, executor, progress)
        cache.remove_drafts(self._folder)


def _do(jobs: list[_Job], title: str, executor: Executor, progress: Progress) -> None:
    if not jobs:
        return
    with progress(title, len(jobs)) as advance:
        labels = {executor.submit(job.do): job.label for job in jobs}
        try:
            for future in as_completed(labels):
                with blaming(labels[future]):
                    future.result()
                advance(labels[future])
        except BrokenExecutor as error:
            raise StreamsvcError(
                "a worker was killed, perhaps for lack of memory; run the study again with fewer --workers"
            ) from error
