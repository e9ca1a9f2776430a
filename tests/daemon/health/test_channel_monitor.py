"""Finding bad channels, and leaving healthy ones alone."""

import itertools

import numpy as np
import pytest

from spikeloop.core.limits import MS, SECOND
from spikeloop.daemon.health.channel_monitor import ChannelMonitor
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import open_recording
from spikeloop.protocol.signals import Crossings
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.recordings import SimulatedReaching
from support import fit_offline, simulated_model

LOOK_NS = 200 * MS
NOTHING = {"dead": [], "noisy": [], "bursting": []}


def findings_over_time(recording, model, monitor=None):
    """What the monitor says after each look, as in the daemon."""
    info = recording.info
    monitor = monitor or ChannelMonitor(info.channels, info.resolution_ns)
    monitor.expect(model)
    crossings = Crossings.join([block.crossings for block in recording.blocks()])
    crossings = crossings.take(np.argsort(crossings.t_ns, kind="stable"))
    look_ns = LOOK_NS - LOOK_NS % (info.resolution_ns or 1)
    edges = crossings.t_ns.searchsorted(np.arange(0, crossings.t_ns[-1], look_ns))
    findings = []
    for start, stop in itertools.pairwise(edges):
        monitor.observe(crossings.take(slice(start, stop)), look_ns / SECOND)
        findings.append(monitor.findings())
    return findings


def failing(seconds, **conditions):
    return SimulatedReaching(96, seconds, seed=5, conditions=Conditions(**conditions))


@pytest.mark.parametrize(
    ("fault", "channels"),
    [("dead", list(range(0, 90, 9))), ("noisy", [4, 50]), ("bursting", list(range(30, 60)))],
)
def test_exactly_the_failed_channels_are_found_in_five_seconds_of_data(fault, channels):
    findings = findings_over_time(failing(15, from_s=4, **{fault: channels}), simulated_model())
    assert all(found == NOTHING for found in findings[:20])
    assert all(found == {**NOTHING, fault: channels} for found in findings[45:])


def test_a_channel_that_recovers_is_let_back():
    monitor = ChannelMonitor(96)
    ill = findings_over_time(failing(5, dead=[3], noisy=[4]), simulated_model(), monitor)
    assert (ill[-1], monitor.bad_channels()) == (
        {"dead": [3], "noisy": [4], "bursting": []},
        (3, 4),
    )
    assert findings_over_time(failing(7), simulated_model(), monitor)[-1] == NOTHING


def test_a_channel_that_was_only_silent_is_back_with_its_first_crossing():
    monitor = ChannelMonitor(96)
    assert findings_over_time(failing(5, dead=[3]), simulated_model(), monitor)[-1]["dead"] == [3]
    monitor.observe(Crossings.of(np.array([0]), np.array([3])), 0.2)
    assert monitor.bad_channels() == ()


@pytest.mark.parametrize("share", [1.0, 0.02], ids=["usual", "sparse"])
def test_a_rest_at_half_the_rates_is_no_failure(tmp_path, share):
    rng = np.random.default_rng(0)
    counts = share * 10 ** rng.uniform(-2, 0, 96)  # in a bin: 0.5 to 50 Hz, or far less
    velocity = np.sin(np.arange(6000)[:, None] * [0.02, 0.03])
    for name, scale in (("work", 1.0), ("rest", 0.5)):
        drawn = rng.poisson(scale * counts, (6000, 96))
        np.savez(tmp_path / f"{name}.npz", counts=drawn, bin_s=0.02, velocity=velocity)
    model = fit_offline("kalman", [open_recording(tmp_path / "work.npz")])
    findings = findings_over_time(open_recording(tmp_path / "rest.npz"), model)
    assert all(found == NOTHING for found in findings)


def test_with_no_model_only_gross_failures_count():
    findings = findings_over_time(failing(12, dead=[3], noisy=[4], shifted=[5]), None)
    assert findings[25] == {**NOTHING, "noisy": [4]}
    assert findings[-1] == {**NOTHING, "dead": [3], "noisy": [4]}


def test_a_shifted_baseline_and_a_later_day_are_no_failure():
    findings = findings_over_time(failing(60, day=30, shifted=[1, 2, 3]), simulated_model())
    assert all(found == NOTHING for found in findings)


def flagged_in(path, split):
    """Each fault and channel that is ever flagged, and the counts in each second."""
    recording = open_recording(path)
    model = fit_offline("kalman", [recording], split=split)
    findings = findings_over_time(recording, model)
    assert len(findings) > 1000
    flagged = {(name, c) for found in findings for name in found for c in found[name]}
    counts = bin_recording(recording, model.meta.bin_ns).counts
    return flagged, np.add.reduceat(
        counts, range(0, len(counts), round(1 / model.bin_s)), dtype=int
    )


@pytest.mark.parametrize("split", [0.25, 0.8])
def test_nothing_is_flagged_in_the_degenhart_recording(shared, split):
    assert flagged_in(shared / "data/degenhart2020.npz", split)[0] == set()


@pytest.mark.parametrize(("split", "lost"), [(0.25, {("dead", 123)}), (0.8, set())])
def test_only_its_real_faults_are_flagged_in_the_stevenson_recording(shared, split, lost):
    flagged, per_second = flagged_in(shared / "data/stevenson2011.mat", split)
    assert flagged == {("noisy", 50), *lost}
    assert per_second[:, 50].max() > 100 * np.median(per_second[:, 50])
    assert per_second[:200, 123].any()
    assert not per_second[200:, 123].any()
