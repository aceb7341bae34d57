"""A frame is a batch of samples as Arrow columns, under the names and units that the pipeline reads.

Numbers are float64, with NaN or null where absent and infinity where a value was given but unreadable.
Text is UTF-8, with null or "" where absent. It is CODED only for a caller that `takes_codes`.
"""

import math
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.columns import CONVERSIONS, TEXT_COLUMNS
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.titles import LONGEST_TITLE, MOST_COLUMNS, aliases_among, heading, is_exact, meaning_of
from streamsvc_drivers.units import convert, plain_name

Frame: TypeAlias = pa.RecordBatch
Floats: TypeAlias = NDArray[np.float64]

ROW = "input_row"  # where each sample stood in a file that had to be sorted by time
FRAME_ROWS = 65_536
CODED = pa.dictionary(
    pa.int32(), pa.string()
)  # each distinct text once, so that it is checked and hashed once
NO_SAMPLES = pa.RecordBatch.from_arrays([pa.nulls(0, pa.float64())] * 2, ["time_s", "speed_m_s"])
UNIX_RANGE_S = (6.3e8, 4.1e9)  # 1990 to 2099
# A file's rows show the unit by their step, and the order of day and month by their run. One sample cannot.
UNCLEAR_TIME = "a time without a unit is read only if it is Unix time; use a name such as time_s or time_ms"
UNCLEAR_DATE = "a time as text is read only in ISO 8601, such as 2024-01-31T10:15:00Z"

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
ABSENT = (
    "", "-", "--", "---", "–", "—", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none", "nodata",
    "no data",
)  # fmt: skip


VARIANT_MARK = "|"  # TYPE|ANYTHING, if it is described, is TYPE with other figures; no id of SUMO's has it


class VehicleType(NamedTuple):
    """What a simulator says about one of its vehicle types."""

    vehicle_class: str = ""  # SUMO's vClass
    emission_class: str = ""
    figures: Mapping[str, float] = {}  # those that it states, by their names in the models' `Specification`


def to_frame(columns: Any, notes: list[str] | None = None) -> Frame:
    """A frame from an Arrow table, a data frame or a mapping of names to arrays or single values.

    Names may carry any known unit. An alias, such as `slope_pct`, counts where no exact name gives its
    column, and other names are left out. No row's meaning depends on another. Choices are added to `notes`.
    """
    given = named_columns(columns)
    aliases = aliases_among(tuple(title[:LONGEST_TITLE] for title, _ in given[:MOST_COLUMNS]))
    arrays, said = as_arrays(given, aliases.names), [*aliases.notes, *pairing_notes(given)]
    aliased = {aliases.names[title]: array for title, array in arrays if title in aliases.names}
    frame = exact_frame(arrays + from_aliases(aliased, said), said, [title for title, _ in given])
    if UNCLEAR_TIME in said and not np.isfinite(numbers(frame, "time_s")).any():
        raise DriverError(UNCLEAR_TIME)
    if notes is not None:
        notes += said
    return frame


def exact_frame(
    columns: Iterable[tuple[str, pa.Array]],
    notes: list[str] | None = None,
    titles: Sequence[str] = (),
    keeps_codes: bool = False,
) -> Frame:
    """Of the arrays with our own names. Several for one column fill each other's holes."""
    known: dict[str, pa.Array] = {}
    for title, array in columns:
        if (plain := plain_name(title)) in TEXT_COLUMNS:
            column, array = plain, array if keeps_codes and array.type == CODED else _as_text(title, array)
        elif plain in CONVERSIONS:
            column, unit, to = CONVERSIONS[plain]
            array = _seconds(array, unit, notes) if column == "time_s" else _converted(array, unit, to)
        else:
            continue
        known[column] = pc.coalesce(known[column], array) if column in known else array
    for column, examples in (("time_s", "time_s"), ("speed_m_s", "speed_m_s, speed_km_h or speed_mph")):
        if column not in known:
            cause = f"no column named {examples} among {list(titles[:30])}"
            raise DriverError("; ".join([cause, *(notes or ())]))
    return pa.RecordBatch.from_arrays(list(known.values()), list(known))


def from_aliases(aliased: Mapping[str, pa.Array], notes: list[str]) -> list[tuple[str, pa.Array]]:
    """Columns that `aliases_among` has named, under exact names."""
    exact: dict[str, pa.Array] = {}
    for name, array in aliased.items():
        quantity, _, unit = name.partition("_")
        if quantity == "time":
            name, array = "time_s", _seconds(array, unit, notes)
        elif name not in TEXT_COLUMNS and quantity != "speed":
            values = floats(as_numbers(array))
            values = np.where(np.isinf(values), math.nan, values)  # with text, the key means something else
            if quantity == "grade" and name not in CONVERSIONS:
                name, values = "grade_pct", grade_of_angle_pct(values, unit)
            array = from_numpy(values, np.isnan(values))
        exact[name] = pc.coalesce(exact[name], array) if name in exact else array
    if {"lat", "lon"} <= exact.keys():
        degrees = {name: floats(exact[name]) for name in ("lat", "lon")}
        has_no_fix = (degrees["lat"] == 0) & (degrees["lon"] == 0)  # as apps write it
        exact |= {name: from_numpy(each, has_no_fix | np.isnan(each)) for name, each in degrees.items()}
    return list(exact.items())


def grade_of_angle_pct(angles: Floats, unit: str) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.tan(convert(angles, unit, "rad")) * 100


def _converted(array: pa.Array, unit: str, to: str) -> pa.Array:
    array = as_numbers(array)
    return array if unit == to else from_numpy(convert(floats(array), unit, to), _nulls(array))


def _seconds(times: pa.Array, unit: str, notes: list[str] | None) -> pa.Array:
    """From dates, or from numbers in this unit. Without a unit, only Unix time is known by its size."""
    kind = times.type
    if unit and (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        return _converted(times, unit, "s")
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return from_numpy(floats(as_numbers(times)), _nulls(times))
    counts = floats(as_numbers(times))
    seconds = convert(counts, unit, "s").copy() if unit else _unix_seconds(counts)
    if (is_text := np.isinf(counts)).any() and not pa.types.is_nested(kind):
        seconds[is_text] = _date_seconds(_as_text("time", times.filter(from_numpy(is_text))))
    if notes is not None:
        causes = {UNCLEAR_DATE: is_text, UNCLEAR_TIME: ~is_text}
        notes += [cause for cause, rows in causes.items() if np.isinf(seconds[rows]).any()]
    return from_numpy(seconds, _nulls(times))


def _unix_seconds(counts: Floats) -> Floats:
    seconds = np.where(np.isnan(counts), math.nan, math.inf)
    for per_s in (1, 1e3, 1e6, 1e9):
        fits = (counts > UNIX_RANGE_S[0] * per_s) & (counts <= UNIX_RANGE_S[1] * per_s)
        seconds[fits] = counts[fits] / per_s
    return seconds


def iso_seconds(texts: pa.Array) -> Floats | None:
    """If all are ISO 8601 dates, and all or none have a zone. A time without a zone is taken as UTC."""
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        with suppress(pa.ArrowInvalid):
            texts[:1].cast(kind)  # failing is slow
            return floats(as_numbers(texts.cast(kind)))
    return None


def _date_seconds(texts: pa.Array) -> Floats:
    """Infinity for what is not ISO 8601."""

    def one(text: str) -> float:
        try:
            moment = datetime.fromisoformat(text.strip().upper().removesuffix(" UTC"))
        except ValueError:
            return math.inf
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    seconds = iso_seconds(texts)
    return np.array([one(text) for text in texts.to_pylist()]) if seconds is None else seconds


def as_arrays(given: list[tuple[str, Any]], wanted: Container[str]) -> list[tuple[str, pa.Array]]:
    """The columns with exact names, and the other wanted ones that hold one value for each row."""
    arrays = []
    rows = max((len(values) for _, values in given if not is_single(values)), default=1)
    for title, values in given:
        if is_exact(title) or title in wanted:
            array = _array(title, [values] * rows if is_single(values) else values)
            if is_exact(title) and len(array) != rows:
                raise DriverError(f"column '{title}' has {len(array)} values where others have {rows}")
            if is_exact(title) or (len(array) == rows and not pa.types.is_nested(array.type)):
                arrays.append((title, array))
    return arrays


def named_columns(columns: Any) -> list[tuple[str, Any]]:
    if isinstance(columns, pa.Table | pa.RecordBatch):
        return list(zip(columns.schema.names, columns.columns, strict=True))
    if _has_labels(columns):
        named = [(str(name), values) for name, values in columns.items()]
        is_frame = getattr(columns, "ndim", 0) == 2
        return named + _index_columns(columns.index, named) if is_frame else named
    if hasattr(columns, "collect_schema") and hasattr(columns, "collect"):  # a lazy frame of Polars
        return named_columns(columns.collect())
    if hasattr(columns, "get_columns"):  # one by one, since Arrow lacks some types of Polars
        return [(series.name, _of_polars(series)) for series in columns.get_columns()]
    if hasattr(columns, "__arrow_c_stream__"):
        with suppress(pa.ArrowInvalid):  # a single column is a stream too
            return named_columns(pa.table(columns))
    raise DriverError(f"expected a table or a mapping of columns, not {type(columns).__name__}")


def _has_labels(values: Any) -> bool:
    return isinstance(values, Mapping) or hasattr(values, "iloc")


def _index_columns(index: Any, others: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """The named levels of a pandas index. An unnamed one of times counts where no column is the time."""
    titles = [title for title, _ in others]
    if index.names == [None] and index.dtype.kind in "Mm":
        meanings = filter(None, (meaning_of(heading(title)) for title in titles))
        return [] if any(each.role == "time" for each in meanings) else [("time", index)]
    levels = {str(name): place for place, name in enumerate(index.names) if name is not None}
    return [(name, index.get_level_values(place)) for name, place in levels.items() if name not in titles]


def pairing_notes(given: Iterable[tuple[str, Any]]) -> list[str]:
    """Columns are paired by position. Where their labels say otherwise, either may be meant."""
    labelled = [(title, values.keys()) for title, values in given if _has_labels(values)]
    for title, labels in labelled[1:]:
        first_title, first = labelled[0]
        are_indexes = hasattr(labels, "equals") and hasattr(first, "equals")
        is_alike = labels.equals(first) if are_indexes else list(labels) == list(first)
        if not is_alike and set(labels) == set(first):
            return [
                f"'{title}' has the labels of '{first_title}' in another order, but columns are paired by "
                "position; to pair them by label, give pandas.DataFrame(columns)"
            ]
    return []


def _of_polars(series: Any) -> Any:
    try:
        return pa.chunked_array(series)
    except pa.ArrowException:
        return series.to_list()


def is_single(values: Any) -> bool:
    return isinstance(values, str) or not hasattr(values, "__len__")


def _array(title: str, values: Any) -> pa.Array:
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype == np.float64:
        return from_numpy(values, np.isnan(values))
    if isinstance(values, Mapping):  # as from a data frame's `to_dict`
        values = list(values.values())
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):  # mixed kinds of value: judge each by its text
            values = pa.array([_text_of(title, value) for value in values], pa.string())
    if isinstance(values, pa.ChunkedArray):
        is_divided = values.num_chunks > 1
        values = whole(pa.chunked_array(list(map(decodable, values.chunks))) if is_divided else values)
    return decodable(values)


def _text_of(title: str, value: object) -> str | None:
    if isinstance(value, float | np.floating):  # as in a column of numbers
        return None if math.isnan(value) else str(value).removesuffix(".0")
    if title == "class" and type(value).__name__ == "Vehicle":
        raise DriverError(
            "the column class takes names, not a Vehicle; put that among a fleet's types, and give its type"
        )
    return None if value is None else str(value)


def decodable(array: pa.Array) -> pa.Array:
    """Polars' texts and categories are string views, which Arrow can neither sort nor take rows from.

    Categories of numbers or times become plain ones.
    """
    if pa.types.is_dictionary(array.type) and pa.types.is_primitive(array.type.value_type):
        return array.dictionary_decode()
    if pa.types.is_dictionary(array.type) and array.type.value_type == pa.string_view():
        return pa.DictionaryArray.from_arrays(array.indices, array.dictionary.cast(pa.string()))
    return array.cast(pa.string()) if array.type == pa.string_view() else array


def whole(column: pa.ChunkedArray) -> pa.Array:
    """`combine_chunks` would copy even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def joined(frames: Iterable[Frame]) -> Frame:
    """One frame from several, whatever columns each has. One at least has rows."""
    tables = [pa.Table.from_batches([without_codes(frame)]) for frame in frames]
    return pa.concat_tables(tables, promote_options="default").combine_chunks().to_batches()[0]


def decoded(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if array.type == CODED else array


def without_codes(frame: Frame) -> Frame:
    if CODED not in frame.schema.types:
        return frame
    columns = list(map(decoded, frame.columns))
    return pa.RecordBatch.from_arrays(columns, frame.schema.names, metadata=frame.schema.metadata)


def of_each_text(texts: pa.Array, values: NDArray[Any], absent: Any) -> NDArray[Any]:
    """For each row of CODED texts, the value that goes with its entry in their dictionary."""
    codes = texts.indices
    if codes.null_count:
        codes, values = codes.fill_null(len(values)), np.append(values, values.dtype.type(absent))
    return values.take(to_numpy(codes, np.int32))


def sliced(frame: Frame, rows: int = FRAME_ROWS) -> Iterator[Frame]:
    return (frame.slice(start, rows) for start in range(0, len(frame), rows))


def _as_text(name: str, array: pa.Array) -> pa.Array:
    try:
        return array if array.type == pa.string() else array.cast(pa.string())
    except pa.ArrowException as error:
        raise DriverError(f"column '{name}' holds {array.type}, which is not text") from error


def as_numbers(array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if kind == pa.float64():
        return array
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        per_s = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        return from_numpy(floats(array.cast(pa.int64()).cast(pa.float64(), safe=False)) / per_s)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind):
        return array.cast(pa.float64(), safe=False)
    try:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(array.cast(pa.string())))
    except pa.ArrowException:
        return from_numpy(np.where(flags(array.is_valid()), math.inf, math.nan))
    unreadable = pc.if_else(pc.is_in(text, from_texts(ABSENT)), *from_texts(["nan", "inf"]))
    return pc.if_else(pc.match_substring_regex(text, _NUMBER), text, unreadable).cast(pa.float64())


def from_numpy(values: NDArray[Any], null: NDArray[np.bool_] | None = None) -> pa.Array:
    """Like `pa.array`, without a copy and without the third of a second it takes to look for pandas."""
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    valid = None if null is None else pa.py_buffer(np.packbits(~null, bitorder="little"))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, pa.py_buffer(data)])


def from_texts(texts: Sequence[str]) -> pa.Array:
    """Like `from_numpy`, for text. Its elements serve as scalars, which would look for pandas too."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def to_numpy(array: pa.Array, dtype: type) -> NDArray[Any]:
    """A read-only view of a numeric array's values. Nulls hold anything."""
    data = array.buffers()[1] if len(array) else b""
    values: NDArray[Any] = np.frombuffer(data, dtype, len(array) + array.offset if len(array) else 0)
    values = values[array.offset :]
    values.flags.writeable = False
    return values


def numbers(frame: Frame, column: str) -> Floats:
    """A numeric column as a read-only array, with NaN where absent."""
    return floats(frame.column(column))


def floats(array: pa.Array) -> Floats:
    """A float64 array as a read-only one, with NaN for null."""
    if array.null_count:
        array = pc.coalesce(array, from_numpy(np.full(1, math.nan))[0])
    return to_numpy(array, np.float64)


def flags(array: pa.Array) -> NDArray[np.bool_]:
    """A boolean array, with False for null."""
    return to_numpy(pc.and_kleene(array, array.is_valid()).cast(pa.uint8()), np.bool_)


def _nulls(array: pa.Array) -> NDArray[np.bool_] | None:
    return flags(array.is_null()) if array.null_count else None


def with_numbers(frame: Frame, column: str, values: Floats) -> Frame:
    """The frame with this column added or replaced."""
    index = frame.schema.get_field_index(column)
    array = from_numpy(values)
    return frame.append_column(column, array) if index < 0 else frame.set_column(index, column, array)


def without(frame: Frame, rows: NDArray[np.bool_], skipped: Counter[str], reason: str) -> Frame:
    """The other rows. These are counted as skipped."""
    if not rows.any():
        return frame
    skipped[reason] += int(rows.sum())
    return frame.filter(from_numpy(~rows))


def vehicle_codes(frame: Frame) -> NDArray[np.int32]:
    """A number for each row, equal where the vehicle is."""
    if "vehicle" not in frame.schema.names:
        return np.zeros(len(frame), np.int32)
    return to_numpy(decoded(frame["vehicle"]).dictionary_encode(null_encoding="encode").indices, np.int32)


def complete_until(frame: Frame, time_s: float) -> Frame:
    """Promise that the source has no more samples before this time, so that windows need not wait."""
    return frame.replace_schema_metadata((frame.schema.metadata or {}) | {b"until_s": repr(float(time_s))})


def running_since(frame: Frame, time_s: float) -> Frame:
    """Tell when the source began, which may be long before its first vehicle."""
    return frame.replace_schema_metadata((frame.schema.metadata or {}) | {b"since_s": repr(float(time_s))})


def since_s(frame: Frame | pa.Table) -> float:
    return float((frame.schema.metadata or {}).get(b"since_s", "inf"))


def until_s(frame: Frame) -> float:
    return float((frame.schema.metadata or {}).get(b"until_s", "-inf"))
