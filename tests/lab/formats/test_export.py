import json
from types import SimpleNamespace

import numpy as np
import pynwb
import pytest
from hypothesis import example, given, settings
from nwbinspector import Importance, inspect_nwbfile
from scipy.io import loadmat

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.progress import no_progress
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.formats.exporters import export_recording
from spikeloop.lab.formats.exporters.columns import ExportColumns
from spikeloop.lab.importers import write_session
from spikeloop.lab.options import SubjectInfo
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.signals import Crossings
from support import simulator_config
from support.known import (
    BINS,
    CENTERS_S,
    CHANNEL,
    COUNTS,
    POSITION,
    SPIKES,
    T_NS,
    VELOCITY,
    assert_known,
    binned,
    opened,
    run,
    signal_of,
    spikes_of,
)
from support.spoiling import spoilt
from support.writers import nev_bytes, nsx_bytes

TRIAL = np.repeat([4, 5, 9], 100)


def assert_sound(path):
    assert not pynwb.validate(path=path)
    findings = inspect_nwbfile(path, importance_threshold=Importance.CRITICAL)
    assert [finding.message for finding in findings] == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nwb"])
def test_binned_counts_make_the_round_trip(tmp_path, suffix):
    valid = np.ones(BINS, bool)
    valid[120:130] = False
    arrays = {"counts": COUNTS, "position": POSITION, "velocity": VELOCITY, "trial": TRIAL}
    np.savez(tmp_path / "in.npz", **arrays, valid=valid, bin_s=0.02, units="cm", simulated=True)
    write_session(opened(tmp_path / "in.npz", valid="valid"), tmp_path / "a.mcap")
    path = tmp_path / f"out{suffix}"
    export_recording(opened(tmp_path / "a.mcap"), path)
    data, info = binned(path), opened(path).info
    assert_known(data, "position", "velocity")
    np.testing.assert_array_equal(data.valid, valid)
    np.testing.assert_array_equal(data.signals["trial"][:, 0], TRIAL)
    assert {100, 200} <= set(np.flatnonzero(np.diff(data.segment)) + 1) <= {100, 120, 130, 200}
    assert (info.units, info.simulated, info.resolution_ns) == ("cm", True, 20_000_000)
    if suffix == ".nwb":
        assert_sound(path)
    else:
        raw = loadmat(path) if suffix == ".mat" else dict(np.load(path))
        np.testing.assert_array_equal(raw["counts"], COUNTS)


@pytest.mark.filterwarnings("ignore")
def test_spike_times_make_the_round_trip_through_nwb(tmp_path):
    arrays = {"spike_times": T_NS / 1e9, "channel": CHANNEL, "time_s": CENTERS_S, "pos": POSITION}
    np.savez(tmp_path / "in.npz", **arrays)
    path, subject = tmp_path / "a.nwb", SubjectInfo("J", "Macaca mulatta", "M", "P9Y")
    export_recording(opened(tmp_path / "in.npz", channels=20), path, subject=subject)
    assert_sound(path)
    assert (spikes_of(opened(path)), opened(path).info.channels) == (SPIKES, 20)
    np.testing.assert_array_equal(signal_of(opened(path), "position")[1], POSITION)
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        np.testing.assert_array_equal(file.units["spike_times"][3], T_NS[CHANNEL == 3] / 1e9)
        assert (file.subject.subject_id, file.subject.age) == ("J", "P9Y")


class _Long:
    """Many spans, with behaviour that starts late, a rare target, an event and a gap."""

    name, info = "long", RecordingInfo(channels=2)

    def blocks(self):
        random = np.random.default_rng(1)
        for second in (*range(30), *range(55, 90)):
            t_ns = np.sort(random.integers(0, 10**9, 40)) + second * 10**9
            behavior = [Samples("event/go", t_ns[:1], np.ones((1, 1)))]
            if second > 20:
                behavior.append(Samples("position", t_ns, random.normal(size=(40, 2))))
            if second % 28 == 0:
                behavior.append(Samples("target", t_ns[:1], random.normal(size=(1, 2))))
                behavior.append(Samples("break", t_ns[5:6], np.ones((1, 1))))
            crossings = Crossings.of(t_ns, random.integers(0, 2, 40))
            yield Block(second * 10**9, (second + 1) * 10**9, crossings, behavior)


def test_streaming_gives_the_arrays_that_fitting_sees(tmp_path):
    export_recording(_Long(), tmp_path / "a.npz", bin_ms=15)
    whole, arrays = bin_recording(_Long(), 15_000_000), dict(np.load(tmp_path / "a.npz"))
    assert set(arrays) == {"counts", "bin_s", "valid", "segment", "position", "target"}
    for name, expected in {"counts": whole.counts, "valid": whole.valid, **whole.signals}.items():
        np.testing.assert_array_equal(arrays[name], expected)
    starts = (np.diff(whole.segment) > 0) | np.diff(whole.valid)
    np.testing.assert_array_equal(np.diff(arrays["segment"]), starts)


@pytest.mark.filterwarnings("ignore")
def test_a_daemons_session_keeps_its_output_and_its_model(tmp_path, daemon):
    running = daemon(simulator_config(tmp_path), "--seconds", "2")
    running.wait()
    session, model = opened(running.session), load_model(tmp_path / "first.model")
    export_recording(session, tmp_path / "a.nwb")
    assert_sound(tmp_path / "a.nwb")
    assert spikes_of(opened(tmp_path / "a.nwb")) == spikes_of(session)
    run("replay", running.session, "-o", tmp_path / "replayed.npz")
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb") as io, np.load(tmp_path / "replayed.npz") as replayed:
        decoder = io.read().processing["decoder"]
        assert replayed["velocity"].any()
        np.testing.assert_array_equal(decoder["decoded_velocity"].data[:], replayed["velocity"])
        assert list(decoder["models"]["model_id"][:]) == [model.id]
        assert json.loads(decoder["models"]["metadata"][0])["training"] == model.meta.training
        assert model.id in decoder["changes"]["settings"][0]


@pytest.mark.parametrize("options", [{"sex": "male"}, {"age": "9 years"}, {"id": "a/b"}])
def test_a_subject_that_nwb_would_reject_is_refused(options):
    with pytest.raises(InputError, match="--"):
        SubjectInfo(**options)


@pytest.mark.filterwarnings("ignore")
def test_an_nwb_states_the_sources_clock_its_rates_and_its_electrodes(tmp_path):
    ticks, ramp = T_NS * 3 // 100_000 + CHANNEL % 3, np.arange(12_000).reshape(-1, 2)
    (tmp_path / "a.nev").write_bytes(nev_bytes(ticks, CHANNEL + 1))
    (tmp_path / "a.ns2").write_bytes(nsx_bytes([(0, ramp)], ["x", "y"]))
    (tmp_path / "m1.cmp").write_text("a map\n0 0 A 2 low\n0 1 A 3 high\n")
    recording = opened(tmp_path / "a.nev", map=tmp_path / "m1.cmp")
    export_recording(recording, path := tmp_path / "a.nwb")
    assert_sound(path)
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        position = file.processing["behavior"]["position"]
        assert (position.timestamps, position.rate, position.starting_time) == (None, 1000, 0)
        assert file.units.resolution == 1 / 30_000
        assert file.electrodes["map_label"][:4].tolist() == ["", "low", "high", ""]
        assert file.units["electrodes"][2]["map_row"].tolist() == [1]
    assert spikes_of(opened(path)) == spikes_of(recording)


@settings(max_examples=20)
@given(spoilt({"id": "a", "packed": bytes(64)}))
@example("x")
def test_an_export_keeps_a_change_whatever_its_adjustment(adjustment):
    block = Block(0, MS, Crossings.of(), changes=[{"seq": 0, "adjustment": adjustment}])
    recording = SimpleNamespace(name="a", info=RecordingInfo(channels=1), blocks=lambda: [block])
    ((_, change),) = ExportColumns(recording, no_progress).changes
    assert change["seq"] == 0 and "packed" not in str(change)
