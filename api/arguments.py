"""Checking what a caller passes, since compiled code and the file formats trust what they get."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, ValidationError, validate_call

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_COUNT
from spikeloop.core.options import expand_options, options_as
from spikeloop.protocol.signals import Power

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
AnyPath: TypeAlias = Path | str

_ANY_CLASS = ConfigDict(arbitrary_types_allowed=True)


def checked(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Hold each argument to its annotation, and refuse it by name."""
    # Built at the first call, when every annotation can be resolved.
    validated = functools.cache(lambda: validate_call(config=_ANY_CLASS)(function))
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        try:
            return validated()(*arguments, **keywords)
        except ValidationError as error:
            if error.title not in (function.__name__, function.__qualname__):
                raise  # from within the function
            problem = error.errors()[0]
            place = problem["loc"][0]
            positional = [*names, "an argument"]
            name = place if isinstance(place, str) else positional[min(place, len(names))]
            manual = f"help(api.{function.__qualname__})"
            raise InputError(f"{name}: {problem['msg']}; see {manual}") from None

    return call


def with_keywords(function: Callable[..., Result]) -> Callable[..., Result]:
    """Take the fields of its `CommandOptions` as keywords, and list them in its docstring."""
    signature, kinds = expand_options(function, lambda field: field.type)
    ((parameter, kind),) = kinds.items()
    own = inspect.signature(function).parameters
    takes_more = any(each.kind is each.VAR_KEYWORD for each in own.values())
    fields = {field.name: field for field in dataclasses.fields(kind)}

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Result:
        names = keywords.keys() & fields.keys() if takes_more else keywords.keys() - own.keys()
        values = {name: _plain(keywords.pop(name)) for name in names}
        return function(*arguments, **keywords, **{parameter: options_as(kind, values)})

    text, prompt, examples = inspect.cleandoc(function.__doc__ or "").partition(">>>")
    listed = "".join(
        f"- `{name}`: {each.metadata['description']}\n" for name, each in fields.items()
    )
    call.__doc__ = f"{text}{listed}\n{prompt}{examples}"
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _plain(value: Any) -> Any:
    """Turn NumPy's scalars, and its vectors, into Python's."""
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
        dead = np.flatnonzero(np.isnan(counts).all(axis=0))
        if len(dead):
            raise InputError(f"counts has only NaN in channel {dead[0]}; give zeros for a dead one")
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
        transposed = array.ndim == len(axes) == 2 and len(array) == channels
        raise InputError(
            f"{name} has the shape {array.shape}; give {name + '.T' if transposed else wanted}"
        )
