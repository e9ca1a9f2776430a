"""A fitted decoder: its metadata and arrays, and what is derived from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError, describe
from spikeloop.core.files import atomic_write
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.names import CONTROL, CROSSINGS, Features, Purpose, names_for
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.thresholds import ARRAYS, AllThresholds, Thresholds
from ..base import Arrays, Decoder
from ..click import ClickMeta
from ..click.step import click_params
from ..data import counted_among
from ..fingerprints import fingerprints_among
from ..registry import NETWORK, find_decoder
from .adjustment import Adjustment
from .features import check_features, check_statistics, feature_params, scaled_inputs
from .model_file import (
    MODEL_VERSION,
    ModelMeta,
    id_of,
    pack_model,
    read_file,
    refusing_damage,
    unpack_model,
)
from .output import Motion
from .program import P_CLICK, Program

_OFFLINE = "offline."  # the prefix of the offline decoder's arrays


@dataclass(frozen=True)
class Model:
    meta: ModelMeta
    arrays: Arrays  # the decoder's own, those of `channel_statistics`, and any other stage's

    @property
    def bin_s(self) -> float:
        return self.meta.bin_ns / SECOND

    @property
    def decoder(self) -> Decoder:
        return find_decoder(self.meta.decoder)

    @property
    def motion(self) -> Motion:
        meta = self.meta
        usual = meta.bin_ns, meta.dims, meta.blend, meta.peak_speed, meta.gain, meta.smooth_ms
        shaping = meta.exponent, self.decoder.gated, meta.values
        return Motion(*usual, meta.peak_speeds, meta.click, *shaping)

    @property
    def follows_baseline(self) -> bool:
        """Whether its input may be tracked and adapted. That would erase a value which is held."""
        return self.decoder.follows_baseline and self.meta.knows_channels and not self.meta.values

    @property
    def refits(self) -> bool:
        """Whether adaptation may learn its tuning. It could not refit a network's own position."""
        return self.follows_baseline and not (self.meta.decoder == NETWORK and self.meta.blend < 1)

    @property
    def click_decoder(self) -> ClickMeta | None:
        """The settings of its click, unless that is one of a network's outputs."""
        return None if P_CLICK in self.arrays.get("output_places", ()) else self.meta.click

    @property
    def dim_names(self) -> list[str]:
        return names_for(self.meta.dims, self.meta.dim_names)

    @property
    def restart(self) -> tuple[tuple[float, ...], float]:
        """Where the cursor begins after a break, and the decoded position's first weight."""
        meta = self.meta
        start = meta.trial_start if len(meta.trial_start) == meta.dims else meta.center
        return tuple(start), meta.catching_up if meta.blend < 1 else 0.0

    def click_params(self) -> Floats | None:
        """Pack the parameters for one run of `update_belief`. ValueError or KeyError if invalid."""
        if not self.meta.click:
            return None
        return click_params(self.arrays, self.meta.channels, bool(self.click_decoder))

    def with_click(self, click: ClickMeta, arrays: Arrays) -> "Model":
        """Add the click decoder whose settings and arrays `ClickFit.fit` gave."""
        return Model(self.meta, {**self.arrays, **arrays}).with_meta(click=click)

    def with_meta(self, **fields: Any) -> "Model":
        return Model(self.meta.model_copy(update={"version": MODEL_VERSION, **fields}), self.arrays)

    def with_offline(self, offline: "Model") -> "Model":
        """Add a second decoder, for use where nobody steers."""
        arrays = {_OFFLINE + name: array for name, array in offline.arrays.items()}
        return Model(self.meta, {**self.arrays, **arrays}).with_meta(offline=offline.meta)

    @cached_property
    def offline(self) -> "Model":
        """The decoder for recordings, where nobody steers. Some models have only the one."""
        if self.meta.offline is None:
            return self
        own = {
            name.removeprefix(_OFFLINE): array
            for name, array in self.arrays.items()
            if name.startswith(_OFFLINE)
        }
        own.update(fingerprints_among(self.arrays))
        return _checked(Model(self.meta.offline, own), "that")

    @property
    def steering(self) -> "Model":
        """The model without its offline decoder, so even recordings get the one that steers."""
        if self.meta.offline is None:
            return self
        own = {name: array for name, array in self.arrays.items() if not name.startswith(_OFFLINE)}
        return Model(self.meta, own).with_meta(offline=None)

    def for_purpose(self, purpose: Purpose) -> "Model":
        return self.steering if purpose == CONTROL else self.offline

    @cached_property
    def adjustment(self) -> Adjustment | None:
        """The adjustment that adaptation had reached when the model was saved, if any."""
        return Adjustment.among(self.arrays)

    def adapted(self, arrays: Arrays) -> "Model":
        """Add the arrays of an adjustment and of adaptation's state.

        An offline decoder is left out, since it has learned none of that.
        """
        steering = self.steering
        return Model(steering.meta, {**steering.arrays, **arrays}).with_meta()

    def with_adjusted_statistics(self, adjustment: Adjustment | None) -> "Model":
        """Swap in the channel statistics that an adjustment expects. Only for judging the input."""
        today = adjustment.adjusted_statistics(self.arrays) if adjustment else None
        return Model(self.meta, {**self.arrays, **today}) if today else self

    def tuned(self, gain: float, smooth_ms: float, exponent: float = 1.0) -> "Model":
        changed = self.with_meta(
            gain=gain, smooth_ms=smooth_ms, exponent=exponent, predicted_per_minute=None
        ).meta
        return Model(ModelMeta.model_validate(changed.model_dump()), self.arrays)

    @cached_property
    def file(self) -> bytes:
        return pack_model(self.meta, self.arrays)

    @cached_property
    def id(self) -> str:
        return id_of(self.file)

    def program(self) -> Program:
        return self.build(self.arrays)

    def build(self, arrays: Arrays) -> Program:
        """Build the decoder's program. KeyError or ValueError if the arrays do not suit it."""
        self.decoder.check_dims(self.meta.decoder, self.meta.dims)
        try:
            program = self.decoder.build(arrays, self.meta.channels, self.meta.dims)
        except (InputError, KeyError, ValueError):
            raise
        except (Exception, SystemExit) as error:
            raise ValueError(f"`build` failed with {describe(error)}") from error
        if not isinstance(program, Program):
            raise ValueError("`build` gave no Program")
        return program

    def save(self, path: Path, overwrite: bool = False) -> None:
        with atomic_write(path, overwrite) as stream:
            stream.write(self.file)

    def check_output(self) -> None:
        """Refuse a model that has nothing to send, and nothing to score."""
        if not self.meta.dims:
            raise InputError(
                "the model was fitted with no behaviour, so it gives only latent states; fit one "
                "on a recording with movement, which can start from this one by --init"
            )

    def check_cursor(self) -> None:
        """Refuse a model that moves nothing which a subject could steer."""
        self.check_output()
        if self.meta.values:
            raise InputError(
                "the model decodes values, and moves no cursor; give one that was made without "
                "--values"
            )

    def check_source(self, channels: int, features: Features, source: str) -> None:
        if channels != self.meta.electrodes:
            raise InputError(
                f"the model was fitted on {self.meta.electrodes} channels but {source} has "
                f"{channels}; fit a model on a recording of the same channels"
            )
        check_features(self.meta.features, features, source)

    def check_recording(self, recording: Recording) -> None:
        self.check_source(recording.info.channels, recording.info.features, recording.name)

    def check_like(self, inputs: int, features: Features, name: object) -> None:
        """Check that a fit on such inputs can start from this model."""
        if features != self.meta.features:
            raise InputError(f"{name} has other features; add --features {self.meta.features}")
        self.check_source(counted_among(inputs, features) or inputs, features, "the recording")

    @property
    def takes_power(self) -> bool:
        return self.meta.features != CROSSINGS

    @property
    def counted(self) -> int:
        """How many of its inputs, from the first, are crossings."""
        return counted_among(self.meta.channels, self.meta.features)

    @cached_property
    def feature_params(self) -> Floats | None:
        """The packed parameters of `gather_inputs`, or None if the model takes only crossings."""
        if not self.takes_power:
            return None
        return feature_params(self.meta.features, self.arrays, self.meta.electrodes)

    def inputs(self, counts: NDArray[Any], power: Floats) -> NDArray[Any]:
        """Make the step's input, bins × channels, from counts and power of bins × electrodes.

        `counts` is per bin, and `power` in its recorded units. Unused power may be empty.
        """
        params = self.feature_params
        if params is None:
            return counts
        return scaled_inputs(params, self.meta.channels, counts, power)

    def inputs_of(self, electrodes: Sequence[int]) -> tuple[int, ...]:
        """The indices of the inputs that come from these electrodes."""
        firsts = range(0, self.meta.channels, self.meta.electrodes)
        return tuple(first + electrode for first in firsts for electrode in electrodes)

    def electrodes_of(self, inputs: Ints) -> list[int]:
        """The electrodes behind these indices of its inputs, ascending and each only once."""
        return sorted(set((inputs % self.meta.electrodes).tolist()))

    @cached_property
    def thresholds(self) -> AllThresholds:
        """The thresholds with which the training data was made, if it came from raw voltage."""
        return tuple(
            Thresholds.of(header, [self.arrays[f"thresholds{i}_{name}"] for name in ARRAYS])
            for i, header in enumerate(self.meta.thresholds)
        )

    def with_thresholds(self, thresholds: AllThresholds) -> "Model":
        arrays = {
            f"thresholds{i}_{name}": array.astype(np.float64)
            for i, each in enumerate(thresholds)
            for name, array in each.arrays().items()
        }
        headers = [each.header() for each in thresholds]
        return Model(self.meta, {**self.arrays, **arrays}).with_meta(thresholds=headers)


def load_model(path: Path) -> Model:
    return read_model(read_file(path), str(path))


def read_model(file: bytes, name: str) -> Model:
    """Parse a model's file, and check that it is finite and of the shapes its step expects."""
    model = Model(*unpack_model(file, name))
    # Packed again, it would gain any field added since, and with that another id.
    vars(model)["file"] = file
    return _checked(model, name)


def _checked(model: Model, name: str) -> Model:
    with refusing_damage(name):
        check_statistics(model.arrays, model.meta.channels)
        if model.adjustment:
            model.adjustment.check(model.meta.channels, model.meta.dims)
        _ = model.program(), model.feature_params, model.thresholds, model.click_params()
    return model
