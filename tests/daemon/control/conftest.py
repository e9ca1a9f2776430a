from types import SimpleNamespace

import numpy as np
import pytest

from spikeloop.core.limits import MS
from spikeloop.daemon.control.rig import Rig
from spikeloop.daemon.realtime.loop import PLAN
from spikeloop.decoders.pipeline import offline
from spikeloop.decoders.pipeline.model import read_model
from support.version_two import model_bytes


class BareRig(Rig):
    """With no loop behind it, and by default a source that suits `support.version_two`."""

    def __init__(self, configured=(), units="", channels=2):
        sources = SimpleNamespace(channels=channels, features="both")
        sources.check_bin_width = sources.check_cortex = lambda _: None
        super().__init__(sources, 20 * MS, dict(configured), units)

    def check_loop_can_take_it(self):
        self.plan.write(record := np.zeros(1, PLAN)[0])
        stage = record["active"]["stage"]
        assert not any(np.isnan(stage[name]).any() for name in stage.dtype.names)
        assert np.isfinite(record["position"]).all()


@pytest.fixture(scope="module")
def bare_rig():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(offline, "_BINS", 2)  # trying a model out is most of the time
        yield BareRig


@pytest.fixture(scope="module")
def model():
    return read_model(model_bytes(), "a.model")
