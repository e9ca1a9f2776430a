"""Eight float32 values as one number of compiled code, held in a vector register.

numba vectorises only an innermost loop, so a filter over channels would keep its state in memory.
With this type the loop over time is innermost, and the state stays in registers. LLVM maps it to
whatever the CPU has. `load` and `store` take an address and an index in floats, and check nothing.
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

from .native import typed

WIDTH = 8  # lanes in a vector
ALL = (1 << WIDTH) - 1  # a mask with the bit of every lane set

Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)
_LINE_BYTES = 64


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_L = _LanesType()
_INT = types.int64


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Allocate zeros that start on a cache line, with their pages mapped."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    spare = np.full(size + _LINE_BYTES, 0, np.uint8)
    return spare[-spare.ctypes.data % _LINE_BYTES :][:size].view(dtype).reshape(shape)


def _slot(builder: Any, address: Any, index: Any, kind: Any = _VECTOR) -> Any:
    floats = builder.gep(builder.inttoptr(address, ir.FloatType().as_pointer()), [index])
    return builder.bitcast(floats, kind.as_pointer())


def _llvm(builder: Any, name: str, *lanes: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(lanes))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, lanes)


def _emit_splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _emit_store(builder: Any, address: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, _slot(builder, address, index), align=4)


def _emit_below(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.zext(bits, ir.IntType(64))


def _emit_total(builder: Any, lanes: Any) -> Any:
    terms = [builder.extract_element(lanes, ir.IntType(32)(i)) for i in range(WIDTH)]
    while len(terms) > 1:
        terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def _ints(builder: Any, lanes: Any) -> Any:
    return builder.bitcast(lanes, _INTS)


def _emit_shift(builder: Any, lanes: Any, bits: Any) -> Any:
    as_float = builder.bitcast(builder.trunc(bits, _INTS.element), ir.FloatType())
    count = _emit_splat(builder, as_float)
    return builder.bitcast(builder.shl(_ints(builder, lanes), _ints(builder, count)), _VECTOR)


load = typed(_L(_INT, _INT))(lambda b, at, i: b.load(_slot(b, at, i), align=4, typ=_VECTOR))
store = typed(types.void(_INT, _INT, _L))(_emit_store)
splat = typed(_L(types.float32))(_emit_splat)  # one value in every lane
load_splat = typed(_L(_INT, _INT))(
    lambda b, at, i: _emit_splat(b, b.load(_slot(b, at, i, ir.FloatType()), typ=ir.FloatType()))
)
multiply_add = typed(_L(_L, _L, _L))(lambda b, x, y, z: _llvm(b, "fmuladd", x, y, z))  # x y + z
multiply_subtract = typed(_L(_L, _L, _L))(lambda b, x, y, z: _llvm(b, "fmuladd", x, y, b.fneg(z)))
magnitude = typed(_L(_L))(lambda b, x: _llvm(b, "fabs", x))
larger = typed(_L(_L, _L))(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
smaller = typed(_L(_L, _L))(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
# if_equal(x, y, z) is z where x equals y, and otherwise zero.
if_equal = typed(_L(_L, _L, _L))(
    lambda b, x, y, z: b.select(b.fcmp_ordered("==", x, y), z, _VECTOR(None))
)
below = typed(_INT(_L, _L))(_emit_below)  # a bit for each lane in which x < y, so none for NaN
total = typed(types.float32(_L))(_emit_total)
# These three take each lane's bits as an int32.
int_to_float = typed(_L(_L))(lambda b, x: b.sitofp(_ints(b, x), _VECTOR))
int_shifted = typed(_L(_L, _INT))(_emit_shift)
int_sum = typed(_L(_L, _L))(lambda b, x, y: b.bitcast(b.add(_ints(b, x), _ints(b, y)), _VECTOR))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    apply = typed(_L(_L, _L))(lambda builder, x, y: getattr(builder, instruction)(x, y))

    def choose(x: Any, y: Any) -> Any:
        def implementation(x: Any, y: Any) -> Any:
            return apply(x, y)

        return implementation if x == y == _L else None

    overload(operation, jit_options={"_nrt": False, "forceinline": True})(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
