"""Eight or sixteen float32 values as one number of compiled code, held in vector registers.

numba vectorises only an innermost loop, so a filter over channels would keep its state in memory.
With this type the loop over time is innermost, and the state stays in registers. LLVM maps it to
whatever the CPU has. `load` and `store` take an address and an index in floats, and check nothing.
A plain number beside lanes stands for itself in each of them.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from .native import intrinsic, typed

WIDTH = 8  # lanes in a vector
WIDE = 16  # in one from the `wide_` functions
ALL = (1 << WIDTH) - 1  # a mask with the bit of every lane set

Lanes: TypeAlias = Any

_FLOAT = ir.FloatType()
_I32 = ir.IntType(32)
_LINE_BYTES = 64


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.vector = ir.VectorType(_FLOAT, width)
        super().__init__(f"Lanes{width}")


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
_INT = types.int64


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Allocate zeros that start on a cache line, with their pages mapped."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    spare = np.full(size + _LINE_BYTES, 0, np.uint8)
    return spare[-spare.ctypes.data % _LINE_BYTES :][:size].view(dtype).reshape(shape)


def _slot(builder: Any, address: Any, index: Any, kind: Any) -> Any:
    floats = builder.gep(builder.inttoptr(address, _FLOAT.as_pointer()), [index])
    return builder.bitcast(floats, kind.as_pointer())


def _emit_load(builder: Any, address: Any, index: Any, kind: Any) -> Any:
    return builder.load(_slot(builder, address, index, kind), align=4, typ=kind)


def _emit_store(builder: Any, address: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, _slot(builder, address, index, lanes.type), align=4)


def _shuffled(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(_I32, len(order))(order))


def _emit_splat(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, _I32(0))
    return _shuffled(builder, first, [0] * width)


def _of_width(width: int) -> tuple[Any, Any, Any, Any]:
    """`load`, `store`, `splat`, which puts one value in every lane, and `load_splat`."""
    kind = _LanesType(width)
    return (
        typed(kind(_INT, _INT))(lambda b, at, i: _emit_load(b, at, i, kind.vector)),
        typed(types.void(_INT, _INT, kind))(_emit_store),
        typed(kind(types.float32))(lambda b, value: _emit_splat(b, value, width)),
        typed(kind(_INT, _INT))(
            lambda b, at, i: _emit_splat(b, _emit_load(b, at, i, _FLOAT), width)
        ),
    )


load, store, splat, load_splat = _of_width(WIDTH)
wide_load, wide_store, wide_splat, wide_load_splat = _of_width(WIDE)


def _emit_prefetch(builder: Any, address: Any) -> None:
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, _I32(0), _I32(3), _I32(1)])  # to read, and keep, as data


prefetch = typed(types.void(_INT))(_emit_prefetch)  # a cache line; any address is safe


def _lanewise(emit: Callable[..., Any], gives: Any = None) -> Any:
    """Make an intrinsic for any width. `emit` takes the builder and then one to three vectors."""

    def define(*kinds: Any) -> Any:
        lanes = next(kind for kind in kinds if isinstance(kind, _LanesType))

        def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
            vectors = list(values)
            for index, kind in enumerate(kinds):
                if kind != lanes:
                    number = context.cast(builder, values[index], kind, types.float32)
                    vectors[index] = _emit_splat(builder, number, lanes.vector.count)
            return emit(builder, *vectors)

        return (gives or lanes)(*kinds), codegen

    typers = [
        lambda _, x: define(x),
        lambda _, x, y: define(x, y),
        lambda _, x, y, z: define(x, y, z),
    ]
    return intrinsic(typers[emit.__code__.co_argcount - 2])


def _llvm(builder: Any, name: str, *lanes: Any) -> Any:
    vector = lanes[0].type
    kind = ir.FunctionType(vector, [vector] * len(lanes))
    function = cgutils.get_or_insert_function(
        builder.module, kind, f"llvm.{name}.v{vector.count}f32"
    )
    return builder.call(function, lanes)


def _emit_larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _emit_below(builder: Any, x: Any, y: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(x.type.count))
    return builder.zext(bits, ir.IntType(64))


def _emit_first(builder: Any, count: Any, x: Any, y: Any) -> Any:
    numbers = x.type([float(lane) for lane in range(x.type.count)])
    return builder.select(builder.fcmp_ordered("<", numbers, count), x, y)


def _reduced(builder: Any, lanes: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (width := lanes.type.count) > 1:
        lanes = combine(*(_shuffled(builder, lanes, [*range(odd, width, 2)]) for odd in (0, 1)))
    return builder.extract_element(lanes, _I32(0))


def _ints(builder: Any, lanes: Any) -> Any:
    return builder.bitcast(lanes, ir.VectorType(_I32, lanes.type.count))


def _whole(builder: Any, lanes: Any) -> Any:
    return builder.fptosi(lanes, ir.VectorType(_I32, lanes.type.count))


multiply_add = _lanewise(lambda b, x, y, z: _llvm(b, "fmuladd", x, y, z))  # x y + z
multiply_subtract = _lanewise(lambda b, x, y, z: _llvm(b, "fmuladd", x, y, b.fneg(z)))
magnitude = _lanewise(lambda b, x: _llvm(b, "fabs", x))
square_root = _lanewise(lambda b, x: _llvm(b, "sqrt", x))
with_sign_of = _lanewise(lambda b, x, y: _llvm(b, "copysign", x, y))
# Both give y where either is NaN.
larger = _lanewise(_emit_larger)
smaller = _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
# if_equal(x, y, z) is z where x equals y, and otherwise zero.
if_equal = _lanewise(lambda b, x, y, z: b.select(b.fcmp_ordered("==", x, y), z, z.type(None)))
# if_negative(x, y, z) is y where x < 0, and otherwise z.
if_negative = _lanewise(lambda b, x, y, z: b.select(b.fcmp_ordered("<", x, x.type(None)), y, z))
first_lanes = _lanewise(_emit_first)  # (count, x, y): x in the first `count` lanes, and then y
below = _lanewise(_emit_below, _INT)  # a bit for each lane in which x < y, so none for NaN
total = _lanewise(lambda b, x: _reduced(b, x, b.fadd), types.float32)
largest = _lanewise(lambda b, x: _reduced(b, x, lambda *two: _emit_larger(b, *two)), types.float32)
# These take each lane's bits as an int32. A shift's count and a mask are plain numbers.
int_to_float = _lanewise(lambda b, x: b.sitofp(_ints(b, x), x.type))
int_shifted = _lanewise(lambda b, x, bits: b.bitcast(b.shl(_ints(b, x), _whole(b, bits)), x.type))
int_masked = _lanewise(lambda b, x, mask: b.bitcast(b.and_(_ints(b, x), _whole(b, mask)), x.type))
int_sum = _lanewise(lambda b, x, y: b.bitcast(b.add(_ints(b, x), _ints(b, y)), x.type))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    apply = _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y))

    def choose(x: Any, y: Any) -> Any:
        def implementation(x: Any, y: Any) -> Any:
            return apply(x, y)

        return implementation if isinstance(x, _LanesType) or isinstance(y, _LanesType) else None

    overload(operation, jit_options={"_nrt": False, "forceinline": True})(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
