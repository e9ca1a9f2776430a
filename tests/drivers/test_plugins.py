"""A plugin's driver may not give a reserved name a meaning of its own."""

from contextlib import ExitStack

import pytest

from spikeloop.core.errors import InputError
from spikeloop.daemon.config import parse_config
from spikeloop.daemon.realtime.sources import Sources

PLUGIN = """
from spikeloop.drivers.api import Driver, SourceSettings

class Plain(Driver):
    Settings = SourceSettings
    channels = 4

    def __init__(self, settings, open_recording):
        pass

    def run(self, feed):
        pass

class Mapping(Plain):
    class Settings(SourceSettings):
        map: list[int] = []

class Featuring(Plain):
    features = ["fast"]
"""


@pytest.fixture
def opened(tmp_path, monkeypatch):
    (tmp_path / "reserved_names.py").write_text(PLUGIN)
    info = tmp_path / "reserved-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: reserved\nVersion: 1\n")
    points = [f"lab.{name} = reserved_names:{name}" for name in ("Plain", "Mapping", "Featuring")]
    (info / "entry_points.txt").write_text("\n".join(["[spikeloop.drivers]", *points]))
    monkeypatch.syspath_prepend(tmp_path)
    with ExitStack() as cleanup:
        yield lambda name: Sources(
            parse_config({"source": [{"driver": name}]}, tmp_path).source, None, cleanup
        )


def test_a_drivers_own_map_or_features_is_refused(opened):
    assert opened("lab.Plain").features == "crossings"
    with pytest.raises(InputError, match=r"lab\.Mapping declares a key `map`.*rename"):
        opened("lab.Mapping")
    with pytest.raises(InputError, match=r"lab\.Featuring has a `features`.*rename"):
        opened("lab.Featuring")
