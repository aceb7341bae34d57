"""A study: variants over seeds, from the traffic to the report."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.analysis.compare import tables
from streamsvc.analysis.study import conducting
from streamsvc.analysis.study.cache import digest
from streamsvc.api.assessments import Assessment
from streamsvc.api.boundary import public, respelt, warn
from streamsvc.api.comparisons import Comparison
from streamsvc.api.fleet import Fleet, fleet_of
from streamsvc.api.keywords import FilePath
from streamsvc.api.vehicle import Vehicle, file_of
from streamsvc.cluster.workers import on_cores, on_dask
from streamsvc.errors import SettingsError
from streamsvc.results.files import replacing
from streamsvc_models.errors import ModelError
from streamsvc_models.runtime.numba_internals import load_kernels_without_the_compiler


class Study(Comparison):
    """What `study` found. It is a `Comparison` of every variant in every period, with these in addition.

    Attributes
    ----------
    folder : pathlib.Path
        Where its files are. See docs/reference/study.md#the-output-folder.
    runs : pyarrow.Table
        A row for each run, with its traffic and the file of its window `rows` in the folder.
    routes : pyarrow.Table
        The changes along each route.
    air : streamsvc.air.Assessment or None
        If the study has a table `air`. Its tables begin with `variant`.
    trust : dict
        The trust figures over all seeds, by variant. A period's name follows in brackets.
    """

    folder: Path
    runs: pa.Table
    air: Assessment | None

    def __init__(self, handed: conducting.Handed, folder: Path) -> None:
        dossier = handed.findings.dossier
        self.folder, self.runs = folder, handed.runs
        self.air = Assessment(handed.air) if handed.air else None
        notes = warn([*dossier.cautions(), *handed.notes, *(self.air.notes if self.air else ())])
        trust = {case.titled(side.name): side.trust for case in dossier.periods for side in case.sides}
        super().__init__(dossier, respelt(handed.text), notes, trust, inputs=())

    @cached_property
    def routes(self) -> pa.Table:
        return self._table(tables.routes)


@public({"--workers": "workers="})
def study(
    plan: FilePath | Mapping[str, object],
    folder: FilePath,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], object] | None = None,
) -> Study:
    """Run a baseline and its variants over several seeds, as `streamsvc study` does.

    The runs take place in other processes. They do not import your script, so it needs no `__main__` guard.

    Parameters
    ----------
    plan
        A study file, or a dictionary with the keys of docs/reference/study.md. A dictionary's paths hold
        from the current folder. Its fleets and vehicles may also be objects or dictionaries, which are
        saved in the folder's `inputs`.
    folder
        For the results. The same folder again resumes, and repeats only what a change has touched.
    workers
        Runs at a time. By default, one for each core.
    scheduler
        The address of a Dask cluster, which takes the place of the workers.
    progress
        Is called with a line of text at the start and after each run. It may be `print`.

    Returns
    -------
    Study
        The changes as tables, with a summary and maps. The report is in the folder.

    References
    ----------
    docs/methods/intervals.md and docs/methods/year.md.

    Examples
    --------
    >>> import streamsvc
    >>> from pathlib import Path
    >>> _ = Path("bus.csv").write_text("time_s,speed_m_s\\n" + "".join(f"{n},10\\n" for n in range(120)))
    >>> plan = {"trajectories": "bus.csv", "vehicle_class": "bus-diesel-euro5",
    ...         "variants": {"electric": {"vehicle_class": "bus-electric"}}}
    >>> found = streamsvc.study(plan, "out", workers=1)
    >>> print(found)
    electric against baseline
    ...nox_g ... 0  -100.0% ...
    """
    if workers is not None and not (isinstance(workers, int | np.integer) and workers >= 1):
        raise SettingsError(f"workers must be a whole number from 1 on, not {workers!r}")
    if workers and scheduler:
        raise SettingsError("workers counts this machine's processes; a Dask cluster has its own")
    planned = _planned(plan, Path(folder))

    def say(line: str) -> None:
        if progress:
            progress(line)

    say(planned.work.text())
    pool = on_dask(scheduler, say) if scheduler else on_cores(workers, load_kernels_without_the_compiler)
    return Study(planned.conduct(pool, partial(_counting, say)), Path(folder).absolute())


def _planned(plan: object, folder: Path) -> conducting.Study:
    if isinstance(plan, Mapping):
        file, keys = Path("study"), _as_toml(_with_files(plan, folder / "inputs"))
    elif isinstance(plan, str | os.PathLike):
        file, keys = Path(plan), None
    else:
        raise SettingsError(f"a study's plan is a file or a dictionary, not {type(plan).__name__}")
    try:
        return conducting.Study(file, folder, keys)
    except ModelError as error:  # as the reader of users' files raises it
        raise SettingsError(str(error)) from error


def _with_files(layer: Mapping[Any, Any], inputs: Path) -> dict[Any, Any]:
    """The workers read files, so fleets and vehicles in memory become such."""
    found = dict(layer)
    for key, value in layer.items():
        if key == "fleet" and isinstance(value, Fleet | Mapping):
            found[key] = _saved(Fleet(fleet_of(value)), "fleet.toml", inputs)
        elif key in ("vehicle_class", "class") and isinstance(value, Vehicle | Mapping):
            found[key] = _saved(Vehicle(file_of(value)), "vehicle.json", inputs)
        elif key in ("variants", "periods") and isinstance(value, Mapping):
            tables = {name: each for name, each in value.items() if isinstance(each, Mapping)}
            found[key] = {**value, **{name: _with_files(each, inputs) for name, each in tables.items()}}
    return found


def _saved(given: Fleet | Vehicle, name: str, inputs: Path) -> Path:
    """In a folder that is named for its content, so that it never changes under a study."""
    with TemporaryDirectory() as draft:
        given.save(Path(draft, name))
        contents = {each.name: each.read_bytes() for each in sorted(Path(draft).iterdir())}
    folder = inputs / digest(contents)
    for own_name, content in contents.items():
        with replacing(folder / own_name) as file:
            file.write(content)
    return folder / name


def _as_toml(value: Any) -> Any:
    """With the types that a file would give. It has no None, so such keys are left out."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple | range):
        return list(map(_as_toml, value))
    if isinstance(value, np.ndarray | np.generic):
        return _as_toml(value.tolist())
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def _counting(say: Callable[[str], None], title: str, total: int) -> Iterator[Callable[[str], None]]:
    done = count(1)
    yield lambda name: say(f"{title} {next(done)} of {total}: {name}")
