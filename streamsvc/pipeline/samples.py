"""Samples as the core reads them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.keys import Indices, Keys, KeyTable, key_of, keys_of

Floats = NDArray[np.float64]
Rows = NDArray[np.integer]

# In a small step, making these anew would cost as much as a kernel.
NO_NUMBERS: Floats = np.zeros(0)
NO_ROWS: Rows = np.zeros(0, np.int64)
ALL_ROWS = slice(None)


class Samples:
    """Arrays of numbers and lists of text, under the names and units of the column catalogue."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.columns = columns  # `in` is quicker here, for what every step asks
        self._numbers: dict[str, Floats] = {}
        self._keys_of: dict[str, Keys] = {}
        self._distinct: dict[str, tuple[list[str], Indices]] = {}

    def __len__(self) -> int:
        return len(self.columns["time_s"])

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def numbers(self, column: str) -> Floats:
        """NaN where absent. Always read-only, so that kernels are compiled for one type."""
        if column not in self.columns:
            return self._absent
        if column not in self._numbers:
            self._numbers[column] = _read_only(self._floats(self.columns[column]))
        return self._numbers[column]

    def numbers_or(self, column: str, others: Floats) -> Floats:
        return _read_only(np.where(np.isfinite(self.numbers(column)), self.numbers(column), others))

    def texts(self, column: str, rows: Rows) -> list[str]:
        """Empty where absent."""
        if column not in self.columns:
            return [""] * len(rows)
        return self._texts(self.columns[column], rows)

    def text(self, column: str, row: int) -> str:
        return self.texts(column, np.array([row]))[0]

    def keys(self, column: str) -> Keys:
        """NO_NAME where absent. They are kept, so nobody may change them."""
        if column not in self._keys_of:
            values = self.columns.get(column)
            keys = np.zeros(len(self), np.uint64) if values is None else self._keys(values)
            self._keys_of[column] = keys
        return self._keys_of[column]

    def distinct(self, column: str) -> tuple[list[str], Indices]:
        """The column's different texts, and each row's place among them."""
        if column not in self._distinct:
            places, firsts = KeyTable().add(self.keys(column))
            self._distinct[column] = self.texts(column, firsts), places
        return self._distinct[column]

    def ids(self, unnamed: str) -> Keys:
        """The key of each sample's vehicle."""
        keys = self.keys("vehicle")
        return keys if np.count_nonzero(keys) == len(keys) else np.where(keys, keys, key_of(unnamed))

    @cached_property
    def _absent(self) -> Floats:
        return _read_only(np.full(len(self), np.nan))

    def _floats(self, values: Any) -> Floats:
        return np.ascontiguousarray(values, np.float64).view()

    def _texts(self, values: Any, rows: Rows) -> list[str]:
        return [values[row] or "" for row in rows.tolist()]

    def _keys(self, values: Any) -> Keys:
        return keys_of(values)


def _read_only(values: Floats) -> Floats:
    values.flags.writeable = False
    return values
