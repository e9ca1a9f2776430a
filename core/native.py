"""The unsafe parts: C calls, atomics and raw pointers for compiled code.

C functions are declared by symbol name and pointers travel as integers, because a ctypes object
held in a global would stop numba from caching. Whoever passes an address keeps its owner alive.
"""

import ctypes
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import zmq
from llvmlite import binding, ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .compiled import kernel
from .limits import SECOND

Floats: TypeAlias = NDArray[np.floating[Any]]  # float64 in most kernels
Ints: TypeAlias = NDArray[np.int64]
Record: TypeAlias = Any  # one element of a structured array; compiled code edits it in place
Records: TypeAlias = NDArray[Any]
Pointer: TypeAlias = Any

intrinsic: Any = _intrinsic
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_CLOCK_MONOTONIC = 1
_ZMQ_DONTWAIT = 1
_LINE_FLOATS = 8  # floats in a cache line
_CACHE_FLOATS = (512 << 10) // 8  # floats that a core's own cache holds
_END_MARK = 1 << 58  # ends a packed buffer's entries; as a start, it lies past any address


def register_symbols(library: ctypes.CDLL, *names: str) -> None:
    """Let compiled code call these functions of a loaded library by name."""
    for name in names:
        binding.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


def c_symbol(name: str, returns: Any, *arguments: Any) -> Any:
    return types.ExternalFunction(name, returns(*arguments))


# pyzmq's extension links the libzmq it bundles, whose own file name is hashed.
_libzmq = ctypes.CDLL(zmq.backend.cython._zmq.__file__)  # type: ignore[attr-defined]
register_symbols(_libzmq, "zmq_send")
_zmq_send = c_symbol("zmq_send", types.int32, types.intp, types.intp, types.intp, types.int32)
_sem_init = c_symbol("sem_init", types.int32, types.intp, types.int32, types.uint32)
_sem_post = c_symbol("sem_post", types.int32, types.intp)
_memcpy = c_symbol("memcpy", types.intp, types.intp, types.intp, types.intp)
_sched_yield = c_symbol("sched_yield", types.int32)
_sem_trywait = c_symbol("sem_trywait", types.int32, types.intp)


def typed(signature: Any) -> Any:
    """Make an intrinsic of fixed signature from a function that emits its LLVM code."""

    def define(emit: Any) -> Any:
        def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            result = emit(builder, *arguments)
            return context.get_dummy_value() if result is None else result

        typers = [
            lambda _: (signature, codegen),
            lambda _, a: (signature, codegen),
            lambda _, a, b: (signature, codegen),
            lambda _, a, b, c: (signature, codegen),
        ]
        return intrinsic(typers[len(signature.args)])

    return define


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(_I32, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _emit_load(builder: Any, address: Any) -> Any:
    return builder.load_atomic(builder.inttoptr(address, _I64.as_pointer()), "acquire", 8, typ=_I64)


def _emit_store(builder: Any, address: Any, value: Any) -> None:
    builder.store_atomic(value, builder.inttoptr(address, _I64.as_pointer()), "release", 8)


def _emit_now(builder: Any) -> Any:
    timespec = cgutils.alloca_once(builder, _I64, size=2)
    _call(builder, "clock_gettime", _I32(_CLOCK_MONOTONIC), timespec)
    seconds, nanoseconds = (builder.load(builder.gep(timespec, [_I32(i)])) for i in range(2))
    return builder.add(builder.mul(seconds, _I64(SECOND)), nanoseconds)


def _emit_wait(builder: Any, semaphore: Any, until_ns: Any) -> None:
    timespec = cgutils.alloca_once(builder, _I64, size=2)
    builder.store(builder.sdiv(until_ns, _I64(SECOND)), timespec)
    builder.store(builder.srem(until_ns, _I64(SECOND)), builder.gep(timespec, [_I32(1)]))
    _call(builder, "sem_clockwait", semaphore, _I32(_CLOCK_MONOTONIC), timespec)


_load = typed(types.int64(types.int64))(_emit_load)
_store = typed(types.void(types.int64, types.int64))(_emit_store)
_sem_wait_until = typed(types.void(types.int64, types.int64))(_emit_wait)
now_ns = typed(types.int64())(_emit_now)  # the clock of time.monotonic_ns


def _type_call_address(_: Any, address: Any, arguments: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in unpacked])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), codegen


# call_address(address, (a, b, ...)) calls a void C function with integer arguments.
call_address = intrinsic(_type_call_address)


def array_at(dtype: DTypeLike) -> Any:
    """Make an intrinsic from an address and length to an array. `carray` needs numba's runtime."""
    kind = types.Array(from_dtype(np.dtype(dtype)), 1, "C")

    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, length = values
        view = context.make_array(kind)(context, builder)
        size = context.get_constant(types.intp, np.dtype(dtype).itemsize)
        data = builder.inttoptr(address, view.data.type)
        context.populate_array(
            view, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return view._getvalue()

    return intrinsic(lambda _, address, length: (kind(types.intp, types.intp), codegen))


floats32_at = array_at(np.float32)


def _packed_view(dimensions: int) -> Any:
    kind = types.Array(types.float64, dimensions, "C")

    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        handle, index = values
        header = builder.inttoptr(handle, _I64.as_pointer())
        first = builder.mul(index, _I64(3))
        start, rows, columns = (
            builder.load(builder.gep(header, [builder.add(first, _I64(i))])) for i in range(3)
        )
        view = context.make_array(kind)(context, builder)
        context.populate_array(
            view,
            data=builder.gep(builder.inttoptr(handle, ir.DoubleType().as_pointer()), [start]),
            shape=[rows, columns][-dimensions:],
            strides=[builder.mul(columns, _I64(8)), _I64(8)][-dimensions:],
            itemsize=_I64(8),
            meminfo=None,
        )
        return view._getvalue()

    return intrinsic(lambda _, handle, index: (kind(types.int64, types.int64), codegen))


# vector(handle, i) and matrix(handle, i) open array i of a buffer made by `pack`.
vector = _packed_view(1)
matrix = _packed_view(2)


def pack(arrays: Sequence[ArrayLike]) -> Floats:
    """Pack into one buffer each array's int64 start, rows and columns, then each on a cache line.

    Each array is stored as rows × columns of float64, and a vector as one row.
    The entry after the last leads nowhere, so that using one array too many crashes the first
    trial of a step and does not corrupt memory now and then.
    """
    matrices = [np.atleast_2d(np.asarray(array, np.float64)) for array in arrays]
    sizes = [3 * len(matrices) + 3, *(array.size for array in matrices)]
    ends = np.cumsum([-(-size // _LINE_FLOATS) * _LINE_FLOATS for size in sizes])
    unaligned = np.zeros(ends[-1] + _LINE_FLOATS)
    buffer = unaligned[-unaligned.ctypes.data // 8 % _LINE_FLOATS :][: ends[-1]]
    for index, array in enumerate(matrices):
        buffer.view(np.int64)[3 * index : 3 * index + 3] = ends[index], *array.shape
        buffer[ends[index] : ends[index] + array.size] = array.ravel()
    buffer.view(np.int64)[3 * len(matrices) :][:3] = _END_MARK, 1, 1
    return buffer


def unpack(buffer: Floats) -> list[Floats]:
    """Return flat views of the arrays in a buffer made by `pack`."""
    entries = buffer.view(np.int64)[: len(buffer) // 3 * 3].reshape(-1, 3)
    used = entries[: int(np.argmax(entries[:, 0] == _END_MARK))]
    return [buffer[start : start + rows * columns] for start, rows, columns in used.tolist()]


@kernel
def copy_floats(source: int, count: int, destination: int) -> None:
    """Copy `count` float64 values from one address to another. The two must not overlap."""
    _memcpy(destination, source, 8 * count)


@kernel
def index_below(value: float, size: int) -> int:
    """Convert a value in a step's memory to a safe index, since a replay takes it from a file."""
    return int(value) if 0 <= value < size else 0


@kernel
def address_of(array: NDArray[Any]) -> int:
    """Return the address of the first element, which holds only while the array lives."""
    return np.int64(array.ctypes.data)  # type: ignore[return-value]


@kernel
def load_acquire(words: Ints, index: int) -> int:
    """Read a word, and with it everything its writer stored before it."""
    return _load(address_of(words) + 8 * index)  # type: ignore[no-any-return]


@kernel
def store_release(words: Ints, index: int, value: int) -> None:
    """Write a word. Whoever reads it with `load_acquire` also sees all that was stored before."""
    _store(address_of(words) + 8 * index, value)


@kernel
def bring_into_cache(handle: int) -> None:
    """Read each cache line of a buffer made by `pack`, or as many as a core's own cache holds."""
    entry = handle
    end = 0
    while _load(entry) != _END_MARK:
        end = _load(entry) + _load(entry + 8) * _load(entry + 16)
        entry += 24
    for index in range(0, min(end, _CACHE_FLOATS), _LINE_FLOATS):
        _load(handle + 8 * index)


@kernel
def send_frame(socket: int, frame: NDArray[np.uint8]) -> bool:
    """Queue the bytes of `frame` as one ZeroMQ message without blocking, or return False.

    Only one thread may use the socket.
    """
    return _zmq_send(socket, address_of(frame), len(frame), _ZMQ_DONTWAIT) >= 0  # type: ignore[no-any-return]


@kernel
def yield_core() -> None:
    """Let the threads of equal priority that are waiting for this core go first."""
    _sched_yield()


def new_doorbell() -> Ints:
    """Make a POSIX semaphore. Ringing it takes no lock, and a system call only if someone waits."""
    semaphore = np.zeros(8, np.int64)
    _init_doorbell(semaphore.ctypes.data)
    return semaphore


@kernel
def _init_doorbell(doorbell: int) -> None:
    _sem_init(doorbell, 0, 0)


@kernel
def ring_doorbell(doorbell: int) -> None:
    _sem_post(doorbell)


@kernel
def wait_for_doorbell(doorbell: int, until_ns: int) -> None:
    """Sleep until the doorbell rings or `now_ns` reads `until_ns`, and use up all rings so far."""
    _sem_wait_until(doorbell, until_ns)
    while _sem_trywait(doorbell) == 0:
        pass
