"""The one summation, of which windows, totals and every other grouping of results are made.

Null is missing, not zero. A sum is missing where only rows without data had traffic, and otherwise says
what share of the vehicle time it covers. Counts are added as integers, and so in any order.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc.pipeline.subtotals import LABELS, OPTIONAL_LABELS, scale_of
from streamsvc_drivers.frame import from_numpy, to_numpy, whole

COVERED = "covered_share"
DATA_TIMES = ("data_begin_s", "data_end_s")  # the part of a window that its run covers
TIMES = ("begin_s", "end_s", *DATA_TIMES)
_NOT_AMOUNTS = (*LABELS, *OPTIONAL_LABELS, "cell", *TIMES, COVERED)
_HELD_TABLES = 20
_MOST_KEYS = 2**62
_MOST_COUNTS = 9.2e18  # a little less than 64 bits hold

Numbers = NDArray[np.int64]
Values = NDArray[Any]  # counts, or amounts in their units


def amounts_in(table: pa.Table) -> list[str]:
    """The columns that can be added up."""
    return [name for name in table.column_names if name not in _NOT_AMOUNTS]


def labels_in(names: Collection[str]) -> list[str]:
    """The optional labels among these columns, in the order in which rows are sorted by them."""
    return [name for name in OPTIONAL_LABELS if name in names]


def without_labels(subtotals: pa.Table) -> pa.Table:
    """Their sums are those of whole segments."""
    return subtotals.drop_columns(labels_in(subtotals.column_names))


def concatenated(tables: Iterable[pa.Table]) -> pa.Table:
    """A pollutant that a later release has added is missing in the earlier rows of a run."""
    tables = list(tables)
    if len({table.field("vehicle_s").type for table in tables}) > 1:  # `merged` met an overflow
        tables = list(map(_as_floats, tables))
    return pa.concat_tables(tables, promote_options="default")


def _as_floats(table: pa.Table) -> pa.Table:
    amounts = amounts_in(table)
    fields = [field.with_type(pa.float64()) if field.name in amounts else field for field in table.schema]
    return table.cast(pa.schema(fields), safe=False)


def _largest(values: Values) -> float:
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def with_amounts(table: pa.Table, names: Sequence[str]) -> pa.Table:
    """With these amounts in this order, whichever release wrote the rows. Any that they lack is missing."""
    columns = {name: table[name] for name in table.column_names}
    amounts = {name: columns.pop(name, pa.nulls(len(table), pa.float64())) for name in names}
    covered = {COVERED: columns.pop(COVERED)} if COVERED in columns else {}
    return pa.table(columns | amounts | covered)


def in_units(subtotals: pa.Table) -> pa.Table:
    """With amounts in place of the counts, which could overflow over a long time."""
    columns = {name: subtotals[name] for name in subtotals.column_names}
    for name in amounts_in(subtotals):
        columns[name] = pc.divide(
            columns[name].cast(pa.float64(), safe=False), scale_of(subtotals.field(name))
        )
    return pa.table(columns)


class Label(NamedTuple):
    distinct: pa.Array  # in order, with null last
    ranks: Numbers  # each row's place among them

    @classmethod
    def of(cls, column: pa.Array, rows: Numbers | slice = slice(None)) -> "Label":
        encoded = column.dictionary_encode("encode")
        order = pc.sort_indices(encoded.dictionary)
        ranks = np.argsort(to_numpy(order, np.int64))[to_numpy(encoded.indices, np.int32)]
        return cls(encoded.dictionary.take(order), ranks[rows])


class Groups:
    """Rows with equal labels, in the order of those."""

    def __init__(self, labels: Mapping[str, Label], row_count: int) -> None:
        keys, key_count = np.zeros(row_count, np.int64), 1
        for distinct, ranks in labels.values():
            if key_count * len(distinct) > _MOST_KEYS:
                keys, key_count = np.unique(keys, return_inverse=True)[1], row_count
            keys, key_count = keys * len(distinct) + ranks, key_count * len(distinct)
        self.labels: dict[str, pa.Array] = {name: label.distinct for name, label in labels.items()}
        self.of_row, self._count = keys, key_count
        if len(labels) > 1:  # not every combination occurs
            found, self.of_row = np.unique(keys, return_inverse=True)
            self._count, examples = len(found), np.empty(len(found), np.int64)
            examples[self.of_row] = np.arange(row_count)
            for name, (distinct, ranks) in labels.items():
                self.labels[name] = distinct.take(from_numpy(ranks[examples]))

    @classmethod
    def of(cls, table: pa.Table, keys: Sequence[str]) -> "Groups":
        return cls({key: Label.of(whole(table[key])) for key in keys}, len(table))

    def add(self, values: Values) -> Values:
        """Counts that could overflow come as the floats nearest to their exact sums."""
        if values.dtype == np.int64 and _largest(values) * len(values) > _MOST_COUNTS:
            highs, lows = self._add_halves(values)
            return highs * 2.0**32 + lows
        return self._add(values)

    def add_without_limit(self, counts: Numbers) -> Values:
        """As Python's integers."""
        if _largest(counts) * len(counts) <= _MOST_COUNTS:
            return self._add(counts).astype(object)
        highs, lows = self._add_halves(counts)
        return (highs.astype(object) << 32) + lows.astype(object)

    def _add(self, values: Values) -> Values:
        sums = np.zeros(self._count, values.dtype)
        np.add.at(sums, self.of_row, values)
        return sums

    def _add_halves(self, counts: Numbers) -> tuple[Numbers, Numbers]:
        """The sums' multiples of 2³², and the rest."""
        highs, lows = self._add(counts >> 32), self._add(counts & 0xFFFF_FFFF)
        return highs + (lows >> 32), lows & 0xFFFF_FFFF


class Sum(NamedTuple):
    """Of one amount, with an entry for each group."""

    total: Values
    covered_time: Values  # the vehicle time of the rows that had data
    missing: NDArray[np.bool_] | None  # None if every row had data


def add_up(
    table: pa.Table, add: Callable[[Values], Values], rows: Numbers | slice = slice(None)
) -> dict[str, Sum]:
    """Each amount over `rows`, which may repeat. `add` gives each group's sum of a value for each of them."""

    columns = dict(zip(table.column_names, map(whole, table.columns), strict=True))
    kind = np.int64 if columns["vehicle_s"].type == pa.int64() else np.float64
    time = to_numpy(columns["vehicle_s"], kind)[rows]
    if COVERED in columns:
        time = time * to_numpy(columns[COVERED], kind)[rows]
    all_time, sums = add(time), {}
    for name in amounts_in(table):
        column = columns[name]
        values = to_numpy(column, kind)[rows]
        if not column.null_count:
            sums[name] = Sum(add(values), all_time, None)
            continue
        has_data = to_numpy(column.is_valid().cast(pa.int8()), np.bool_)[rows]
        covered_time = add(time * has_data)
        missing = covered_time == 0
        if not all_time.all():  # a group without traffic is missing only if it has no data at all
            missing &= (all_time > 0) | (add(has_data.astype(kind)) == 0)
        sums[name] = Sum(add(np.where(has_data, values, 0)), covered_time, missing)
    return sums


def as_columns(sums: Mapping[str, Sum], scales: Mapping[str, float] | None = None) -> dict[str, pa.Array]:
    """The amounts, and as `covered_share` the least share of vehicle time that any with data covers."""
    time, least_time, _ = sums["vehicle_s"]
    columns = {}
    for name, (total, covered_time, missing) in sums.items():
        columns[name] = from_numpy(total / scales[name] if scales else total, missing)
        if missing is not None:
            least_time = np.where(missing, least_time, np.minimum(least_time, covered_time))
    return columns | {COVERED: from_numpy(np.divide(least_time, time, np.ones(len(time)), where=time > 0))}


def summed(table: pa.Table, keys: Sequence[str]) -> pa.Table:
    """A row for each key, in order, from rows of amounts in their units."""
    groups = Groups.of(table, keys)
    return pa.table(groups.labels | as_columns(add_up(table, groups.add)))


def summed_counts(subtotals: pa.Table, keys: Sequence[str]) -> pa.Table:
    """Like `summed`, from subtotals."""
    groups = Groups.of(subtotals, keys)
    scales = {name: scale_of(subtotals.field(name)) for name in amounts_in(subtotals)}
    return pa.table(groups.labels | as_columns(add_up(subtotals, groups.add), scales))


def merged(table: pa.Table, keys: Sequence[str]) -> pa.Table:
    """Fewer rows that add up to the same. Rows that lack different amounts stay apart.

    Counts stay integers, unless a sum is too large for that.
    """
    if table.field("vehicle_s").type == pa.int64() and _largest_amount(table) * len(table) > _MOST_COUNTS:
        floats = _merged(_as_floats(table), keys)
        if _largest_amount(floats) > _MOST_COUNTS:
            return floats
    return _merged(table, keys)


def _largest_amount(table: pa.Table) -> float:
    extremes = (pc.min_max(table[name]).as_py().values() for name in amounts_in(table))
    return max(abs(value or 0) for pair in extremes for value in pair)


def _merged(table: pa.Table, keys: Sequence[str]) -> pa.Table:
    amounts = amounts_in(table)
    marks = {f"has {name}": table[name].is_valid() for name in amounts if table[name].null_count}
    marked = pa.table({name: table[name] for name in table.column_names} | marks)
    sums = marked.group_by([*keys, *marks], use_threads=False).aggregate([(name, "sum") for name in amounts])
    columns = [*(sums[key] for key in keys), *(sums[f"{name}_sum"] for name in amounts)]
    return pa.Table.from_arrays(columns, schema=pa.schema(map(table.field, [*keys, *amounts])))


class RunningSums:
    """`summed` of one table after another, by those of the keys that they have."""

    def __init__(self, keys: Sequence[str]) -> None:
        self._keys = keys
        self._held: list[pa.Table] = []

    def __bool__(self) -> bool:
        return any(map(len, self._held))

    def add(self, table: pa.Table) -> None:
        keys = [key for key in self._keys if key in table.column_names]
        self._held.append(summed(table, keys))
        if len(self._held) > _HELD_TABLES:
            self._held = [self.by(*keys)]

    def by(self, *keys: str) -> pa.Table:
        return summed(pa.concat_tables(self._held), keys)


def _with_shares(amounts: Mapping[str, float | None], covered_times: Mapping[str, float]) -> dict[str, Any]:
    """Each amount, None without data, and under `covered_share` the share of vehicle time that it covers."""
    all_time = covered_times.get("vehicle_s")
    shares = {name: time / all_time if all_time else 0.0 for name, time in covered_times.items()}
    return {**amounts, COVERED: shares}


def totals_of(table: pa.Table) -> dict[str, Any]:
    """Of all rows, in the form of `Totals.overall`."""
    names, time_s = amounts_in(table), table["vehicle_s"]
    times_s = {name: pc.sum(time_s.filter(table[name].is_valid()), min_count=0).as_py() for name in names}
    return _with_shares({name: pc.sum(table[name]).as_py() for name in names}, times_s)


class Totals:
    """A run's totals by vehicle category, in integers that cannot overflow."""

    def __init__(self) -> None:
        # category -> quantity -> [count, count of the vehicle time that had data]
        self.counts: dict[str, dict[str, list[int]]] = {}
        self.scales: dict[str, float] = {}

    def stored(self) -> dict[str, Any]:
        return {"counts": self.counts, "scales": self.scales}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Totals":
        totals = cls()
        totals.counts, totals.scales = stored["counts"], stored["scales"]
        return totals

    def add(self, subtotals: pa.Table) -> None:
        if not len(subtotals):
            return
        groups = Groups.of(subtotals, ["category"])
        categories = groups.labels["category"].to_pylist()
        for name, (counts, times, _) in add_up(subtotals, groups.add_without_limit).items():
            self.scales[name] = scale_of(subtotals.field(name))
            for category, count, time in zip(categories, counts, times, strict=True):
                total = self.counts.setdefault(category, {}).setdefault(name, [0, 0])
                total[:] = total[0] + count, total[1] + time

    def overall(self) -> dict[str, Any]:
        return self._of(*self.counts)

    def by_category(self) -> dict[str, dict[str, Any]]:
        return {category: self._of(category) for category in sorted(self.counts)}

    def _of(self, *categories: str) -> dict[str, Any]:
        amounts, times = {}, {}
        for name, scale in self.scales.items():
            parts = [self.counts[category].get(name, [0, 0]) for category in categories]
            times[name] = sum(time for _, time in parts)
            amounts[name] = sum(count for count, _ in parts) / scale if times[name] else None
        return _with_shares(amounts, times)
