"""A tiny model with all that version 2 adds, written from the format's description."""

import io
import json
import zipfile

import numpy as np


def adjustment_of(seed, factors=1):
    rng = np.random.default_rng(seed)
    shapes = {"mean": 4, "sources": 4, "weights": 4, "to_factors": (factors, 4)}
    shapes |= {"from_factors": (4, factors), "readout": (2, 4), "bias": 2, "mixing": 2}
    arrays = {name: rng.random(shape, np.float32) for name, shape in shapes.items()}
    arrays["sources"] = rng.permutation(4)
    return {f"adjustment_{name}": array.astype(float) for name, array in arrays.items()}


def _network():
    """One linear layer."""
    return {
        "layers": np.array([[4.0, 0, 4, 0]]),
        "layer0.weights": np.full((2, 4), 0.1),
        "layer0.bias": np.zeros(2),
        "first_window": np.zeros((1, 4)),
        "input_floor": np.full(4, -1e30),
        "input_gain": np.ones(4),
        "input_offset": np.zeros(4),
        "outputs": np.array([4.0, 5]),
        "output_gain": np.ones(2),
        "output_offset": np.zeros(2),
    }


ADDED_META = {
    **{"features": "both", "gain": 1.5, "smooth_ms": 20.0, "knows_channels": True},
    **{"dim_names": ["x", "grip"], "peak_speeds": [9.0, 9.0], "compared": [{"decoder": "a"}]},
    **{"trial_start": [1.0, 2.0], "catching_up": 0.5},
    "click": {"threshold": 0.9, "hold_ms": 0, "refractory_ms": 100, "idle": True},
    "thresholds": [{"first_channel": 0, "method": {"array_channels": [2], "threshold": -4.0}}],
}
META = {"version": 2, "decoder": "network", "channels": 4, "bin_ns": 20_000_000, "dims": 2}
META |= {"blend": 1.0, "center": [0.0, 0.0], "peak_speed": 9.0, **ADDED_META}
ADDED_ARRAYS = {
    "click_weights": np.zeros((3, 4)),
    "click_offsets": np.array([3.0, 0, 0]),
    "click_transitions": np.full((3, 3), 1 / 3),
    **{f"power_{name}": np.ones(2) for name in ("gain", "floor", "per_count")},
    "power_mean": np.full(2, 20.0),
    "thresholds0_levels_uv": np.array([-50.0, -60]),
    "thresholds0_used": np.ones(2),
    **adjustment_of(0),
}
ARRAYS = {
    **_network(),
    **ADDED_ARRAYS,
    "thresholds0_weights": np.zeros(0),
    "mean_counts": np.array([1.0, 1, 25, 25]),
    "peak_rate_hz": np.full(4, 2000.0),
    "longest_silence_s": np.ones(4),
    "peak_total": np.array([200.0]),
    "channel_factors": np.zeros((4, 16)),
    "channel_noise": np.ones(4),
}


def model_bytes(meta=META, arrays=ARRAYS):
    np.savez(buffer := io.BytesIO(), **arrays)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(meta))
    return buffer.getvalue()
