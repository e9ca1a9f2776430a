"""Defaults of the config that depend on the machine or the model."""

import socket

from spikeloop.daemon.config import MirrorSettings
from spikeloop.decoders.pipeline.model import load_model
from support import KEPT


def test_the_mirror_fits_the_model_unless_the_config_says_otherwise():
    arm, click = (load_model(KEPT / "0.2.0" / f"{name}.model") for name in ("arm", "click"))
    sized = [MirrorSettings().sized_for(model) for model in (None, arm, click)]
    assert [(each.dims, each.click) for each in sized] == [(3, False), (4, False), (3, True)]
    stated = MirrorSettings(dims=6, click=False).sized_for(click)
    assert (stated.dims, stated.click) == (6, False)
    assert stated.source_id.endswith(socket.gethostname())
