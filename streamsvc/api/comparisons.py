"""What a scenario changes against its baseline."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from numbers import Real
from pathlib import Path

import pyarrow as pa

from streamsvc.analysis.compare import blocks, tables
from streamsvc.analysis.compare.dossier import Dossier
from streamsvc.analysis.compare.layers import layers
from streamsvc.analysis.compare.outputs import writers
from streamsvc.analysis.compare.scope import Scope, compared
from streamsvc.analysis.compare.sources import Source, names_in
from streamsvc.analysis.compare.text import comparison_text
from streamsvc.analysis.reports.page import Html
from streamsvc.api.boundary import public, respelt, warn
from streamsvc.api.figure import Figure
from streamsvc.api.handed import WindowRows, as_tables, folder_of, in_notebook, source_of
from streamsvc.api.keywords import FilePath
from streamsvc.api.results import annotated
from streamsvc.api.store import Store
from streamsvc.errors import SettingsError, StreamsvcError, printable
from streamsvc.network.files import read_network
from streamsvc.pipeline.trust import Shares
from streamsvc.results.files import refuse_overwriting

_FLAGS = {
    "--begin": "begin_s=",
    "--end": "end_s=",
    "--segment": "segments=",
    "--quantity": "quantities=",
    "--data": "store=",
}


class Comparison:
    """What `compare` found. Printing it gives the command's summary, and a notebook adds the map.

    The tables have the columns of the files in docs/reference/comparisons.md.

    Attributes
    ----------
    changes : pyarrow.Table
        A row for each quantity and segment, with both means, `change_pct` and its 95 % interval. The
        rows with an empty segment are the whole network's.
    totals : pyarrow.Table
        Each side's own means, with their intervals.
    zones : pyarrow.Table
        The changes inside and outside each zone.
    layers : dict of pyarrow.Table
        The layers of the GeoPackage that have shapes, by name, for `geopandas.GeoDataFrame.from_arrow`.
    notes : list of str
        All that was warned of.
    trust : dict
        By side, the trust figures of its worst seed, as `streamsvc.trust` gives them. Files and data frames
        do not tell theirs, so their side is left out.
    """

    notes: list[str]
    trust: dict[str, Shares]

    def __init__(
        self, dossier: Dossier, text: str, notes: list[str], trust: dict[str, Shares], inputs: Sequence[Path]
    ) -> None:
        self._dossier, self._text, self._inputs = dossier, printable(text), inputs
        self.notes, self.trust = notes, trust

    @cached_property
    def changes(self) -> pa.Table:
        return self._table(tables.changes)

    @cached_property
    def totals(self) -> pa.Table:
        return self._table(tables.totals)

    @cached_property
    def zones(self) -> pa.Table:
        return self._table(tables.zones)

    @cached_property
    def layers(self) -> dict[str, pa.Table]:
        return as_tables(layers(self._dossier))

    def _table(self, rows: Callable[[Dossier], Iterable[pa.Table]]) -> pa.Table:
        return annotated(pa.concat_tables(rows(self._dossier)), self.notes)

    @public()
    def map(
        self, quantity: str = "nox_g", *, variant: str | None = None, period: str | None = None
    ) -> Figure:
        """The report's map of the changes. Streets without a clear change are grey.

        Parameters
        ----------
        quantity
            A column of the window rows.
        variant
            Of a study; by default its first. The baseline's name gives its own emissions.
        period
            Of a study; by default its year, or else its first.
        """
        if not (found := list(self._maps(quantity, variant, period))):
            raise StreamsvcError(f"there is no map of {quantity}: it needs data, and the segments' network")
        return Figure(found[0])

    def _maps(self, quantity: str, variant: str | None, period: str | None) -> Iterator[Html]:
        cases = {case.period: case for case in self._dossier.cases}
        case = cases[_among("period", period, cases, self._dossier.leading[0].period)]
        _among("quantity", quantity, case.quantities, quantity)
        changes = {each.variant.name: each for each in case.comparisons}
        name = _among(
            "variant", variant, [case.baseline.name, *changes], next(iter(changes), case.baseline.name)
        )
        if name in changes:
            whose = case.titled(f": {name} against {case.baseline.name}")
            parts = blocks.street_changes(changes[name], quantity, listed=0, whose=whose)
        else:
            parts = blocks.street_levels(case.baseline, quantity, listed=0)
        return (part for part in parts if part.startswith("<figure"))

    @public()
    def save(self, path: FilePath) -> None:
        """Write what `streamsvc compare -o` writes.

        Parameters
        ----------
        path
            The report (`.html`), the layers (`.gpkg`), the changes in any table format, or, without an
            extension, a folder for all.
        """
        files = writers(Path(path))
        refuse_overwriting(files, self._inputs)
        for file, write in files.items():
            write(file, self._dossier)

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        quantities = self._dossier.mapped(self._dossier.leading[0])[:1]
        return in_notebook(self._text, [each for name in quantities for each in self._maps(name, None, None)])


def _among(what: str, name: str | None, known: Iterable[str], default: str) -> str:
    if name is not None and name not in known:
        raise SettingsError(f"there is no {what} {name!r}; there are {', '.join(known) or 'none'}")
    return default if name is None else name


@public(_FLAGS)
def compare(
    baseline: WindowRows | Sequence[WindowRows],
    scenario: WindowRows | Sequence[WindowRows],
    *,
    names: tuple[str, str] | None = None,
    network: FilePath | None = None,
    segments: str | Sequence[str] = (),
    begin_s: float | None = None,
    end_s: float | None = None,
    quantities: str | Sequence[str] = (),
    store: Store | FilePath = "streamsvc-data",
) -> Comparison:
    """What a scenario changes, in all and by segment, as `streamsvc compare` gives it.

    Make both sides with the same settings, and with `mix="mean"`.

    Parameters
    ----------
    baseline, scenario
        Window rows: a table from `windows`, a data frame, a file, or the name of a stored run. For several
        seeds, a list of them or a pattern of files. Seeds are paired in order, and give the intervals.
    names
        What to call the two sides. By default, a file's or a run's name, or `baseline` and `scenario`.
    network
        A network file, for the map and for rates per km. By default, that of the tables or the runs.
    segments
        Compares only these ids or streets. They may hold `*` and `?`.
    begin_s, end_s
        Leave out what is earlier or later, in s. They must be multiples of the window.
    quantities
        The columns that get a map in the report. By default, `nox_g` and `co2_g`.
    store
        The store with the runs, or its folder.

    Returns
    -------
    Comparison
        The changes as tables, with a summary, a map and `save`.

    References
    ----------
    Fieller's interval, and Benjamini and Hochberg's test. See docs/methods/intervals.md.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": range(120), "speed_m_s": 10, "lon": 11.3}
    >>> drive["lat"] = [44.5 + 9e-5 * step for step in range(120)]
    >>> old = streamsvc.windows(drive, vehicle_class="bus-diesel-euro5")
    >>> new = streamsvc.windows(drive, vehicle_class="bus-electric")
    >>> found = streamsvc.compare(old, new)
    >>> whole = found.changes.to_pandas().query("segment == ''").set_index("quantity")
    >>> print(whole["change_pct"]["nox_g"])
    -100.0
    >>> found.map("nox_g").save("nox.svg")
    >>> found.save("report.html")
    """
    if not all(each is None or isinstance(each, Real) for each in (begin_s, end_s)):
        raise SettingsError("begin_s and end_s are seconds on the rows' clock")
    given, folder = (baseline, scenario), folder_of(store)
    with ExitStack() as stack:
        sides = [
            (name, _seeds(side, name, folder, stack))
            for side, name in zip(given, _names(given, names), strict=True)
        ]
        scope = Scope(begin_s, end_s, _listed(segments))
        dossier = compared(sides, scope, read_network(Path(network)) if network else None)
    dossier.want(_listed(quantities))
    trust = {name: _worst(seeds) for name, seeds in sides if all(each.trust for each in seeds)}
    inputs = [network, *(each.name for _, seeds in sides for each in seeds)]
    files = [Path(each).absolute() for each in inputs if each and Path(each).is_file()]
    return Comparison(dossier, respelt(comparison_text(dossier)), warn(dossier.cautions()), trust, files)


def _listed(given: object) -> list[str]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(map(str, given))
    return [] if given is None else [str(given)]


def _names(sides: Sequence[object], given: Sequence[str] | None) -> list[str]:
    if given is None:
        own = [os.fspath(side) if isinstance(side, str | os.PathLike) else "" for side in sides]
        return [own[0] or "baseline", own[1] or "scenario"]
    if not len(names := _listed(given)) == len(set(filter(None, names))) == 2:
        raise SettingsError('names takes two that differ, as in names=("today", "plan")')
    return names


def _seeds(side: WindowRows | Sequence[WindowRows], name: str, store: Path, stack: ExitStack) -> list[Source]:
    if isinstance(side, str | os.PathLike):
        side = names_in(os.fspath(side), store)
    if not isinstance(side, Sequence):
        return [source_of(side, name, store, stack)]
    if not side:
        raise SettingsError(f"{name} is an empty list; give window rows for each seed")
    return [source_of(rows, f"{name}[{seed}]", store, stack) for seed, rows in enumerate(side)]


def _worst(seeds: Sequence[Source]) -> Shares:
    every: list[Shares] = [each.trust or {} for each in seeds]
    return {
        figure: {of: max(each[figure][of] for each in every) for of in shares}
        for figure, shares in every[0].items()
    }
