"""What decides how a decoder's sums are rounded, and so whether a replay can be exact."""

import functools
import platform
from contextlib import suppress
from importlib import metadata

from llvmlite import binding


@functools.cache
def software_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "cpu": binding.get_host_cpu_name()}
    plugins = metadata.entry_points(group="spikeloop.decoders")
    for name in (
        "spikeloop",
        "numpy",
        "numba",
        "llvmlite",
        *(p.dist.name for p in plugins if p.dist),
    ):
        with suppress(metadata.PackageNotFoundError):  # run from a checkout
            versions[name] = metadata.version(name)
    return versions


def differences(recorded: dict[str, str]) -> dict[str, str]:
    here = software_versions()
    changed = (name for name, then in recorded.items() if here.get(name) != then)
    return {name: f"{recorded[name]} then, {here.get(name, 'absent')} now" for name in changed}
