"""SIMD arithmetic for kernels, on short arrays whose length is known at compile time.

LLVM does not vectorise a loop of ten iterations over twenty arrays, so kernels do it explicitly:

    i = all_lanes(tracks.level)                 # an index for a whole array field of a record
    tracks.level[i] += tracks.slope[i] * dt     # `tracks.slope[i]` is float64 lanes in registers

Lanes combine with numbers in + - * /, comparisons, `abs`, `min`, `max` and `math.sqrt`, and can
index a table. A comparison gives a mask, for use with & and `where`. The same source therefore
works on one element when `i` is an integer. Bounds are not checked, and none of this runs outside a
kernel.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from models.jit.compiler import inline_kernel

Index: TypeAlias = Any
"""An integer, `all_lanes(...)`, or lanes of whole numbers."""
Real: TypeAlias = Any
"""A float, or lanes of them."""

_DOUBLE, _LONG = ir.DoubleType(), ir.IntType(64)


class _Vector(types.Type):  # type: ignore[misc]
    element: Any = _DOUBLE

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")


class Lanes(_Vector):
    """The Numba type of a vector of float64."""


class Mask(_Vector):
    """The Numba type of a vector of booleans."""

    element = ir.IntType(1)


class AllLanes(_Vector):
    """The type of the index that `all_lanes` returns. Its value is never used."""


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, kind.width))


for _kind in (Lanes, Mask, AllLanes):
    register_model(_kind)(_Model)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, wide: _Vector) -> Any:
    """Copy a number into every lane. Lanes and masks are returned unchanged."""
    if isinstance(kind, _Vector):
        return value
    empty = ir.VectorType(_DOUBLE, wide.width)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, types.f8), _LONG(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), wide.width)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.{name}.v{arguments[-1].type.count}f64"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, **flags)


def _define_binary(function: Any, emit: Callable[..., Any], result: type[_Vector] = Lanes) -> None:
    def typer(a: Any, b: Any) -> Any:
        wide = {kind for kind in (a, b) if not isinstance(kind, types.Number | types.Boolean)}
        return result(wide.pop().width) if [*map(type, wide)] == [Lanes] else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(
            builder, *(_broadcast(context, builder, *p, signature.return_type) for p in pairs)
        )

    type_callable(function)(lambda _: typer)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define_binary(_function, getattr(ir.IRBuilder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _define_binary(getattr(operator, _name), lambda b, x, y, s=_sign: b.fcmp_ordered(s, x, y), Mask)
_define_binary(min, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))
_define_binary(max, lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x))

type_callable(operator.and_)(lambda _: lambda a, b: a if isinstance(a, Mask) and a == b else None)
lower_builtin(operator.and_, Mask, Mask)(lambda _, builder, __, masks: builder.and_(*masks))
for _function, _name in ((math.sqrt, "sqrt"), (abs, "fabs")):
    type_callable(_function)(lambda _: lambda x: x if isinstance(x, Lanes) else None)
    lower_builtin(_function, Lanes)(lambda _, b, __, x, n=_name: _call(b, n, x[0].type, *x))


def _data_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


def _convert(builder: Any, vector: Any, element: Any) -> Any:
    """Convert between float64 and the element type of an array: float32 or a signed integer."""
    source, target = vector.type.element, ir.VectorType(element, vector.type.count)
    if source == element:
        return vector
    if element == _DOUBLE:
        return (builder.sitofp if isinstance(source, ir.IntType) else builder.fpext)(vector, target)
    return (builder.fptosi if isinstance(element, ir.IntType) else builder.fptrunc)(vector, target)


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    start = _data_pointer(context, builder, signature, arguments)
    stored = ir.VectorType(context.get_data_type(signature.args[0].dtype), signature.args[1].width)
    vector = builder.load(builder.bitcast(start, stored.as_pointer()), align=1)
    return _convert(builder, vector, _DOUBLE)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    array, index, kind = signature.args
    lanes = _broadcast(context, builder, arguments[2], kind, index)
    vector = _convert(builder, lanes, context.get_data_type(array.dtype))
    start = _data_pointer(context, builder, signature, arguments)
    builder.store(vector, builder.bitcast(start, vector.type.as_pointer()), align=1)


def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    start, found = _data_pointer(context, builder, signature, arguments), arguments[1]
    indexes = _convert(builder, found, ir.IntType(32))
    for lane in map(_LONG, range(signature.return_type.width)):
        entry = builder.load(builder.gep(start, [builder.extract_element(indexes, lane)]))
        found = builder.insert_element(found, entry, lane)
    return found


def _type_getitem(array: Any, index: Any) -> Any:
    if isinstance(array, Lanes):
        return types.f8 if isinstance(index, types.Integer) else None
    return Lanes(index.width) if isinstance(index, AllLanes | Lanes) else None


def _type_setitem(array: Any, index: Any, value: Any) -> Any:
    return types.none if isinstance(index, AllLanes) else None


type_callable(operator.getitem)(lambda _: _type_getitem)
type_callable(operator.setitem)(lambda _: _type_setitem)
lower_builtin(operator.getitem, types.Array, AllLanes)(_load)
lower_builtin(operator.getitem, types.Array, Lanes)(_gather)
lower_builtin(operator.getitem, Lanes, types.Integer)(lambda _, b, __, x: b.extract_element(*x))
lower_builtin(operator.setitem, types.Array, AllLanes, types.Any)(_store)


def _all_lanes(_: Any, array: Any) -> Any:
    kind = AllLanes(array.nitems)
    return kind(array), lambda context, *_: context.get_constant_null(kind)


def _where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    wide = next((Lanes(kind.width) for kind in (mask, a, b) if isinstance(kind, _Vector)), None)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments[1:], (a, b), strict=True)
        if wide is None:
            return builder.select(
                arguments[0], *(context.cast(builder, *p, types.f8) for p in pairs)
            )
        return builder.select(
            arguments[0], *(_broadcast(context, builder, *p, wide) for p in pairs)
        )

    return (wide or types.f8)(mask, a, b), emit


def _lane_sum(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = ("reassoc", "nsz")
        return _call(builder, "vector.reduce.fadd", _DOUBLE, _DOUBLE(0), *arguments, fastmath=flags)

    return types.f8(lanes), emit


def _shifted(shift: Callable[..., Any]) -> Any:
    def define(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            integer_type = ir.VectorType(_LONG, x.width) if isinstance(x, Lanes) else _LONG
            moved = shift(builder, builder.bitcast(arguments[0], integer_type), integer_type)
            return builder.bitcast(moved, arguments[0].type)

        return x(x), emit

    return intrinsic(define)


all_lanes = intrinsic(_all_lanes)
where = intrinsic(_where)
lane_sum = intrinsic(_lane_sum)
# For a float64 or lanes. `to_exponent` moves the lowest bits into the exponent. `from_exponent`
# returns 2**52 plus the biased exponent.
to_exponent = _shifted(lambda builder, bits, integer_type: builder.shl(bits, integer_type(52)))
from_exponent = _shifted(
    lambda builder, bits, integer_type: builder.or_(
        builder.lshr(bits, integer_type(52)), integer_type(1075 << 52)
    )
)


@inline_kernel
def argmin(lanes: Real, first: int, end: int) -> int:
    """The index of the lowest value from lane `first` up to `end`. The first one wins a tie."""
    best, lowest = first, lanes[first]
    for lane in range(first + 1, end):
        best, lowest = (lane, lanes[lane]) if lanes[lane] < lowest else (best, lowest)
    return best
