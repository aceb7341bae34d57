"""Lanes from memory and back: a batch of records as columns, and a table's entry for each lane.

    state = load(states, slots)
    cold = among(state, state.coolant_c < 20)
    if cold:  # false if there is none
        cold.coolant_c += 1  # only in their lanes
    store(state)

Numbers are reckoned in double precision, and rounded to their field's when they are set. Arrays of
integers, which are long, stay in their records, and are read and written at an index for each lane.
A record may fill several lanes.
"""

import operator
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from streamsvc_models.runtime.lanes import (
    CONDITIONS,
    INDEX,
    LANES,
    NUMBERS,
    LanesType,
    broadcast,
    converted,
    joined,
    shuffled,
)
from streamsvc_models.runtime.numba_internals import emit_prefetch

Batch = Any

_PLACE = ir.IntType(8).as_pointer()
_COLUMNS, _CHOSEN, _RECORDS = range(3)
_BATCH = ir.LiteralStructType([_PLACE, CONDITIONS.vector, ir.ArrayType(_PLACE, LANES)])


class BatchType(types.Type):
    def __init__(self, record: Any, field: str = "") -> None:
        """With a `field`, it stands for that array of integers."""
        self.record, self.field = record, field
        super().__init__(f"batch({record}).{field}")

    @cached_property
    def columns(self) -> dict[str, LanesType]:
        return {
            name: LanesType(kind.dtype, *kind.shape) if isinstance(kind, types.NestedArray) else NUMBERS
            for name, kind in self.record.members
            if not isinstance(getattr(kind, "dtype", None), types.Integer)
        }

    def stored(self, context: Any, name: str) -> Any:
        """The vector that holds a field."""
        kind, count = self.record.typeof(name), self.columns[name].vector.count
        return ir.VectorType(context.get_data_type(getattr(kind, "dtype", kind)), count)

    def room(self, context: Any) -> Any:
        return ir.LiteralStructType([self.stored(context, name) for name in self.columns])

    def neighbours(self) -> Iterator[list[str]]:
        """Like fields that adjoin, in ones, twos and fours, since one move takes those."""
        for kind, members in groupby(self.record.members, key=lambda member: member[1]):
            names = [name for name, _ in members if name in self.columns]
            while names:
                count = 1 if isinstance(kind, types.NestedArray) else 4 if names[3:] else len(names[:2])
                yield names[:count]
                del names[:count]


register_model(BatchType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BATCH))


def _moved(builder: Any, place: Any, by_bytes: Any) -> Any:
    return builder.gep(builder.bitcast(place, _PLACE), [by_bytes])


def _gather(builder: Any, places: list[Any], element: Any, width: int = 1) -> Any:
    kind = ir.VectorType(element, width) if width > 1 else element
    pointers = (builder.bitcast(place, kind.as_pointer()) for place in places)
    return joined(builder, [builder.load(pointer, align=1) for pointer in pointers])


def _scatter(builder: Any, places: list[Any], vector: Any) -> None:
    width = vector.type.count // LANES
    for lane, place in enumerate(places):
        own = range(lane * width, (lane + 1) * width)
        value = shuffled(builder, own, vector) if width > 1 else builder.extract_element(vector, INDEX(lane))
        builder.store(value, builder.bitcast(place, value.type.as_pointer()), align=1)


def _column(context: Any, builder: Any, kind: BatchType, batch: Any, name: str) -> Any:
    start = builder.bitcast(builder.extract_value(batch, _COLUMNS), kind.room(context).as_pointer())
    return builder.gep(start, [INDEX(0), INDEX(list(kind.columns).index(name))])


def _fields(builder: Any, kind: BatchType, batch: Any, name: str) -> list[Any]:
    """Where each lane's record has this field."""
    offset = INDEX(kind.record.offset(name))
    return [_moved(builder, builder.extract_value(batch, [_RECORDS, lane]), offset) for lane in range(LANES)]


def _rows(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Where the first argument has the rows that the second names."""
    array, indices = (context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1))
    stride = builder.extract_value(array.strides, 0)
    rows = (builder.load(builder.gep(indices.data, [INDEX(lane)])) for lane in range(LANES))
    return [_moved(builder, array.data, builder.mul(builder.sext(row, stride.type), stride)) for row in rows]


def _align_the_stack(builder: Any) -> None:
    """LLVM does so only for a variable in use. Otherwise every spilt register straddles two cache lines."""
    with builder.goto_entry_block():
        emit_prefetch(builder, builder.bitcast(builder.alloca(NUMBERS.vector), _PLACE))


@intrinsic
def load(typing: Any, records: Any, indices: Any) -> Any:
    """The batch of the records that the indices name, one for each lane. It ends with the caller."""
    kind = BatchType(records.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _align_the_stack(builder)
        with builder.goto_entry_block():
            room = builder.bitcast(builder.alloca(kind.room(context)), _PLACE)
        batch = builder.insert_value(_BATCH(None), room, _COLUMNS)
        batch = builder.insert_value(batch, CONDITIONS.vector([1] * LANES), _CHOSEN)
        for lane, place in enumerate(_rows(context, builder, signature, values)):
            batch = builder.insert_value(batch, place, [_RECORDS, lane])
        for names in kind.neighbours():
            stored, places = kind.stored(context, names[0]), _fields(builder, kind, batch, names[0])
            rows = _gather(builder, places, stored.element, stored.count // LANES * len(names))
            for first, name in enumerate(names):
                column = shuffled(builder, range(first, rows.type.count, len(names)), rows)
                builder.store(column, _column(context, builder, kind, batch, name))
        return batch

    return kind(records, indices), emit


@intrinsic
def store(typing: Any, batch: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for names in batch.neighbours():
            columns = [builder.load(_column(context, builder, batch, values[0], name)) for name in names]
            length = columns[0].type.count
            places = [column * length + place for place in range(length) for column in range(len(names))]
            rows = shuffled(builder, places, joined(builder, columns))
            _scatter(builder, _fields(builder, batch, values[0], names[0]), rows)

    return types.void(batch), emit


@intrinsic
def store_rows(typing: Any, table: Any, indices: Any, rows: Any) -> Any:
    """Each lane's row becomes the beginning of the table's row that its integer names."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        numbers = converted(builder, values[2], context.get_data_type(table.dtype))
        _scatter(builder, _rows(context, builder, signature, values), numbers)

    return (types.void(table, indices, rows), emit) if table.layout == "C" else None


@intrinsic
def among(typing: Any, batch: Any, condition: Any) -> Any:
    """Those of the batch's records for which the condition holds. Reading still gives all lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        holds = broadcast(context, builder, condition, CONDITIONS, values[1])
        chosen = builder.and_(builder.extract_value(values[0], _CHOSEN), holds)
        return builder.insert_value(values[0], chosen, _CHOSEN)

    return batch(batch, condition), emit


type_callable(bool)(lambda context: lambda batch: types.boolean if isinstance(batch, BatchType) else None)


@lower_builtin(bool, BatchType)
def _has_any(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    bits = builder.bitcast(builder.extract_value(values[0], _CHOSEN), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@infer_getattr
class _Fields(AttributeTemplate):
    key = BatchType

    def generic_resolve(self, kind: BatchType, name: str) -> Any:
        return kind.columns.get(name, BatchType(kind.record, name)) if name in kind.record.fields else None


@lower_getattr_generic(BatchType)
def _get_field(context: Any, builder: Any, kind: BatchType, batch: Any, name: str) -> Any:
    if name not in kind.columns:
        return batch
    column = builder.load(_column(context, builder, kind, batch, name))
    return converted(builder, column, kind.columns[name].element)


def _merged(context: Any, builder: Any, signature: Any, values: Any, kind: LanesType, old: Any) -> Any:
    """The last argument in the lanes of the first, and the old values in the others."""
    chosen = builder.extract_value(values[0], _CHOSEN)
    chosen = broadcast(context, builder, CONDITIONS, LanesType(types.boolean, kind.width), chosen)
    new = broadcast(context, builder, signature.args[-1], kind, values[-1])
    return builder.select(chosen, converted(builder, new, old.type.element), old)


@lower_setattr_generic(BatchType)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind = signature.args[0]
    column = _column(context, builder, kind, values[0], name)
    merged = _merged(context, builder, signature, values, kind.columns[name], builder.load(column))
    builder.store(merged, column)


def _indexed(context: Any, builder: Any, array: Any, starts: list[Any], indices: list[Any]) -> list[Any]:
    """`indices` has a type and a value for each axis. Beyond an end they read it, and NaN reads the first.

    So lanes that do not count may have any.
    """
    offsets = NUMBERS.vector(None)
    for (kind, value), length, stride in zip(indices, array.shape, array.strides, strict=False):
        index = broadcast(context, builder, kind, NUMBERS, value)
        for sign, end in ((">", NUMBERS.vector(None)), ("<", NUMBERS.vector([length - 1.0] * LANES))):
            index = builder.select(builder.fcmp_ordered(sign, index, end), index, end)
        offsets = builder.fadd(offsets, builder.fmul(index, NUMBERS.vector([float(stride)] * LANES)))
    offsets = converted(builder, offsets, INDEX)
    return [_moved(builder, starts[k], builder.extract_element(offsets, INDEX(k))) for k in range(LANES)]


def _integers(context: Any, builder: Any, signature: Any, values: Any) -> tuple[list[Any], Any]:
    """Where each lane's entry of its array lies, and the entries."""
    kind = signature.args[0]
    array, starts = kind.record.typeof(kind.field), _fields(builder, kind, values[0], kind.field)
    places = _indexed(context, builder, array, starts, [(signature.args[1], values[1])])
    return places, _gather(builder, places, context.get_data_type(array.dtype))


type_callable(operator.getitem)(lambda _: lambda own, index: NUMBERS if isinstance(own, BatchType) else None)
type_callable(operator.setitem)(
    lambda _: lambda own, index, value: types.void if isinstance(own, BatchType) else None
)


@lower_builtin(operator.getitem, BatchType, types.Any)
def _get_integer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return converted(builder, _integers(context, builder, signature, values)[1], NUMBERS.element)


@lower_builtin(operator.setitem, BatchType, types.Any, types.Any)
def _set_integer(context: Any, builder: Any, signature: Any, values: Any) -> None:
    places, old = _integers(context, builder, signature, values)
    _scatter(builder, places, _merged(context, builder, signature, values, NUMBERS, old))


@intrinsic
def entry(typing: Any, table: Any, *indices: Any) -> Any:
    """`table[indices]` of an array in a class's record: a number or a row for each lane."""
    kinds = indices[0] if len(indices) == 1 and isinstance(indices[0], types.BaseTuple) else indices
    lanes = LanesType(table.dtype, table.shape[-1]) if len(kinds) < table.ndim else NUMBERS
    is_plain = lanes == NUMBERS and NUMBERS not in kinds

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        starts = [context.make_array(table)(context, builder, values[0]).data] * LANES
        given = [(kind, builder.extract_value(values[1], axis)) for axis, kind in enumerate(kinds)]
        places = _indexed(context, builder, table, starts, given)
        found = _gather(builder, places, context.get_data_type(table.dtype), lanes.width)
        found = converted(builder, found, lanes.element)
        return builder.extract_element(found, INDEX(0)) if is_plain else found

    return (types.float64 if is_plain else lanes)(table, types.StarArgTuple.from_types(kinds)), emit
