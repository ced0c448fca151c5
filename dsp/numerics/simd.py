"""Sixteen single-precision values at once, for kernels that the compiler cannot vectorise itself.

Inside a kernel, lanes take + - * / with each other and with numbers. LLVM maps them onto the
processor's own vectors, whatever their width. Arrays must be contiguous, of float32 or complex64.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from .kernels import inlined

WIDTH = 16
Lanes = Any  # it exists only in compiled code

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR, _INTS = ir.VectorType(_FLOAT, WIDTH), ir.VectorType(_INT, WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(
    count: int, kind: type[np.generic] = np.float32, *, zeroed: bool = True
) -> NDArray[Any]:
    """Return an array that starts on a cache line, for a kernel's scratch space."""
    room = (np.zeros if zeroed else np.empty)(count + 64, kind)
    return room[-room.ctypes.data % 64 // room.itemsize :][:count]


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(order)), order))


def broadcast(builder: Any, value: Any, width: int = WIDTH) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, width)(None), value, _INT(0))
    return _shuffle(builder, first, first, [0] * width)


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _operand(context: Any, builder: Any, value: Any, kind: Any, role: str) -> Any:
    """Convert an argument: an array (a), an index (i), or lanes or a number (v)."""
    if role == "a":
        array = context.make_array(kind)(context, builder, value)
        floats = builder.mul(array.nitems, array.nitems.type(kind.dtype.bitwidth // 32))
        return builder.bitcast(array.data, _FLOAT.as_pointer()), floats
    if role == "i":
        return context.cast(builder, value, kind, types.intp)
    if kind == _LANES:
        return value
    return broadcast(builder, context.cast(builder, value, kind, types.float32))


def _operation(roles: str, result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn a function that emits LLVM code into one that kernels can call."""

    def wrap(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given = zip(
                cgutils.unpack_tuple(builder, args[0]), signature.args[0], roles, strict=True
            )
            value = emit(builder, *(_operand(context, builder, *each) for each in given))
            if isinstance(value, list):
                return context.make_tuple(builder, result, value)
            return context.get_dummy_value() if value is None else value

        def typed(_: Any, *kinds: Any) -> Any:
            for kind, role in zip(kinds, roles, strict=True):
                if role == "a" and (
                    kind.layout != "C" or kind.dtype not in (types.float32, types.complex64)
                ):
                    return None
            return result(types.StarArgTuple.from_types(kinds)), generate

        typed.__name__ = typed.__qualname__ = emit.__name__
        made: Callable[..., Any] = intrinsic(typed)
        return made

    return wrap


def _define_operator(functions: tuple[Any, ...], instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _LANES if _LANES in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_operand(context, builder, *x, "v") for x in zip(args, signature.args, strict=True))
        return getattr(builder, instruction)(a, b, flags=("contract",))

    for function in functions:
        type_callable(function)(lambda _: typer)
        for pair in (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES):
            lower_builtin(function, *pair)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _pointer(builder: Any, array: Any, at: Any, width: int = WIDTH) -> Any:
    return builder.bitcast(builder.gep(array[0], [at]), ir.VectorType(_FLOAT, width).as_pointer())


def _transfer(builder: Any, array: Any, at: Any, width: int, value: Any = None) -> Any:
    """Load or store floats from `at`. Those past the array's end are left alone, and read as 0."""
    pointer, left = _pointer(builder, array, at, width), builder.sub(array[1], at)
    kind = ir.VectorType(_FLOAT, width)
    slot = cgutils.alloca_once(builder, kind)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(width)), True) as (whole, part):
        with whole:
            if value is None:
                builder.store(builder.load(pointer, align=4), slot)
            else:
                builder.store(value, pointer, align=4)
        with part:  # a call to memcpy here would push every vector out of its register
            count = builder.select(builder.icmp_signed(">", left, left.type(0)), left, left.type(0))
            order = ir.VectorType(_INT, width)(list(range(width)))
            limit = broadcast(builder, builder.trunc(count, _INT), width)
            place = pointer, _INT(4), builder.icmp_signed("<", order, limit)
            if value is None:
                name = f"llvm.masked.load.v{width}f32.p0"
                builder.store(call_llvm(builder, name, kind, *place, kind(None)), slot)
            else:
                name = f"llvm.masked.store.v{width}f32.p0"
                call_llvm(builder, name, ir.VoidType(), value, *place)
    return builder.load(slot) if value is None else None


@_operation("ai", _LANES)
def peek(builder: Any, array: Any, at: Any) -> Any:
    """peek(array, at): the floats from `at` on, all of which must lie inside the array."""
    return builder.load(_pointer(builder, array, at), align=4)


@_operation("aiv", types.none)
def poke(builder: Any, array: Any, at: Any, value: Any) -> None:
    """poke(array, at, value): the reverse of `peek`."""
    builder.store(value, _pointer(builder, array, at), align=4)


@_operation("ai", _LANES)
def load(builder: Any, array: Any, at: Any) -> Any:
    """load(array, at): as `peek`, with zeros past the array's end."""
    return _transfer(builder, array, at, WIDTH)


@_operation("aiv", types.none)
def store(builder: Any, array: Any, at: Any, value: Any) -> None:
    """store(array, at, value): as `poke`, dropping what lies past the array's end."""
    _transfer(builder, array, at, WIDTH, value)


@_operation("ai", types.UniTuple(_LANES, 2))
def load_iq(builder: Any, array: Any, at: Any) -> Any:
    """load_iq(array, at): the real and the imaginary parts of complex values."""
    both = _transfer(builder, array, builder.add(at, at), 2 * WIDTH)
    return [_shuffle(builder, both, both, range(part, 2 * WIDTH, 2)) for part in (0, 1)]


@_operation("aivv", types.none)
def store_iq(builder: Any, array: Any, at: Any, real: Any, imag: Any) -> None:
    """store_iq(array, at, real, imag): the reverse of `load_iq`."""
    both = _shuffle(builder, real, imag, (n // 2 + n % 2 * WIDTH for n in range(2 * WIDTH)))
    _transfer(builder, array, builder.add(at, at), 2 * WIDTH, both)


@_operation("vv", types.UniTuple(_LANES, 2))
def unzip(builder: Any, a: Any, b: Any) -> Any:
    """unzip(a, b): the even and the odd values of a followed by b."""
    return [_shuffle(builder, a, b, range(part, 2 * WIDTH, 2)) for part in (0, 1)]


@_operation("v", types.UniTuple(_LANES, 2))
def doubled(builder: Any, a: Any) -> Any:
    """doubled(a): each even value twice, and each odd one twice, to weigh I and Q alike."""
    return [_shuffle(builder, a, a, (n - n % 2 + odd for n in range(WIDTH))) for odd in (0, 1)]


@_operation("v" * 8, _LANES)
def iq_totals(builder: Any, *values: Any) -> Any:
    """iq_totals(a, ..., h): the sum of each one's even lanes, then of its odd ones, in turn."""
    for size in 8, 4, 2:  # adds neighbouring runs of this size, and halves the count of values
        lower = [n + (WIDTH - size) * (n // size % 2) for n in range(WIDTH)]
        upper, half = [n + size for n in lower], len(values) // 2
        values = tuple(
            builder.fadd(_shuffle(builder, a, b, lower), _shuffle(builder, a, b, upper))
            for a, b in zip(values[:half], values[half:], strict=True)
        )
    return values[0]


@_operation("avi", types.UniTuple(_LANES, 4))
def look_up(builder: Any, table: Any, places: Any, offset: Any) -> Any:
    """look_up(table, places, offset): four floats in a row, from each lane's own place."""
    places = builder.fptosi(places, _INTS)
    quads = []
    for lane in range(WIDTH):
        at = builder.zext(builder.extract_element(places, _INT(lane)), offset.type)
        quads.append(builder.load(_pointer(builder, table, builder.add(at, offset), 4), align=4))
    rows = []
    for first in range(4):
        a, b, c, d = quads[first::4]
        halves = _shuffle(builder, a, b, range(8)), _shuffle(builder, c, d, range(8))
        rows.append(_shuffle(builder, *halves, range(WIDTH)))

    def mixed(a: Any, b: Any, picks: tuple[int, ...]) -> Any:
        return _shuffle(builder, a, b, (quad + n for quad in range(0, WIDTH, 4) for n in picks))

    woven = [
        [mixed(rows[n], rows[n + 1], (k, k + 16, k + 1, k + 17)) for n in (0, 2)] for k in (0, 2)
    ]
    return [mixed(a, b, (k, k + 1, k + 16, k + 17)) for a, b in woven for k in (0, 2)]


@_operation("v", _LANES)
def lanes(builder: Any, value: Any) -> Any:
    """lanes(number): the number in every lane."""
    return value


@_operation("i", _LANES)
def first_lanes(builder: Any, count: Any) -> Any:
    """first_lanes(count): 1 in that many lanes, and 0 in the rest."""
    limit = broadcast(builder, builder.sitofp(count, _FLOAT))
    return builder.uitofp(builder.fcmp_ordered("<", _VECTOR(list(range(WIDTH))), limit), _VECTOR)


@_operation("vvvv", _LANES)
def if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """if_less(a, b, then, otherwise): a choice in each lane."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_operation("vv", _LANES)
def least(builder: Any, a: Any, b: Any) -> Any:
    """least(a, b): the smaller in each lane, or b where a is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_operation("vv", _LANES)
def most(builder: Any, a: Any, b: Any) -> Any:
    """most(a, b): the larger in each lane, or b where a is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation("v", types.float32)
def total(builder: Any, value: Any) -> Any:
    """total(value): the sum of the lanes."""
    for half in 8, 4, 2, 1:
        low, high = (_shuffle(builder, value, value, range(n, n + half)) for n in (0, half))
        value = builder.fadd(low, high)
    return builder.extract_element(value, _INT(0))


@_operation("v", types.float32)
def largest(builder: Any, value: Any) -> Any:
    """largest(value): the greatest of the lanes."""
    for half in 8, 4, 2, 1:
        low, high = (_shuffle(builder, value, value, range(n, n + half)) for n in (0, half))
        value = builder.select(builder.fcmp_ordered(">", low, high), low, high)
    return builder.extract_element(value, _INT(0))


@_operation("v", _LANES)
def floor(builder: Any, value: Any) -> Any:
    """floor(value), in each lane."""
    return call_llvm(builder, "llvm.floor.v16f32", _VECTOR, value)


@_operation("v", _LANES)
def sqrt(builder: Any, value: Any) -> Any:
    """sqrt(value), in each lane."""
    return call_llvm(builder, "llvm.sqrt.v16f32", _VECTOR, value)


@_operation("v", _LANES)
def _two_to(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTS), _INTS([127] * WIDTH))
    return builder.bitcast(builder.shl(biased, _INTS([23] * WIDTH)), _VECTOR)


@_operation("v", _LANES)
def _exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _INTS), _INTS([23] * WIDTH))
    return builder.sitofp(builder.sub(biased, _INTS([127] * WIDTH)), _VECTOR)


@inlined
def product(a: tuple[Lanes, Lanes], b: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Return the product of complex lanes, each a pair of real and imaginary parts."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


# The series below are Taylor's, on a range small enough for single precision.


@inlined
def exp(x: Lanes) -> Lanes:
    """Return e^x, with x held within ±80."""
    x = least(most(x, -80), 80)
    whole = floor(x * (1 / math.log(2)) + 0.5)
    x -= whole * math.log(2)
    series = 1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))
    return (1 + x * (1 + x * (0.5 + x * series))) * _two_to(whole)


@inlined
def log(x: Lanes) -> Lanes:
    """Return ln x, for x from 1e-37 to 1e37."""
    whole = _exponent(x * math.sqrt(2))
    x *= _two_to(0 - whole)
    x = (x - 1) / (x + 1)
    y = x * x
    return whole * math.log(2) + x * (2 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7 + y * (2 / 9)))))


@inlined
def cos_sin(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine of an angle from -1/2 to 1/2 turn."""
    x = turns * (math.pi / 2)
    y = x * x
    sin = x * (1 + y * (-1 / 6 + y * (1 / 120 + y * (-1 / 5040 + y * (1 / 362880)))))
    cos = 1 + y * (-1 / 2 + y * (1 / 24 + y * (-1 / 720 + y * (1 / 40320))))
    cos, sin = 1 - 2 * sin * sin, 2 * sin * cos
    return cos * cos - sin * sin, 2 * sin * cos


@inlined
def angle(real: Lanes, imag: Lanes) -> Lanes:
    """Return the angle in radians, from -pi to pi."""
    across = most(real, 0 - real)
    x = imag / (sqrt(real * real + imag * imag) + across + 1e-30)  # the tangent of half of it
    x = x / (1 + sqrt(1 + x * x))
    y = x * x
    series = -1 / 7 + y * (1 / 9 + y * (-1 / 11 + y * (1 / 13 + y * (-1 / 15))))
    x = 4 * x * (1 + y * (-1 / 3 + y * (1 / 5 + y * series)))
    return if_less(real, 0, if_less(imag, 0, -math.pi, math.pi) - x, x)
