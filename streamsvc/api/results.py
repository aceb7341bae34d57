"""What comes with a result's table. It is kept in the schema's metadata, so the table stays plain Arrow."""

import base64
import json
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.reports.summary import Part, Summary
from streamsvc.api.boundary import respelt
from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.trust import Shares, shares

MOST_KEPT_SEGMENTS = 50_000  # beyond, a network would outweigh many a table, and burst a Parquet footer


def annotated(
    table: pa.Table, notes: Iterable[str], tally: Mapping[str, int] | None = None, **facts: object
) -> pa.Table:
    """With its notes, as `warn` returns them, the trust figures of a run's tally, and other facts as JSON."""
    facts = {"notes": list(notes), **({} if tally is None else {"trust": shares(tally)}), **facts}
    added = {name.encode(): json.dumps(fact) for name, fact in facts.items() if fact is not None}
    return table.replace_schema_metadata({**(table.schema.metadata or {}), **added})


def fact(table: object, name: str) -> Any:
    """What `annotated` was told, or None."""
    stored = (table.schema.metadata or {}).get(name.encode()) if isinstance(table, pa.Table) else None
    return json.loads(stored) if stored else None


def worded(parts: Iterable[Part]) -> list[Part]:
    """A summary's parts as the fact `summary`, with keywords for flags."""
    return [part._replace(lines=list(map(respelt, part.lines))) for part in parts]


def packed(network: Network | None, rows: pa.Table) -> str | None:
    """As the fact `network`. Of a large one, only the segments that the rows name."""
    if not network:
        return None
    if len(network) <= MOST_KEPT_SEGMENTS:
        return network.derived(_packed)
    names = rows["segment"].unique() if "segment" in rows.column_names else pa.array([], pa.string())
    kept = network.segments.filter(pc.is_in(network.segments["segment"], names))
    columns = dict(zip(kept.schema.names, kept.columns, strict=True))
    columns["successors"] = pa.array([[]] * len(kept), kept["successors"].type)  # they were row numbers
    return _packed(Network(pa.record_batch(columns, schema=kept.schema)))


def _packed(network: Network) -> str:
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_stream(sink, network.segments.schema, options=options) as writer:
        writer.write(network.segments)
    return base64.b64encode(sink.getvalue()).decode()


def network_of(table: object) -> Network | None:
    text = fact(table, "network")
    return Network(pa.ipc.open_stream(base64.b64decode(text)).read_next_batch()) if text else None


def settings_in(table: object) -> dict[str, Any]:
    """Those of the run behind a table, as JSON has them. Empty if they are not known."""
    return fact(table, "settings") or {}


def trust(result: pa.Table) -> Shares:
    """How far to trust a result: the shares of its run that rest on something other than the input.

    The figures and their limits are those of docs/reference/results.md.

    Parameters
    ----------
    result
        A table from `rates`, `windows`, `trips`, `grid`, `totals` or a `Store`. The figures are those of
        the whole run, also if rows have been filtered out since.

    Returns
    -------
    dict
        For each of `repaired`, `reconstructed`, `unplaced`, `capped`, `guessed_class` and `lost`, its share
        of the `distance` and of the `co2`, from 0 to 1.

    Raises
    ------
    StreamsvcError
        If the table has lost its metadata, as on its way through pandas or Polars.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": range(60), "speed_km_h": 36}
    >>> streamsvc.trust(streamsvc.rates(drive, vehicle_class="car-petrol-euro6d"))["repaired"]
    {'distance': 0.0, 'co2': 0.0}
    """
    return _required(result, "trust", "trust figures")


def notes(result: pa.Table) -> list[str]:
    """All that there is to know about a result: each of its warnings, and a few plain counts.

    Python shows a warning only once for each line of code, so ask here for those of one result.

    Parameters
    ----------
    result
        A table that streamsvc gave.

    Returns
    -------
    list of str
        A sentence for each. docs/methods/dirty-input.md explains those about samples.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": [0, 1, 2, 2], "speed_km_h": 36}
    >>> streamsvc.notes(streamsvc.rates(drive, vehicle_class="car-petrol-euro6d"))
    ['1 rows were skipped: duplicate: same vehicle and time']
    """
    return _required(result, "notes", "notes")


def summary(result: pa.Table) -> Summary:
    """The run behind a result in a page: what `streamsvc run` prints when it is done.

    Parameters
    ----------
    result
        A table from `rates`, `windows`, `trips`, `grid`, `totals` or a `Store`. The summary is that of the
        whole run, also if rows have been filtered out since.

    Returns
    -------
    Summary
        Totals, amounts per km, the worst segments, trust figures and notes; see docs/reference/results.md.
        Print it, or let a notebook show it.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": range(361), "speed_km_h": 36}
    >>> print(streamsvc.summary(streamsvc.trips(drive, vehicle_class="car-petrol-euro6d")))
    361 samples, 1 trip, 3.6 km, 0.1 vehicle-hours
    Classes: car-petrol-euro6d
    ...
    Nothing was skipped.
    """
    return Summary(Part(*part) for part in _required(result, "summary", "summary"))


def _required(result: pa.Table, name: str, title: str) -> Any:
    if (found := fact(result, name)) is not None:
        return found
    if fact(result, "notes") is not None:
        raise StreamsvcError(f"this result has no {title}; see its notes")
    raise StreamsvcError(
        f"this is not the Arrow table that streamsvc gave, so it has no {title}: "
        "ask before it goes to pandas, Polars or a CSV file"
    )
