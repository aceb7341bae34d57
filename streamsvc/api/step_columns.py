"""One step's columns as a caller gives them, made into those that the core reads.

Lists and arrays under the catalogue's own names take a short way. The drivers read all the rest.
"""

import difflib
import struct
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.errors import SourceError
from streamsvc.pipeline.keys import Keys, keys_of_columns
from streamsvc.pipeline.samples import Floats, Samples
from streamsvc_drivers.columns import COLUMNS, TEXT_COLUMNS
from streamsvc_drivers.frame import Frame, as_arrays, exact_frame, floats, pairing_notes
from streamsvc_drivers.titles import is_exact

Columns = dict[str, Floats | tuple[str | None, ...]]

_FLOAT = np.dtype(np.float64)
_TEXTS = frozenset(TEXT_COLUMNS)
_NOT_PLAIN = (KeyError, TypeError, ValueError, OverflowError, struct.error)


class StepSamples(Samples):
    """Its numbers are already as the kernels take them, and so may be the keys of its texts."""

    def __init__(self, columns: Columns, keys: dict[str, Keys]) -> None:
        super().__init__(columns)
        self._keys_of = keys

    def numbers(self, column: str) -> Floats:
        found = self.columns.get(column)
        return self._absent if found is None else found


class Integers(tuple[str, ...]):
    """Names that were given as integers."""

    def values(self) -> NDArray[Any]:
        numbers = list(map(int, self))
        try:
            return np.array(numbers, np.int64)
        except OverflowError:
            return np.array(numbers, object)


def samples_of(given: Mapping[str, Any], notes: list[str]) -> StepSamples:
    """Copies, since a step's results are read later, and the caller may use its arrays again."""
    try:
        return _plain(given)
    except _NOT_PLAIN:
        pass
    arrays = dict(as_arrays([(name, _checked(name, values)) for name, values in given.items()], ()))
    frame = exact_frame(arrays.items(), titles=list(given))
    notes += pairing_notes(given.items())
    columns: Columns = {
        name: tuple(column.to_pylist()) if name in _TEXTS else _numbers(floats(column), len(frame))
        for name, column in zip(frame.schema.names, frame.columns, strict=True)
    }
    if "vehicle" in arrays and _are_integers(arrays["vehicle"]):
        columns["vehicle"] = Integers(frame["vehicle"].to_pylist())
    return StepSamples(columns, {})


def _are_integers(array: pa.Array) -> bool:
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    return pa.types.is_integer(kind) and not array.null_count


def frame_of(columns: Mapping[str, Any]) -> Frame:
    return exact_frame(as_arrays(list(columns.items()), ()), titles=list(columns))


def _plain(given: Mapping[str, Any]) -> StepSamples:
    """Raises anything where they are not plain."""
    if "time_s" not in given:
        raise KeyError("time_s")
    rows = len(given["speed_m_s"])
    columns: Columns = {}
    texts = {}
    for name, values in given.items():
        if name in _TEXTS:
            columns[name] = texts[name] = _texts(values, rows)
        elif name in COLUMNS:
            columns[name] = _numbers(values, rows)
        else:
            raise KeyError(name)
    keys = keys_of_columns(list(texts.values()), rows)
    return StepSamples(columns, {name: keys[index] for index, name in enumerate(texts)})


def _numbers(values: Any, rows: int) -> Floats:
    """Read-only. Through bytes, which is quicker than numpy's way from a list."""
    if type(values) is np.ndarray and values.shape == (rows,):
        if values.dtype is _FLOAT:
            return np.frombuffer(values.tobytes())
        if values.dtype.kind in "fiub":
            return np.frombuffer(values.astype(_FLOAT).tobytes())
    if isinstance(values, (float, int)):
        return np.frombuffer(struct.pack("d", values) * rows)
    if isinstance(values, (list, tuple)):
        return np.frombuffer(struct.pack(f"{rows}d", *values))
    raise TypeError


def _texts(values: Any, rows: int) -> tuple[str, ...]:
    if type(values) is not list:
        if isinstance(values, str):
            return (values,) * rows
        if type(values) is np.ndarray:
            values = values.tolist()
        if not isinstance(values, (list, tuple)):
            raise TypeError
    if len(values) != rows:
        raise ValueError
    return Integers(map(int.__repr__, values)) if rows and type(values[0]) is int else tuple(values)


def _checked(name: str, values: Any) -> Any:
    if not is_exact(name):
        near = difflib.get_close_matches(name, COLUMNS, 1, 0.5)
        hint = f"did you mean {near[0]}?" if near else "the manual lists them under Sample columns"
        raise SourceError(f"a step has no column '{name}': {hint}")
    if isinstance(values, Mapping | bytes) or (isinstance(values, Set) and not hasattr(values, "mapping")):
        kind = type(values).__name__
        raise SourceError(f"column '{name}' is a {kind}; give a list, in the order of the vehicles")
    if (dimensions := getattr(values, "ndim", 1)) > 1:
        raise SourceError(f"column '{name}' has {dimensions} dimensions; give one value for each vehicle")
    if not dimensions:
        return values.item()
    return list(values) if isinstance(values, Iterator | Set) else values
