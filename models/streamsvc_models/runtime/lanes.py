"""Lanes: a number for each of four or eight vehicles, which a kernel keeps in one vector register.

Arithmetic, comparisons, `min`, `max`, `abs`, `round` and some of `math` work on them as on floats, and give
each lane the very result that it would have alone. Conditions are combined with `&`, `|` and `~`, and
`where` stands for `if`. Whole numbers are floats too. A lane may hold a row, such as a vehicle's rates.
Operands broadcast as in numpy, and a row's precision wins.

LLVM makes of them whatever vector instructions the processor has.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from streamsvc_models.runtime.jit import part

# What numba compiles for. Without AVX-512, eight lanes would be a third slower than four.
_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 8 if "+avx512f" in _FEATURES else 4

Lanes = Any  # or a plain number, which stands for all of them

INDEX = ir.IntType(32)
_ELEMENTS = {types.boolean: ir.IntType(1), types.float32: ir.FloatType(), types.float64: ir.DoubleType()}


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int = 1) -> None:
        self.dtype, self.width, self.element = dtype, width, _ELEMENTS[dtype]
        self.vector = ir.VectorType(self.element, LANES * width)
        super().__init__(f"lanes({dtype}, {width})")

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number | types.Boolean) else None


NUMBERS, CONDITIONS = LanesType(types.float64), LanesType(types.boolean)
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def shuffled(builder: Any, places: Sequence[int], first: Any, second: Any = None) -> Any:
    """The elements at these places of one vector, or of two in a row."""
    places = ir.Constant(ir.VectorType(INDEX, len(places)), list(places))
    return builder.shuffle_vector(first, first if second is None else second, places)


def joined(builder: Any, parts: Sequence[Any]) -> Any:
    """One vector of these numbers, or of these vectors of one length."""
    if not isinstance(parts[0].type, ir.VectorType):
        whole = ir.Constant(ir.VectorType(parts[0].type, len(parts)), None)
        for place, number in enumerate(parts):
            whole = builder.insert_element(whole, number, INDEX(place))
        return whole
    if len(parts) == 1:
        return parts[0]
    first, second = joined(builder, parts[: len(parts) // 2]), joined(builder, parts[len(parts) // 2 :])
    return shuffled(builder, range(2 * first.type.count), first, second)


def converted(builder: Any, vector: Any, element: Any) -> Any:
    """Between floats, integers and conditions."""
    source, target = vector.type.element, ir.VectorType(element, vector.type.count)
    if source == element:
        return vector
    if isinstance(source, ir.IntType):
        return builder.uitofp(vector, target) if source.width == 1 else builder.sitofp(vector, target)
    if isinstance(element, ir.IntType):
        return builder.fptosi(vector, target)
    return builder.fpext(vector, target) if element == ir.DoubleType() else builder.fptrunc(vector, target)


@lower_cast(types.Number, LanesType)
@lower_cast(types.Boolean, LanesType)
def broadcast(context: Any, builder: Any, kind: Any, target: Any, value: Any) -> Any:
    """A number goes to every lane, and a lane's number to every place of its row."""
    if not isinstance(target, LanesType):
        return context.cast(builder, value, kind, target)
    places = range(target.vector.count)
    if isinstance(kind, LanesType):
        value = converted(builder, value, target.element)
        return shuffled(builder, [place * kind.width // target.width for place in places], value)
    number = context.cast(builder, value, kind, target.dtype)
    return shuffled(builder, [0] * len(places), joined(builder, [number]))


def _common(*kinds: Any) -> LanesType | None:
    """In which these are reckoned. None unless there are lanes among them."""
    if not any(isinstance(kind, LanesType) for kind in kinds):
        return None
    shapes = [(kind.width, kind.dtype) for kind in kinds if isinstance(kind, LanesType)]
    shapes += [(1, types.float64) for kind in kinds if isinstance(kind, types.Number)]
    width, dtype = max(shapes, key=lambda shape: (shape[0], list(_ELEMENTS).index(shape[1])))
    return LanesType(dtype, width)


def _elementwise(function: Any, count: int, emit: Callable[..., Any], is_test: bool = False) -> None:
    """Teach numba a function of `count` operands. `emit` takes a builder and their vectors."""

    def result(*kinds: Any) -> Any:
        common = _common(*kinds)
        return LanesType(types.boolean, common.width) if common and is_test else common

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common, operands = _common(*signature.args), zip(signature.args, values, strict=True)
        return emit(builder, *(broadcast(context, builder, kind, common, value) for kind, value in operands))

    if count == 1:
        type_callable(function)(lambda context: lambda x: result(x))
        lower_builtin(function, LanesType)(lower)
    else:
        type_callable(function)(lambda context: lambda x, y: result(x, y))
        for kinds in ((LanesType, LanesType), (LanesType, types.Any), (types.Any, LanesType)):
            lower_builtin(function, *kinds)(lower)


def _call(name: str, builder: Any, x: Any) -> Any:
    whole_name = f"llvm.{name}.v{x.type.count}{x.type.element.intrinsic_name}"
    function = builder.module.declare_intrinsic(whole_name, fnty=ir.FunctionType(x.type, [x.type]))
    return builder.call(function, [x])


def _compare(sign: str, builder: Any, x: Any, y: Any) -> Any:
    return builder.fcmp_unordered(sign, x, y) if sign == "!=" else builder.fcmp_ordered(sign, x, y)


def _extreme(sign: str, builder: Any, x: Any, y: Any) -> Any:
    """Like Python's, it keeps the first if either is NaN."""
    return builder.select(builder.fcmp_ordered(sign, y, x), y, x)


_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv", "and": "and_", "or": "or_"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}
_FUNCTIONS = {"fabs": abs, "rint": round, "floor": math.floor, "sqrt": math.sqrt, "exp": math.exp}
for _name, _instruction in _ARITHMETIC.items():
    for _method in (f"__{_name}__", f"__i{_name}__"):  # as `+` and as `+=`
        _elementwise(getattr(operator, _method), 2, getattr(ir.IRBuilder, _instruction))
for _name, _sign in _COMPARISONS.items():
    _elementwise(getattr(operator, _name), 2, partial(_compare, _sign), is_test=True)
for _name, _function in _FUNCTIONS.items():
    _elementwise(_function, 1, partial(_call, _name))
_elementwise(min, 2, partial(_extreme, "<"))
_elementwise(max, 2, partial(_extreme, ">"))
_elementwise(operator.neg, 1, ir.IRBuilder.fneg)
_elementwise(operator.invert, 1, ir.IRBuilder.not_)
_elementwise(math.isnan, 1, lambda builder, x: _compare("!=", builder, x, x), is_test=True)


def where(condition: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Both are reckoned for all lanes, so what is not chosen may well be NaN."""
    return then if condition else otherwise


@type_callable(where)
def _type_where(context: Any) -> Any:
    return lambda condition, then, otherwise: _common(condition, then, otherwise) or types.float64


@lower_builtin(where, types.Any, types.Any, types.Any)
def _lower_where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    result = signature.return_type
    test = LanesType(types.boolean, result.width) if isinstance(result, LanesType) else types.boolean
    operands = zip(signature.args, (test, result, result), values, strict=True)
    return builder.select(*(broadcast(context, builder, *operand) for operand in operands))


@part
def known(value: Lanes, otherwise: Lanes) -> Lanes:
    return where(math.isnan(value), otherwise, value)


@part
def clipped(value: Lanes, lowest: Lanes, highest: Lanes) -> Lanes:
    return min(max(value, lowest), highest)


def in_double(row: Lanes) -> Lanes:
    """The same numbers, for reckoning in double precision."""
    return row


type_callable(in_double)(lambda context: lambda row: LanesType(types.float64, row.width))


@lower_builtin(in_double, LanesType)
def _lower_in_double(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return converted(builder, values[0], ir.DoubleType())


def with_column(row: Lanes, column: int, value: Lanes) -> Lanes:
    """What `row[column] = value` would leave."""
    return [*row[:column], value, *row[column + 1 :]]


type_callable(with_column)(lambda context: lambda row, column, value: row)


@lower_builtin(with_column, LanesType, types.Integer, types.Any)
def _lower_with_column(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.return_type
    column, value = (broadcast(context, builder, signature.args[k], kind, values[k]) for k in (1, 2))
    columns = ir.Constant(kind.vector, list(map(float, range(kind.width))) * LANES)
    return builder.select(_compare("==", builder, columns, column), value, values[0])


@type_callable(operator.getitem)
def _type_column(context: Any) -> Any:
    return lambda row, column: NUMBERS if isinstance(row, LanesType) else None


@lower_builtin(operator.getitem, LanesType, types.Integer)
def _lower_column(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (row, column), width = values, signature.args[0].width
    places = (builder.add(column, column.type(lane * width)) for lane in range(LANES))
    numbers = joined(builder, [builder.extract_element(row, place) for place in places])
    return converted(builder, numbers, ir.DoubleType())
