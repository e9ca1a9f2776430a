import numpy as np
import pytest

from spikeloop import api
from spikeloop.lab.importers import write_session
from spikeloop.simulation.recordings import SimulatedReaching


@pytest.fixture(scope="session")
def day(tmp_path_factory):
    """A folder with a day's session, its arrays and its model, and the same in memory."""
    folder = tmp_path_factory.mktemp("day")
    write_session(SimulatedReaching(32, 30), folder / "day1.mcap")
    bins = api.bin(folder / "day1.mcap", 20)
    arrays = {"counts": bins.counts, "velocity": bins.velocity, "position": bins.position}
    np.savez(folder / "day1.npz", **arrays, bin_s=0.02, units="cm")
    model = api.fit("kalman", folder / "day1.mcap", bin_ms=20, split=0.8)
    model.save(folder / "day1.model")
    return {"folder": folder, "model": model, **arrays}
