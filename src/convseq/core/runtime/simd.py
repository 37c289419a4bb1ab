"""Vectors of float32 for compiled loops, with + - and *, through Numba's extension interface.

The loops of the recursion are too short for a compiler to vectorise well by itself, and written
plainly they take nearly twice as long. After a change here, delete Numba's cache.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
_FLOATS, _PLACES = (ir.VectorType(kind, WIDTH) for kind in (ir.FloatType(), ir.IntType(32)))


def padded(size: int) -> int:
    """The next multiple of a vector's width."""
    return -(-size // WIDTH) * WIDTH


def aligned(count: int, size: int) -> np.ndarray:
    """Empty float32 rows of whole vectors, each of which lies within one cache line."""
    memory = np.empty(count * padded(size) + WIDTH, np.float32)
    start = -memory.ctypes.data // 4 % WIDTH
    return memory[start : start - WIDTH].reshape(count, -1)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS)


_vector = _Vector()


def _address(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
    """Of ``matrix[row, WIDTH * index]``."""
    code.function.attributes.add("optsize")  # unrolling would gain nothing, and compile slowly
    matrix = context.make_array(signature.args[0])(context, code, arguments[0])
    row, index = (context.cast(code, arguments[n], signature.args[n], types.intp) for n in (1, 2))
    start = (
        code.mul(row, code.extract_value(matrix.shape, 1)) if signature.args[0].ndim > 1 else row
    )
    cell = code.gep(matrix.data, [code.add(start, code.mul(index, index.type(WIDTH)))])
    return code.bitcast(cell, _FLOATS.as_pointer())


def _is_matrix(kind: Any) -> bool:
    return bool(kind.dtype == types.float32 and kind.ndim <= 2 and kind.layout == "C")


@intrinsic
def load(_: Any, matrix: Any, row: Any, index: Any) -> Any:
    """The vector with that index in a row of a contiguous float32 matrix.

    In a flat array, a row may begin at any number.
    """

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        return code.load(_address(context, code, signature, arguments), align=4)

    return (_vector(matrix, row, index), build) if _is_matrix(matrix) else None


@intrinsic
def store(_: Any, matrix: Any, row: Any, index: Any, value: Any) -> Any:
    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        code.store(arguments[3], _address(context, code, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(matrix, row, index, _vector), build) if _is_matrix(matrix) else None


@intrinsic(prefer_literal=True)
def shifted(_: Any, first: Any, second: Any, start: Any) -> Any:
    """Of two vectors end to end, the numbers from a constant `start` on. -1 is the first's last."""

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        places = [start.literal_value % WIDTH + place for place in range(WIDTH)]
        return code.shuffle_vector(arguments[0], arguments[1], _PLACES(places))

    return (_vector(first, second, start), build) if isinstance(start, types.Literal) else None


def _on_vectors(write: Callable[..., Any]) -> Callable[..., Any]:
    """Code for an operation whose plain numbers are first copied all along a vector."""

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if kind != _vector:
                number = context.cast(code, value, kind, types.float32)
                value = code.insert_element(_FLOATS(None), number, _PLACES.element(0))
                value = code.shuffle_vector(value, value, _PLACES(None))
            vectors.append(value)
        return write(code, *vectors)

    return build


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _vector if _vector in (a, b) else None)
    build = _on_vectors(lambda code, a, b: getattr(code, instruction)(a, b))
    for pair in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(operation, *pair)(build)


for _name in "add", "sub", "mul":
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")


def _maximum(code: Any, first: Any, second: Any) -> Any:
    return code.select(code.fcmp_ordered(">", first, second), first, second)


def _reduced(code: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in 8, 4, 2, 1:
        places = _PLACES([place ^ distance for place in range(WIDTH)])
        vector = combine(vector, code.shuffle_vector(vector, vector, places))
    return code.extract_element(vector, _PLACES.element(0))


@intrinsic
def full(_: Any, number: Any) -> Any:
    return _vector(number), _on_vectors(lambda code, vector: vector)


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    return _vector(first, second), _on_vectors(_maximum)


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """For numbers from about -25 to 0: the 64th power of Taylor's series for exp(x / 64)."""

    def write(code: Any, x: Any) -> Any:
        y, *coefficients = (
            _FLOATS([1 / 64**n / math.factorial(n)] * WIDTH) for n in range(4, -1, -1)
        )
        for coefficient in coefficients:
            y = code.fadd(code.fmul(y, x), coefficient)
        for _ in range(6):
            y = code.fmul(y, y)
        return y

    return _vector(vector), _on_vectors(write)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return types.float32(vector), _on_vectors(lambda code, v: _reduced(code, v, code.fadd))


@intrinsic
def highest(_: Any, vector: Any) -> Any:
    def write(code: Any, values: Any) -> Any:
        return _reduced(code, values, lambda first, second: _maximum(code, first, second))

    return types.float32(vector), _on_vectors(write)


@intrinsic
def above(_: Any, vector: Any, least: Any) -> Any:
    """A bit for each number that exceeds `least`, the lowest bit for the first."""

    def write(code: Any, values: Any, bound: Any) -> Any:
        bits = code.bitcast(code.fcmp_ordered(">", values, bound), ir.IntType(WIDTH))
        return code.zext(bits, ir.IntType(64))

    return types.int64(vector, least), _on_vectors(write)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return bits(bits), lambda context, code, signature, values: code.cttz(*values, ir.IntType(1)(0))
