"""Decoders and drivers that other packages offer through entry points."""

import importlib
from collections.abc import Iterable, Mapping
from typing import Any

from .errors import InputError, describe, suggest


def _offered(kind: str) -> Any:
    from importlib.metadata import entry_points  # slow to import, and seldom needed

    return entry_points(group=f"spikeloop.{kind}s")


def all_names(kind: str, built_in: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([*built_in, *sorted(_offered(kind).names)]))


def load_named(kind: str, name: str, built_in: Mapping[str, str]) -> Any:
    """Load the `KIND` of a built-in module, or else an entry point of `spikeloop.<kind>s`."""
    if name in built_in:
        path, _, attribute = built_in[name].partition(":")
        module = importlib.import_module(path, f"spikeloop.{kind}s")
        return getattr(module, attribute or kind.upper())
    found = {entry.value: entry for entry in _offered(kind) if entry.name == name}
    if not found:
        remedy = suggest(name, all_names(kind, built_in))
        if "." in name and not remedy.endswith("?"):
            remedy = "install the package that provides it"
        raise InputError(f"there is no {kind} {name!r}; {remedy}")
    if len(found) > 1:
        raise InputError(f"{' and '.join(sorted(found))} both claim {name!r}; uninstall one")
    (entry,) = found.values()
    if "." not in name:
        raise InputError(
            f"{entry.value} offers the {kind} {name!r}, but names without a dot are reserved; "
            f"rename its entry point, for example to mylab.{name}"
        )
    try:
        return entry.load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the {kind} {name!r} failed to load from {entry.value} ({describe(error)}); "
            "mend or reinstall its package"
        ) from None
