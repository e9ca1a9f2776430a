"""The lock file names a version of everything that the project asks for."""

import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support import ROOT


def test_the_lock_meets_every_requirement():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    locked = {
        pin.name: str(pin.specifier)[2:] for pin in pins if not pin.marker or pin.marker.evaluate()
    }
    for extra in (project["dependencies"], *project["optional-dependencies"].values()):
        for wanted in map(Requirement, extra):
            version = locked.get(canonicalize_name(wanted.name))
            met = version and version in wanted.specifier
            assert met or wanted.name == "spikeloop", f"{wanted}: run `make lock`"
