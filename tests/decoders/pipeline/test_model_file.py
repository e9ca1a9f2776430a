"""Version 2 model files, written and spoilt with zipfile, json and NumPy alone."""

import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spikeloop.core.errors import InputError
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.lab.analysis.describe import describe_model
from support.spoiling import ODD, ODD_FLOATS, or_refused, replaced, spoilt
from support.version_two import ADDED_ARRAYS, ADDED_META, ARRAYS, META, adjustment_of, model_bytes


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(1, 3), st.floats(0.5, 1), st.floats(0.1, 100))
def test_what_version_2_adds_is_read_back_exactly(seed, factors, threshold, gain):
    rng, adjustment = np.random.default_rng(seed), adjustment_of(seed, factors)
    drawn = {name: rng.normal(size=ARRAYS[name].shape) for name in ("click_weights", "power_mean")}
    meta = META | {"gain": gain, "click": {"threshold": threshold, "later": 1}, "later": 1}
    model = read_model(model_bytes(meta, ARRAYS | drawn | adjustment), "a.model")
    assert (model.meta.gain, model.meta.click.threshold) == (gain, threshold)
    assert (model.meta.electrodes, model.dim_names) == (2, ["x", "grip"])
    assert model.thresholds[0].levels_uv.tolist() == [-50, -60]
    np.testing.assert_equal(dict(model.arrays), ARRAYS | drawn | adjustment)
    packed = b"".join(array.astype("<f4").tobytes() for array in adjustment.values())
    for found in (model.adjustment, Adjustment.unpacked(packed, 4, 2)):
        np.testing.assert_equal(dict(found.arrays()), adjustment)


def check_refused_or_finite(meta=META, arrays=ARRAYS):
    with or_refused(), np.errstate(all="ignore"):
        model = read_model(model_bytes(meta, arrays), "a.model")
        json.dumps(describe_model(model))
        counts = np.random.default_rng(0).poisson(1, (12, model.meta.electrodes))
        inputs, decoding = model.inputs(counts, counts + np.float32(20)), OfflineDecoder.of(model)
        output = decoding.steps(inputs, fresh=np.arange(12) == 6)
        assert np.isfinite(output.kinematics()).all()
        assert np.isfinite(output.buttons["p_click"]).all()


@settings(max_examples=100)
@given(
    st.sampled_from(sorted(ADDED_ARRAYS)),
    st.sampled_from(["gone", "shorter", "nested", "number", "all", "all", 0, 0, -1, -1]),
    st.sampled_from([*ODD_FLOATS, 4.0, 3e38]),
)
def test_a_spoilt_array_is_refused_or_gives_finite_commands(name, where, value):
    arrays = dict(ARRAYS)
    array = arrays.pop(name).copy()
    if isinstance(where, int):
        array.flat[where] = value
    changed = {
        "shorter": array[1:],
        "nested": array[None],
        "number": value,
        "all": np.full_like(array, value),
    }
    if where != "gone":
        arrays[name] = changed.get(where, array)
    check_refused_or_finite(arrays=arrays)


@settings(max_examples=100)
@given(spoilt(ADDED_META, [value for value in ODD if not isinstance(value, bytes)]))
@example(replaced(ADDED_META, ("thresholds", 0, "first_channel"), 1e30))
def test_a_spoilt_key_is_refused_or_gives_finite_commands(added):
    plain = {name: value for name, value in META.items() if name not in ADDED_META}
    check_refused_or_finite(meta=plain | added if isinstance(added, dict) else added)


def test_levels_too_large_to_sum_are_refused():
    with pytest.raises(InputError, match="thresholds are damaged"):
        read_model(model_bytes(META, ARRAYS | {"thresholds0_levels_uv": np.full(2, -3e38)}), "a")
