"""Whatever a user writes as keys and values: config tables, requests and commands' options."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from .errors import InputError, first_problem, suggest

Result = TypeVar("Result")


class Table(BaseModel):
    """The base of a config table or a request: frozen, strictly typed, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def match_case(known: Iterable[str], name: Any) -> Any:
    """Return the known name that differs from `name` only in letter case, or else `name`."""
    names = list(known)
    alike = [each for each in names if isinstance(name, str) and each.lower() == name.lower()]
    return alike[0] if len(alike) == 1 and name not in names else name


def normalize_case(kind: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    """Respell a table's keys and choices in the letter case of the model `kind`, at any depth."""
    result: dict[str, Any] = {}
    for given, value in table.items():
        if (key := match_case(kind.model_fields, given)) in result:
            raise InputError(f"{key!r} is given twice, in different letter case; remove one")
        annotation = kind.model_fields[key].annotation if key in kind.model_fields else None
        inner = [each for each in _parts(annotation) if hasattr(each, "model_fields")]
        if isinstance(value, dict) and inner:
            result[key] = normalize_case(inner[0], value)
        else:
            result[key] = match_case((p for p in _parts(annotation) if isinstance(p, str)), value)
    return result


def _parts(annotation: Any) -> list[Any]:
    """List an annotation with the types in its unions and the values of its Literals."""
    return [annotation, *(part for each in get_args(annotation) for part in _parts(each))]


class CommandOptions:
    """The base of a frozen dataclass of `option`s: a command's flags, and its API's keywords.

    A function takes one as a parameter. `cli/flags.py` and `api/arguments.py` spread it out.
    """

    __pydantic_config__ = ConfigDict(allow_inf_nan=False)


def option(default: Any, description: str, *flags: str, **more: Any) -> Any:
    """Declare a field. Its flag is its name, unless `flags` are given.

    `more` holds limits such as `ge` and `le`, and any `envvar` or help `panel`. Where the type is
    a union, the flag takes its first member.
    """
    metadata = {"description": description, "flags": flags, **more}
    return dataclasses.field(default=default, metadata=metadata)


def expand_options(
    function: Callable[..., Any], annotate: Callable[[dataclasses.Field[Any]], Any]
) -> tuple[inspect.Signature, dict[str, Any]]:
    """Replace each `CommandOptions` parameter in a signature by its fields, as keywords.

    Also returns the classes of those parameters, by name.
    """
    signature = inspect.signature(function)
    parameters = []
    kinds: dict[str, Any] = {}
    for parameter in signature.parameters.values():
        kind: Any = parameter.annotation
        if not (inspect.isclass(kind) and issubclass(kind, CommandOptions)):
            parameters.append(parameter)
            continue
        kinds[parameter.name] = kind
        for field in dataclasses.fields(kinds[parameter.name]):
            default = parameter.empty if field.default is dataclasses.MISSING else field.default
            parameters.append(
                parameter.replace(name=field.name, default=default, annotation=annotate(field))
            )
    return signature.replace(parameters=parameters), kinds


def options_as(kind: type[Result], values: Mapping[str, Any]) -> Result:
    """Check keywords or flags against the dataclass or table `kind`, and make one of them."""
    known = inspect.signature(kind).parameters
    if unknown := values.keys() - known.keys():
        name = next(iter(unknown))
        raise InputError(f"there is no option {name!r}; {suggest(name, known)}")
    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as error:
        where, colon, problem = first_problem(error).partition(":")
        flag = where.partition(".")[0].replace("_", "-")
        raise InputError(f"--{flag}{colon}{problem}; see --help") from None
