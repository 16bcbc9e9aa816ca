"""Eight doubles at a time, for loops too short for the compiler to vectorise by itself.

LLVM splits a vector into whatever the processor has, so this runs everywhere that Numba does.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from loopmark.arrays import Array
from loopmark.native.emit import DOUBLE, INT32, INT64, declare
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.struct import Floats

LANES = 8
_VECTOR = ir.VectorType(DOUBLE, LANES)
_INDICES = ir.VectorType(INT32, LANES)


class _VectorType(types.Type):
    pass


_vector = _VectorType("loopmark.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Any) -> None:
        super().__init__(manager, vector, _VECTOR)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in (4, 2, 1):
        partner = builder.shuffle_vector(vector, vector, _INDICES([i ^ distance for i in range(LANES)]))
        vector = combine(vector, partner)
    return vector


def _first(builder: Any, vector: Any) -> Any:
    return builder.extract_element(vector, INT32(0))


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, INT32(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * LANES))


@intrinsic
def load(_: Any, pointer: Any) -> Any:
    return _vector(pointer), lambda _c, builder, _s, args: _load(builder, args[0])


@intrinsic
def load_like(_: Any, example: Any, pointer: Any) -> Any:
    """A vector or one number, so that a formula can be written once for both."""
    if example == _vector:
        return _vector(example, pointer), lambda _c, builder, _s, args: _load(builder, args[1])
    return types.float64(example, pointer), lambda _c, builder, _s, args: builder.load(args[1])


@intrinsic
def spaced(_: Any, pointer: Any, stride: Any) -> Any:
    """Eight numbers that lie `stride` apart."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            number = builder.load(builder.gep(args[0], [builder.mul(args[1], INT64(lane))]))
            vector = builder.insert_element(vector, number, INT32(lane))
        return vector

    return _vector(pointer, types.int64), emit


@intrinsic
def store(_: Any, pointer: Any, value: Any) -> Any:
    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> None:
        builder.store(args[1], builder.bitcast(args[0], args[1].type.as_pointer()), align=8)

    return types.void(pointer, _vector if value == _vector else types.float64), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _vector(types.float64), lambda _c, builder, _s, args: _splat(builder, args[0])


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _vector(a, b), lambda _c, builder, _s, args: _larger(builder, *args)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _vector(a, b), lambda _c, builder, _s, v: builder.select(builder.fcmp_ordered("<", *v), *v)


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        name = "llvm.fabs.v8f64" if a == _vector else "llvm.fabs.f64"
        return builder.call(declare(builder, name, args[0].type, args), args)

    return a(a), emit


@intrinsic
def total(_: Any, a: Any) -> Any:
    return types.float64(a), lambda _c, builder, _s, args: _first(
        builder, _fold(builder, args[0], builder.fadd)
    )


@intrinsic
def product(_: Any, a: Any) -> Any:
    return types.float64(a), lambda _c, builder, _s, args: _first(
        builder, _fold(builder, args[0], builder.fmul)
    )


def _lagging(samples: int) -> Any:
    @intrinsic
    def lagged(_: Any, before: Any, now: Any) -> Any:
        """Of two vectors that follow each other in time, the eight values that end some samples earlier."""
        lanes = _INDICES(list(range(LANES - samples, 2 * LANES - samples)))
        return _vector(before, now), lambda _c, builder, _s, args: builder.shuffle_vector(*args, lanes)

    return lagged


lag_one, lag_two = _lagging(1), _lagging(2)


@intrinsic
def correlate(_: Any, factors: Any, series: Any) -> Any:
    """Σ_t factors[t] · series[k + t] over eight t, for eight k. It reads sixteen of the series.

    Shifting them in registers is quicker than eight loads that each straddle two cache lines.
    """

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        halves = [_load(builder, builder.gep(args[1], [INT64(k)])) for k in (0, LANES)]
        sums: list[Any] = []
        for t in range(LANES):
            factor = _splat(builder, builder.load(builder.gep(args[0], [INT64(t)])))
            shifted = builder.shuffle_vector(*halves, _INDICES(list(range(t, t + LANES))))
            term = builder.fmul(factor, shifted, flags=["contract"])
            sums.append(builder.fadd(sums[t - 2], term, flags=["contract"]) if t > 1 else term)
        return builder.fadd(*sums[-2:])

    return _vector(factors, series), emit


@intrinsic
def largest(_: Any, a: Any) -> Any:
    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        return _first(builder, _fold(builder, args[0], lambda x, y: _larger(builder, x, y)))

    return types.float64(a), emit


def _arithmetic(symbol: Any, instruction: str) -> None:
    """Between two vectors, or a vector and a number."""
    pairs = (_vector, _vector), (_vector, types.float64), (types.float64, _vector)

    @type_callable(symbol)
    def result_type(_: Any) -> Any:
        return lambda a, b: _vector if (a, b) in pairs else None

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        vectors = (each if each.type == _VECTOR else _splat(builder, each) for each in args)
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for pair in pairs:
        lower_builtin(symbol, *pair)(emit)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def padded(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return -(-size // LANES) * LANES


def by_columns(matrix: Array) -> Array:
    """A matrix laid out for `gather`: one padded column after another."""
    columns = np.zeros((matrix.shape[1], padded(matrix.shape[0])))
    columns[:, : matrix.shape[0]] = matrix.T
    return columns


@inline
def gather(start: Any, columns: Floats, height: int, x: Floats, count: int) -> Any:
    """start + Σ_j x[j] · (eight rows of column j), for columns that lie `height` apart."""
    for j in range(count):
        no_unroll()
        start = start + splat(x[j]) * load(columns + j * height)
    return start


@inline
def dot(a: Floats, b: Floats, count: int) -> float:
    """The inner product of two short vectors."""
    result = 0.0
    for i in range(count):
        no_unroll()
        result += a[i] * b[i]
    return result


@inline
def copy(target: Floats, source: Floats, count: int) -> None:
    """Copy forwards, so that an overlapping target may lie before the source."""
    for i in range(count):
        target[i] = source[i]


@inline
def fill(target: Floats, value: float, count: int) -> None:
    for i in range(count):
        target[i] = value
