"""The runs that a service has stored."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from streamsvc.api.boundary import public
from streamsvc.api.keywords import FilePath
from streamsvc.api.stored_runs import UNTRUSTED, between, read, remarks
from streamsvc.api.sums import as_table, totals_of
from streamsvc.errors import SettingsError, StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.diagnostics import skipped_notes
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.trust import Shares
from streamsvc.results.window_files import Raster, check_cell
from streamsvc.store.reader import StoredRun, reading

_RUNS = pa.schema(
    {
        "run": pa.string(),
        "state": pa.string(),
        "updated_at": pa.timestamp("ms", "UTC"),
        "sources": pa.int64(),
        "samples": pa.int64(),
        "distance_km": pa.float64(),
    }
)
_HELD_TABLES = 20


@public()
def open_store(folder: FilePath) -> "Store":
    """The results that `streamsvc serve` has kept in a folder. The service may be running.

    Parameters
    ----------
    folder
        What the service was given as `--data`, or a backup of it. It may be read-only, and of an earlier
        release. docs/guides/operations.md describes it.

    Returns
    -------
    Store
        It changes nothing and holds nothing open, so it needs no closing.

    Raises
    ------
    StreamsvcError
        If the folder holds no store, or one of a later release.

    Examples
    --------
    Here and under `Store`, a service has been fed the run "monday": two minutes of one car at 36 km/h.

    >>> import streamsvc
    >>> streamsvc.open_store("streamsvc-data").runs()["run"].to_pylist()
    ['monday']
    """
    with reading(Path(folder)):
        return Store(Path(folder).resolve())


class Store:
    """A service's store, from `open_store`. Each call reads it as it is at that moment.

    Its tables are like those of a run in Python: `trust`, `notes`, `summary`, `totals`, `with_geometry` and
    the plots take them. A run that is still live gives the windows that have closed.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __repr__(self) -> str:
        return f"streamsvc.open_store({str(self.folder)!r})"

    @public()
    def runs(self) -> pa.Table:
        """The runs, oldest first, as `streamsvc runs list` shows them.

        Returns
        -------
        pyarrow.Table
            `run`, its `state` (live, silent, stopped or ended), `updated_at`, the numbers of its `sources`
            and accepted `samples`, and `distance_km`.

        Examples
        --------
        >>> import streamsvc
        >>> streamsvc.open_store("streamsvc-data").runs().select(["run", "state", "samples"]).to_pylist()
        [{'run': 'monday', 'state': 'ended', 'samples': 120}]
        """
        with reading(self.folder) as store:
            statuses = [(name, store.run(name).status) for name in store.run_names()]
        rows = [
            {
                "run": name,
                "state": status.state,
                "updated_at": round(1000 * status.updated_at),
                "sources": status.source_count,
                "samples": status.samples.get("accepted", 0),
                "distance_km": status.totals.by_quantity.get("distance_km") or 0.0,
            }
            for name, status in statuses
        ]
        return pa.Table.from_pylist(rows, _RUNS)

    @public()
    def windows(
        self,
        run: str,
        *,
        window_s: float | None = None,
        every_s: float | None = None,
        begin_s: float | None = None,
        end_s: float | None = None,
        by_category: bool = False,
        by_segment: bool = False,
    ) -> pa.Table:
        """A run's emissions of each segment in each window, as `streamsvc export` writes them.

        Parameters
        ----------
        run
            Its name.
        window_s, every_s
            The windows' length and the step between them, in seconds. They are multiples of the run's finest
            step, usually 10 s, and by default as given to the service.
        begin_s, end_s
            Only the windows that lie wholly between these times, in seconds on the run's clock.
        by_category
            A row for each vehicle category.
        by_segment
            Add up the run's lanes, pieces, fuels and stages.

        Returns
        -------
        pyarrow.Table
            As from `streamsvc.windows`.

        Examples
        --------
        >>> import streamsvc
        >>> result = streamsvc.open_store("streamsvc-data").windows("monday", window_s=30, begin_s=60)
        >>> result.select(["begin_s", "distance_km"]).to_pydict()
        {'begin_s': [60.0, 90.0], 'distance_km': [0.3, 0.3]}
        """
        return read(
            self.folder,
            run,
            lambda stored: stored.grid_for(window_s, every_s),
            lambda tables, _: pa.concat_tables(tables),
            between(begin_s, end_s),
            by_category=by_category,
            by_segment=by_segment,
        )

    @public({"--grid": "cell_m="})
    def grid(
        self,
        run: str,
        *,
        cell_m: float,
        window_s: float | None = None,
        every_s: float | None = None,
        begin_s: float | None = None,
        end_s: float | None = None,
        by_category: bool = False,
    ) -> pa.Table:
        """A run's emissions of each square cell in each window, as `streamsvc export --grid` writes them.

        Parameters
        ----------
        run, window_s, every_s, begin_s, end_s, by_category
            As for `windows`.
        cell_m
            The side of a cell in metres, from 1 up. The run must have a network.

        Returns
        -------
        pyarrow.Table
            As from `streamsvc.grid`.

        Examples
        --------
        >>> import streamsvc
        >>> result = streamsvc.open_store("streamsvc-data").grid("monday", cell_m=1000, begin_s=60)
        >>> result.select(["x_m", "distance_km"]).to_pydict()
        {'x_m': [500.0, 1500.0], 'distance_km': [0.3, 0.3]}
        """
        check_cell(cell_m)
        return read(
            self.folder,
            run,
            lambda stored: stored.grid_for(window_s, every_s),
            lambda tables, network: pa.concat_tables(map(Raster(network, cell_m).spread, tables)),
            between(begin_s, end_s),
            by_category=by_category,
            cell_m=float(cell_m),
        )

    @public()
    def totals(
        self,
        run: str,
        by: str | Sequence[str] = (),
        *,
        begin_s: float | None = None,
        end_s: float | None = None,
    ) -> pa.Table:
        """A run's amounts, added up. However long the run is, only the sums are held in memory.

        Parameters
        ----------
        run
            Its name.
        by
            As for `streamsvc.totals`: "segment", "category", "begin_s", or a label that the run has.
        begin_s, end_s
            Only what lies between these times, in seconds on the run's clock. They are multiples of the
            run's finest step, usually 10 s.

        Returns
        -------
        pyarrow.Table
            As from `streamsvc.totals`.

        Examples
        --------
        >>> import streamsvc
        >>> result = streamsvc.open_store("streamsvc-data").totals("monday", by="category", begin_s=70)
        >>> result.select(["category", "vehicle_s"]).to_pylist()
        [{'category': 'car', 'vehicle_s': 50.0}]
        """
        times_s = between(begin_s, end_s)

        def tiles(stored: StoredRun) -> Grid:
            """The longest windows, up to the run's own, of which neither time cuts one."""
            bounds_us = [round(1e6 * time_s) for time_s in times_s if math.isfinite(time_s)]
            pane_us = stored.grid.pane_us
            if any(bound_us % pane_us for bound_us in bounds_us):
                raise SettingsError(f"this run's begin_s and end_s must be multiples of {pane_us / 1e6:g} s")
            return stored.grid_for(math.gcd(stored.grid.window_us, *bounds_us) / 1e6)

        def added_up(tables: Iterator[pa.Table], _: Network | None) -> pa.Table:
            held: list[pa.Table] = []
            for table in tables:
                held.append(totals_of(as_table(table), by))
                if len(held) > _HELD_TABLES:
                    held = [totals_of(pa.concat_tables(held), by)]
            return totals_of(pa.concat_tables(held), by)

        return read(self.folder, run, tiles, added_up, times_s, by_category=True)

    @public()
    def trust(self, run: str) -> Shares:
        """A run's trust figures so far, without reading its windows.

        Parameters
        ----------
        run
            Its name.

        Returns
        -------
        dict
            As from `streamsvc.trust`.

        Raises
        ------
        StreamsvcError
            For a run that release 0.1.0 stored, since that kept none.

        Examples
        --------
        >>> import streamsvc
        >>> streamsvc.open_store("streamsvc-data").trust("monday")["lost"]
        {'distance': 0.0, 'co2': 0.0}
        """
        if not (shares := self._run(run).status.trust):
            raise StreamsvcError(UNTRUSTED.format(run))
        return shares

    @public()
    def notes(self, run: str) -> list[str]:
        """All that there is to know about a run so far, without reading its windows.

        Parameters
        ----------
        run
            Its name.

        Returns
        -------
        list of str
            The service's notes, what it skipped, and whether the run is still live or has lost old results.

        Examples
        --------
        >>> import streamsvc
        >>> streamsvc.open_store("streamsvc-data").notes("monday")
        []
        """
        stored = self._run(run)
        return [*remarks(stored), *skipped_notes(stored.status.rejections)]

    def _run(self, name: str) -> StoredRun:
        with reading(self.folder) as store:
            return store.run(name)
