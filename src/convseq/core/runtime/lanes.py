"""Sixteen float32 numbers that compiled loops treat as one value, with + - * and /.

The loops of the model are too short for a compiler to give them vector instructions by itself.
Written in lanes they have them on any processor, and always add in the same order.
"""

import math
import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

LANES = 16
_BYTES = 4 * LANES
_FLOATS, _INTEGERS = (ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32)))
_MANTISSA = 23  # bits of a float32


def padded(size: int) -> int:
    """The next multiple of `LANES`."""
    return -(-int(size) // LANES) * LANES


def room(*shape: int) -> np.ndarray:
    """Zeros whose rows are padded to whole tiles, each in a cache line of its own."""
    shape = (*shape[:-1], padded(shape[-1]))
    memory = np.zeros(math.prod(shape) + LANES, np.float32)
    return np.ndarray(
        shape, np.float32, memory, -addressof(c_char.from_buffer(memory.data)) % _BYTES
    )


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _FLOATS)


_lanes = _Lanes()


@intrinsic
def tiled(_: Any, array: Any) -> Any:
    """A contiguous float32 array, with its last axis in tiles of `LANES` numbers."""
    if array.dtype != types.float32 or array.layout != "C":
        return None
    kind = types.Array(_lanes, array.ndim, "C", aligned=False)

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        plain = context.make_array(array)(context, code, arguments[0])
        view = context.make_array(kind)(context, code)
        shape, strides = (cgutils.unpack_tuple(code, own) for own in (plain.shape, plain.strides))
        number = shape[0].type
        shape[-1], strides[-1] = code.udiv(shape[-1], number(LANES)), number(_BYTES)
        data = code.bitcast(plain.data, view.data.type)
        populate_array(view, data, shape, strides, number(_BYTES), meminfo=None)
        return view._getvalue()

    return kind(array), build


def _same(value: float, kind: ir.VectorType = _FLOATS) -> ir.Constant:
    return kind([float(np.float32(value)) if kind is _FLOATS else value] * LANES)


def _picked(code: Any, first: Any, second: Any, places: Any) -> Any:
    return code.shuffle_vector(first, second, _INTEGERS(list(places)))


def _as_lanes(context: Any, code: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each plain number copied to all lanes."""
    # Unrolling and vectorising loops of lanes would gain nothing, and take long to compile.
    code.function.attributes.add("optsize")
    values = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != _lanes:
            number = context.cast(code, value, kind, types.float32)
            value = code.insert_element(_same(0), number, ir.IntType(32)(0))
            value = _picked(code, value, value, [0] * LANES)
        values.append(value)
    return values


def _operation(gives: Any = _lanes) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that writes the instructions for one or two values callable in loops."""

    def register(write: Callable[..., Any]) -> Any:
        def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
            return write(code, *_as_lanes(context, code, signature, arguments))

        unary, binary = (lambda _, a: (gives(a), build)), (lambda _, a, b: (gives(a, b), build))
        return intrinsic(unary if write.__code__.co_argcount == 2 else binary)

    return register


def _arithmetic(instruction: str, *operators: Any) -> None:
    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        return getattr(code, instruction)(*_as_lanes(context, code, signature, arguments))

    for own in operators:

        @infer_global(own)
        class Typing(AbstractTemplate):
            def generic(self, arguments: Any, _: Any) -> Any:
                return _lanes(*arguments) if _lanes in arguments else None

        for pair in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
            lower_builtin(own, *pair)(build)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)


def _larger(code: Any, first: Any, second: Any) -> Any:
    return code.select(code.fcmp_ordered(">", first, second), first, second)


def _folded(code: Any, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in 8, 4, 2, 1:
        values = combine(
            values, _picked(code, values, values, (n ^ distance for n in range(LANES)))
        )
    return code.extract_element(values, ir.IntType(32)(0))


def _polynomial(code: Any, values: Any, coefficients: list[float]) -> Any:
    answer = _same(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        answer = code.fadd(code.fmul(answer, values), _same(coefficient))
    return answer


larger = _operation()(_larger)


@_operation()
def spread(code: Any, number: Any) -> Any:
    """A number in all lanes."""
    return number


@_operation(types.float32)
def total(code: Any, values: Any) -> Any:
    return _folded(code, values, code.fadd)


@_operation(types.float32)
def highest(code: Any, values: Any) -> Any:
    return _folded(code, values, lambda first, second: _larger(code, first, second))


@_operation()
def only_above(code: Any, values: Any, least: Any) -> Any:
    """The values, with zero for those that do not exceed `least`."""
    return code.select(code.fcmp_ordered(">", values, least), values, _same(0))


@_operation(types.uint16)
def lanes_above(code: Any, values: Any, least: Any) -> Any:
    """A bit for each lane that exceeds `least`, the lowest for the first."""
    return code.bitcast(code.fcmp_ordered(">", values, least), ir.IntType(LANES))


@intrinsic(prefer_literal=True)
def straddling(_: Any, first: Any, second: Any, start: Any) -> Any:
    """Of two tiles end to end, the lanes from a constant `start` on. -1 is the first's last."""
    if not isinstance(start, types.IntegerLiteral):
        return None
    places = [start.literal_value % LANES + lane for lane in range(LANES)]

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        return _picked(code, arguments[0], arguments[1], places)

    return _lanes(first, second, start), build


@_operation()
def exp(code: Any, values: Any) -> Any:
    """For values within 87 of zero: a whole power of two, times a series in what is left."""
    rounder = _same(1.5 * 2**_MANTISSA)  # adding it leaves the whole part in the lowest bits
    shifted = code.fadd(code.fmul(values, _same(1 / math.log(2))), rounder)
    left = code.fsub(values, code.fmul(code.fsub(shifted, rounder), _same(math.log(2))))
    series = _polynomial(code, left, [1 / math.factorial(n) for n in range(6)])
    power = code.shl(code.bitcast(shifted, _INTEGERS), _same(_MANTISSA, _INTEGERS))
    return code.bitcast(code.add(code.bitcast(series, _INTEGERS), power), _FLOATS)


@_operation()
def log(code: Any, values: Any) -> Any:
    """For positive values: a whole power of two, plus a series in what is left."""
    bits, shift = code.bitcast(values, _INTEGERS), _same(_MANTISSA, _INTEGERS)
    power = code.ashr(code.sub(bits, code.bitcast(_same(0.5**0.5), _INTEGERS)), shift)
    left = code.bitcast(code.sub(bits, code.shl(power, shift)), _FLOATS)
    ratio = code.fdiv(code.fsub(left, _same(1)), code.fadd(left, _same(1)))
    series = _polynomial(code, code.fmul(ratio, ratio), [2 / n for n in (1, 3, 5, 7)])
    whole = code.fmul(code.sitofp(power, _FLOATS), _same(math.log(2)))
    return code.fadd(whole, code.fmul(ratio, series))
