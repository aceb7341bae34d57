"""A dossier's changes, warnings and roads in one file, which the dashboard opens without computing."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.compare.changes import Comparison, Pair, on_demand, on_length
from streamsvc.analysis.compare.dossier import Case, Dossier
from streamsvc.analysis.compare.paired import Change, Paired
from streamsvc.analysis.compare.tables import numbers
from streamsvc.network.earth import Floats
from streamsvc.results.files import replacing
from streamsvc.results.totals import COVERED
from streamsvc.transport import arrow

ARCHIVE = "dashboard.zip"
NETWORK = ""  # as a segment's name, as in changes.csv
DAMAGE = (OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile, zlib.error)
_INDEX, _FORMAT = "index.json", 1
_SCHEMA = pa.schema(
    dict.fromkeys(["segment", "quantity", "measure"], pa.string())
    | dict.fromkeys(Change._fields, pa.float64())
    | {"changed": pa.bool_(), "is_ranked": pa.bool_(), COVERED: pa.float64()}
)


class Compared(msgspec.Struct, frozen=True):
    """A variant against the baseline, in one period."""

    variant: str
    period: str
    quantities: list[str]
    measures: list[str]  # of the streets
    changes: str  # a member of the archive
    networks: dict[str, str]  # likewise, for "baseline" and "variant" if they have one


class Index(msgspec.Struct, frozen=True):
    format: int
    title: str
    baseline: str
    seeds: int
    descriptions: dict[str, str]
    warnings: list[str]
    comparisons: list[Compared]  # those that give the answer come first


def write_archive(path: Path, dossier: Dossier) -> None:
    cases = [*dossier.leading, *(case for case in dossier.cases if case not in dossier.leading)]
    networks = {id(side.network): side.network for case in cases for side in case.sides if side.network}
    member_of = {key: f"network-{number}.arrow" for number, key in enumerate(networks)}

    def described(case: Case, each: Comparison, member: str) -> Compared:
        sides = {"baseline": each.baseline, "variant": each.variant}
        own = {role: member_of[id(side.network)] for role, side in sides.items() if side.network}
        measures = ["km_h"] * each.has_lengths + ["total"]
        return Compared(each.variant.name, case.period, _quantities(each), measures, member, own)

    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def add(member: str, content: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(member), content)  # without a date, so that equal is equal

        for key, network in networks.items():
            add(member_of[key], arrow.to_bytes(network.segments, "zstd"))
        listed: list[Compared] = []
        for case in cases:
            for each in case.comparisons:
                listed.append(described(case, each, f"changes-{len(listed)}.arrow"))
                rows = pa.concat_tables([_of_network(each), *_of_streets(each)]).combine_chunks()
                add(listed[-1].changes, arrow.to_bytes(rows, "zstd"))
        names = (dossier.title, cases[0].baseline.name)
        index = Index(_FORMAT, *names, dossier.seeds, dict(dossier.descriptions), dossier.cautions(), listed)
        add(_INDEX, msgspec.json.encode(index))


def _quantities(comparison: Comparison) -> list[str]:
    """Those of the report's table."""
    return [row.column for row in comparison.total_rows() if row.per_km]


def _covered(pair: Pair) -> Floats:
    """The lower of the two sides'."""
    return np.minimum(*(sums.values[COVERED].mean(axis=1) for sums in (pair.before, pair.after)))


def _of_network(comparison: Comparison) -> pa.Table:
    """The report's table of the whole network."""
    same = {"segment": NETWORK, "is_ranked": False, COVERED: _covered(comparison.total).item()}
    rows = [
        same | {"quantity": row.column, "measure": measure} | change._asdict()
        for row in comparison.total_rows()
        for measure, change in (("total", row.change), ("vehicle_km", row.per_km))
        if change
    ]
    return pa.Table.from_pylist(rows, _SCHEMA)


def _of_streets(comparison: Comparison) -> Iterator[pa.Table]:
    """The totals of changes.csv, and the rates of the report's maps."""
    pair = comparison.segments
    segments, covered = pa.array(pair.keys, pa.string()), numbers(_covered(pair))

    def rows(quantity: str, measure: str, paired: Paired, factor: float = 1) -> pa.Table:
        labels = (pa.repeat(text, len(segments)) for text in (quantity, measure))
        means = (factor * values.mean(axis=1) for values in (paired.before, paired.after))
        figures = map(pa.array, (*means, paired.pct, *paired.interval_pct))
        changed = pa.array(paired.changed, mask=np.isnan(paired.p_values))
        return pa.table([segments, *labels, *figures, changed, comparison.is_ranked, covered], _SCHEMA.names)

    for quantity in _quantities(comparison):
        yield rows(quantity, "total", pair.paired(quantity))
        if comparison.has_lengths:
            yield rows(quantity, "km_h", comparison.street_changes(quantity))
    yield rows("distance_km", "total", pair.paired("distance_km"))
    yield rows("vehicle_h", "total", pair.paired("vehicle_s"), 1 / 3600)


class Archive:
    """Its methods raise one of `DAMAGE` for a file that is not whole."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.index = msgspec.json.decode(archive.read(_INDEX), type=Index)
        if self.index.format != _FORMAT:
            raise ValueError("another release wrote it")
        self.revision = f"{zlib.crc32(repr([each.CRC for each in archive.infolist()]).encode()):08x}"

    def changes(self, compared: Compared) -> pa.Table:
        """A row for each segment, quantity and measure, with the fields of `Change`."""
        return arrow.from_own_bytes(self._archive.read(compared.changes))

    @staticmethod
    def shown(rows: pa.Table) -> pa.Table:
        """With the difference as `value`, shares for percentages, and the report's words for the interval."""
        changes = map(Change, *(rows[name].to_pylist() for name in Change._fields))
        before, after, pct, low_pct, high_pct = (rows[name].to_numpy() for name in Change._fields[:-1])
        figures = {"before": before, "after": after, "value": np.where(pct == 0, 0, after - before)}
        figures |= {"change": pct / 100, "low": low_pct / 100, "high": high_pct / 100}
        return pa.table(
            {name: rows[name] for name in ("segment", "quantity", "measure")}
            | {name: pa.array(values, mask=~np.isfinite(values)) for name, values in figures.items()}
            | {"interval": pa.array([each.interval for each in changes], pa.string())}
            | {name: rows[name] for name in ("changed", "is_ranked", COVERED)}
        )

    def cautions(self, compared: Compared, segment: str, rows: pa.Table) -> Iterator[str]:
        """On one segment, from its `changes`. A difference in distance that may be chance is none."""
        lengths_m = [self._length_m(member, segment) for member in compared.networks.values()]
        if len(lengths_m) > 1:
            yield from on_length("road", *lengths_m)
        for row in rows.filter(pc.field("quantity") == "distance_km").to_pylist():
            if row["changed"] is not False and row["before"] and row["after"]:
                yield from on_demand(Change(*(row[name] for name in Change._fields)))

    def _length_m(self, member: str, segment: str) -> float:
        roads = arrow.from_own_bytes(self.packed_network(member))
        return pc.max(roads["length_m"].filter(pc.equal(roads["segment"], segment))).as_py() or np.nan

    def packed_network(self, member: str) -> bytes:
        return self._archive.read(member)
