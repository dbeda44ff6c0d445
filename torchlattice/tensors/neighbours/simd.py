"""A vector of float32 lanes for Numba.

LLVM maps it onto whatever vector unit the machine has. Its automatic vectoriser gives up on the kernel's short loops.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
ROW = 8  # floats that `add_row` takes at once
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)
_MANTISSA_BITS = 23
_ROOT_HALF_BITS = 0x3F3504F3  # sqrt(1/2) as a float32
_MOST_HALVINGS = 40.0  # far above the denormals, which are slow
_EXP2_SERIES = [1.0, 0.69314718, 0.24022651, 0.05550411, 0.00961813, 0.00133336]  # ln(2)^k / k!
_LOG2_SERIES = [2.88539008, 0.96179669, 0.57707802, 0.41219858]  # 2 / ((2 k + 1) ln(2))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchlattice.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_lanes = _Lanes()


def _call(builder: Any, name: str, result: Any, *arguments: Any, fast: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=fast)


def _constant(value: float, kind: Any = _FLOATS) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _muladd(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f32", _FLOATS, a, b, c)


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _total(builder: Any, x: Any) -> Any:
    """In any order. The other fast-math flags would leave the sum undefined if a lane is not finite."""
    return _call(builder, f"llvm.vector.reduce.fadd.v{LANES}f32", _FLOAT, _FLOAT(-0.0), x, fast=("reassoc",))


def _smallest(builder: Any, x: Any) -> Any:
    """By halves. LLVM's own reduction is as quick only with fast-math flags, and lanes can be infinite or NaN."""
    while half := x.type.count // 2:
        places = (ir.Constant(ir.VectorType(_INT, half), list(range(first, first + half))) for first in (0, half))
        x = _least(builder, *(builder.shuffle_vector(x, x, own) for own in places))
    return builder.extract_element(x, _INT(0))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = _muladd(builder, result, x, _constant(coefficient))
    return result


def _halvings(builder: Any, x: Any) -> Any:
    """2^-x for x >= 0: the exponent's bits take the whole part, and Taylor's series the rest."""
    x = _least(builder, x, _constant(_MOST_HALVINGS))
    whole = builder.fptosi(builder.fadd(x, _constant(0.5)), _INTS)
    rest = builder.fsub(builder.sitofp(whole, _FLOATS), x)
    series = _polynomial(builder, rest, _EXP2_SERIES)
    bits = builder.sub(builder.bitcast(series, _INTS), builder.shl(whole, _constant(_MANTISSA_BITS, _INTS)))
    return builder.bitcast(bits, _FLOATS)


def _log2(builder: Any, x: Any) -> Any:
    """For positive x: the exponent's bits, plus the series of artanh for the mantissa."""
    bits = builder.bitcast(x, _INTS)
    whole = builder.ashr(builder.sub(bits, _constant(_ROOT_HALF_BITS, _INTS)), _constant(_MANTISSA_BITS, _INTS))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(whole, _constant(_MANTISSA_BITS, _INTS))), _FLOATS)
    ratio = builder.fdiv(builder.fsub(mantissa, _constant(1.0)), builder.fadd(mantissa, _constant(1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), _LOG2_SERIES)
    return _muladd(builder, ratio, series, builder.sitofp(whole, _FLOATS))


def _spread(builder: Any, x: Any, lanes: int = LANES) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(_FLOAT, lanes), ir.Undefined), x, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, lanes), None))


def _operation(signature: Any, emit: Callable[..., Any]) -> Any:
    def typed(*_: Any) -> Any:
        return signature, lambda context, builder, _, arguments: emit(builder, *arguments)

    # Numba reads the number of arguments from the function's own signature.
    arities = [lambda _, a: typed(), lambda _, a, b: typed(), lambda _, a, b, c: typed()]
    return intrinsic(arities[len(signature.args) - 1])


_unary, _binary = _lanes(_lanes), _lanes(_lanes, _lanes)
spread = _operation(_lanes(types.float32), _spread)
add = _operation(_binary, lambda builder, a, b: builder.fadd(a, b))
subtract = _operation(_binary, lambda builder, a, b: builder.fsub(a, b))
multiply = _operation(_binary, lambda builder, a, b: builder.fmul(a, b))
divide = _operation(_binary, lambda builder, a, b: builder.fdiv(a, b))
least = _operation(_binary, _least)
most = _operation(_binary, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
muladd = _operation(_lanes(_lanes, _lanes, _lanes), _muladd)
absolute = _operation(_unary, lambda builder, a: _call(builder, f"llvm.fabs.v{LANES}f32", _FLOATS, a))
halvings = _operation(_unary, _halvings)
log2 = _operation(_unary, _log2)
total = _operation(types.float32(_lanes), _total)
smallest = _operation(types.float32(_lanes), _smallest)
# A bit for each lane in which a <= b.
at_most = _operation(
    types.int64(_lanes, _lanes),
    lambda builder, a, b: builder.zext(
        builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES)), ir.IntType(64)
    ),
)
# The first argument where it is at least the second, and zero elsewhere.
unless_under = _operation(
    _binary, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), _constant(0.0), a)
)
lowest_bit = _operation(types.int64(types.int64), lambda builder, a: builder.cttz(a, ir.IntType(1)(0)))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, *, of: Any = _FLOATS) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), of.as_pointer())


def _load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes that start at a flat offset into a contiguous float32 array."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _lanes(array, types.int64), emit


def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.int64, _lanes), emit


def _gather(_: Any, array: Any, offset: Any, places: Any, first: Any) -> Any:
    """The entries at `offset + places[first + lane]`. Single loads are quicker than the instruction for this."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        entries = _address(context, builder, array, *arguments[:2], of=_FLOAT)
        numbers = _address(context, builder, places, *arguments[2:], of=context.get_data_type(places.dtype))
        lanes = ir.Constant(_FLOATS, ir.Undefined)
        for lane in map(_INT, range(LANES)):
            place = builder.zext(builder.load(builder.gep(numbers, [lane])), ir.IntType(64))
            lanes = builder.insert_element(lanes, builder.load(builder.gep(entries, [place])), lane)
        return lanes

    return _lanes(array, types.int64, places, types.int64), emit


def _add_row(_: Any, sums: Any, to: Any, rows: Any, start: Any, factor: Any) -> Any:
    """Add `factor` times the `ROW` floats at a flat offset into `rows` to those at one into `sums`."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        kind = ir.VectorType(_FLOAT, ROW)
        target = _address(context, builder, sums, *arguments[:2], of=kind)
        row = builder.load(_address(context, builder, rows, *arguments[2:4], of=kind), align=4)
        factors = _spread(builder, arguments[4], ROW)
        added = _call(builder, f"llvm.fmuladd.v{ROW}f32", kind, factors, row, builder.load(target, align=4))
        builder.store(added, target, align=4)

    return types.void(sums, types.int64, rows, types.int64, types.float32), emit


add_row: Any = intrinsic(_add_row)
gather: Any = intrinsic(_gather)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
