"""Decoders and drivers that other packages offer through entry points."""

from collections.abc import Iterable
from typing import Any

from .errors import InputError, suggest


def load_plugin(kind: str, name: str, built_in: Iterable[str]) -> Any:
    """The object under `name` in the group `spikeloop.<kind>s`."""
    from importlib.metadata import entry_points  # slow to import, and seldom needed

    offered = entry_points(group=f"spikeloop.{kind}s")
    found = {entry.value: entry for entry in offered if entry.name == name}
    if not found:
        remedy = suggest(name, [*built_in, *sorted(offered.names)])
        if "." in name:
            remedy = f"install the package that provides it, or else {remedy}"
        raise InputError(f"there is no {kind} {name!r}; {remedy}")
    if len(found) > 1:
        raise InputError(f"{' and '.join(sorted(found))} both claim {name!r}; uninstall one")
    (entry,) = found.values()
    try:
        return entry.load()
    except Exception as error:
        raise InputError(
            f"the {kind} {name!r} failed to load from {entry.value} ({type(error).__name__}: "
            f"{error}); mend or reinstall its package"
        ) from None
