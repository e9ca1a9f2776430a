"""Checking what a caller passes, since compiled code and the file formats trust what they get."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, TypeAdapter, ValidationError

from spikeloop.core.errors import InputError, first_problem, suggest
from spikeloop.core.limits import MAX_COUNT
from spikeloop.protocol.signals import Power

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
AnyPath: TypeAlias = Path | str

_ANY_CLASS = ConfigDict(arbitrary_types_allowed=True)


def checked(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Hold each argument to its annotation, unless that is Any, and refuse it by name."""
    signature = inspect.signature(function)

    @functools.cache
    def adapter(name: str) -> TypeAdapter[Any]:
        return TypeAdapter(signature.parameters[name].annotation, config=_ANY_CLASS)

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        bound = signature.bind(*arguments, **keywords)
        for name, value in bound.arguments.items():
            parameter = signature.parameters[name]
            if parameter.annotation in (parameter.empty, Any):
                continue
            try:
                bound.arguments[name] = adapter(name).validate_python(_plain(value))
            except ValidationError as error:
                problem = error.errors()[0]["msg"]
                manual = f"help(api.{function.__qualname__})"
                raise InputError(f"{name}: {problem}; see {manual}") from None
        return function(*bound.args, **bound.kwargs)

    return call


def options_as(kind: type[Result], values: Mapping[str, Any]) -> Result:
    """Keywords that are also a command's flags, as the dataclass or table `kind`."""
    known = inspect.signature(kind).parameters
    for name in values.keys() - known.keys():
        raise InputError(f"there is no option {name!r}; {suggest(name, known)}")
    try:
        return TypeAdapter(kind).validate_python({k: _plain(v) for k, v in values.items()})
    except ValidationError as error:
        flag, colon, problem = first_problem(error).partition(":")
        raise InputError(f"--{flag.replace('_', '-')}{colon}{problem}; see --help") from None


def _plain(value: Any) -> Any:
    """NumPy's scalars, and its vectors, as Python's."""
    vector = isinstance(value, np.ndarray) and value.ndim <= 1
    return value.tolist() if vector or isinstance(value, np.generic) else value


def path_of(value: Any, name: str = "path") -> Path:
    try:
        return Path(value).expanduser()
    except (TypeError, RuntimeError):
        raise InputError(f"{name} is a {type(value).__name__}; give the path of a file") from None


def real_array(name: str, value: Any) -> NDArray[Any]:
    """Of any real dtype, byte order and layout. What a masked array hides becomes NaN."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"{name} is not one array; give rows of equal length") from None
    if array.dtype.kind not in "biuf":
        kind = type(value).__name__ if array.shape == () else f"array of {array.dtype}"
        raise InputError(f"{name} is of the type {kind}; give a dense array of real numbers")
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def counts_array(value: Any, axes: tuple[str, ...], channels: int | None = None) -> NDArray[Any]:
    """Whole numbers from 0 to 65,535, or NaN where the input was missing."""
    counts = real_array("counts", value)
    _check_shape("counts", counts, axes, channels)
    if counts.dtype.kind == "f" and (np.floor(counts) < counts).any():
        raise InputError(
            "counts has fractions; give crossings per bin, or pass such floats as `power`"
        )
    if counts.dtype.kind == "f" and counts[1:].size and counts.ndim == 2:
        for channel in np.flatnonzero(np.isnan(counts).all(axis=0)):
            raise InputError(f"counts has only NaN in channel {channel}; give zeros for a dead one")
    if (counts < 0).any() or (counts > np.uint16(MAX_COUNT)).any():
        raise InputError(f"counts has values outside 0 to {MAX_COUNT}; give crossings per bin")
    return counts


def power_array(value: Any, axes: tuple[str, ...], channels: int | None = None) -> NDArray[Any]:
    """Any real numbers, as float32, with NaN for what is unknown or infinite."""
    power = real_array("power", value)
    _check_shape("power", power, axes, channels)
    return Power.of((), 0, power.reshape(-1, power.shape[-1] or 1)).values.reshape(power.shape)


def _check_shape(
    name: str, array: NDArray[Any], axes: tuple[str, ...], channels: int | None
) -> None:
    if array.ndim != len(axes) or channels not in (None, array.shape[-1]):
        wanted = " × ".join(axes) + (f", with the model's {channels} channels" if channels else "")
        turned = array.ndim == len(axes) == 2 and len(array) == channels
        raise InputError(
            f"{name} has the shape {array.shape}; give {name + '.T' if turned else wanted}"
        )
