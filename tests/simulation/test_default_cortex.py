"""The `simulator` source is of the typical kind, unless its config names another."""

from contextlib import ExitStack

import pytest

from spikeloop.core.errors import InputError
from spikeloop.daemon.config import parse_config
from spikeloop.daemon.realtime.sources import Sources
from spikeloop.decoders.pipeline.model import load_model
from support import KEPT


def simulator(**keys):
    config = parse_config({"source": [{"driver": "simulator", "channels": 32, **keys}]}, KEPT)
    with ExitStack() as cleanup:
        return Sources(config.source, None, cleanup)


def test_a_model_of_another_cortex_is_refused_until_the_source_names_one():
    ideal = load_model(KEPT / "0.2.0/kalman.model").meta
    unnamed = simulator()
    assert unnamed.drivers[0].cortex == "typical"
    with pytest.raises(InputError, match='set cortex = "ideal"'):
        unnamed.check_cortex(ideal)
    simulator(cortex="ideal").check_cortex(ideal)
    for day in ({"simulated": True, "cortex": "typical"}, {"simulated": False}):
        unnamed.check_cortex(ideal.model_copy(update={"training": [day]}))
    simulator(movement="cycling").check_cortex(load_model(KEPT / "0.2.0/cycling.model").meta)
