"""Decoding away from the daemon, with the very stages and step that it runs, and smoke tests."""

import math
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError, describe
from spikeloop.core.limits import MAX_DIMS, check_mask
from spikeloop.core.native import Floats, Ints, Records
from spikeloop.protocol.messages import FAULT, IDLE, STALE
from ..data import Binned, float_chunks
from .adjustment import Adjustment
from .features import as_inputs
from .guard import LOST, NOISY
from .instance import ChannelSettings, DecoderInstance, refit
from .kernels import SLOT, decode_bin, is_click, is_finite, p_click_to_send, reset_decoder, run_step
from .model import Model, read_model
from .output import Motion, OutputSettings, make_stage
from .program import MAGNITUDE, OUT_SIZE, POSITIONS, VELOCITIES

_DEFAULT_OUTPUT = OutputSettings()
_DEFAULT_CHANNELS = ChannelSettings()
_FRESH = 1 << 16  # a flag beside the protocol's: the first bin after a break
UNGUARDED = ChannelSettings(guard=False)
BUTTON = np.dtype([("p_click", "f8"), ("clicked", "?"), ("idle", "?")], align=True)

_BINS = 1000  # that a smoke test decodes
_RUNAWAY_RATIO = 50  # a smoke test fails at this many times the peak speed in training
_REFUSED = 2  # the exit code of a smoke test's process that refuses the model


class DecoderOutput(NamedTuple):
    position: Floats  # bins × dims, in units
    velocity: Floats  # bins × dims, in units per second
    verdicts: Ints  # the guard's, for each bin
    buttons: Records  # the click decoder's answer in each bin, as a BUTTON
    magnitude: Floats  # a gated decoder's in each bin, in full pushes; otherwise 0
    latents: Floats  # bins × states, if the decoder has any; NaN where it took no step

    @staticmethod
    def join(parts: Sequence["DecoderOutput"]) -> "DecoderOutput":
        if len(parts) == 1:
            return parts[0]
        return DecoderOutput(*map(np.concatenate, zip(*parts, strict=True)))

    def kinematics(self) -> Floats:
        """Position then velocity, bins × 2·dims."""
        return np.hstack([self.position, self.velocity])


class OfflineDecoder:
    """Moves a cursor by arrays of bins, as the daemon would. With no `instance`, only assists."""

    def __init__(
        self,
        motion: Motion,
        instance: DecoderInstance | None,
        start: Sequence[float],
        output: OutputSettings,
        channels: ChannelSettings = _DEFAULT_CHANNELS,
    ) -> None:
        self._instance = instance
        self.dims = motion.dims
        self._slot = np.zeros(1, SLOT)
        self._slot["stage"] = make_stage(motion, output, start if output.assist else None)
        self._channels = instance.model.meta.channels if instance else 0
        self.decoded = np.zeros(OUT_SIZE)  # the step's last output
        self._latents = instance.latents if instance else np.zeros(0)
        self._cursor = np.zeros((4, MAX_DIMS))  # position, velocity, and the two of a restart
        self._cursor[0, : motion.dims] = start
        if instance:
            self._cursor[2, : motion.dims], self._cursor[3] = instance.model.restart
        self.mask_channels((), channels)

    @staticmethod
    def of(
        model: Model,
        output: OutputSettings = _DEFAULT_OUTPUT,
        channels: ChannelSettings = _DEFAULT_CHANNELS,
    ) -> "OfflineDecoder":
        instance = DecoderInstance(model)
        return OfflineDecoder(model.motion, instance, model.meta.center, output, channels)

    def mask_channels(self, masked: Sequence[int], channels: ChannelSettings) -> None:
        """Mask these electrodes, and set up the input stage."""
        check_mask(masked, self._instance.model.meta.electrodes if self._instance else 0)
        self._inputs = tuple(sorted(set(masked))), channels
        self.adjust(None)

    def adjust(self, adjustment: Adjustment | None) -> None:
        if self._instance:
            self._instance.write(self._slot[0], *self._inputs, adjustment)

    def hold(self, held: bool) -> None:
        self._slot["stage"]["held"] = held

    def masked_counts(self, counts: NDArray[Any]) -> NDArray[Any]:
        """`counts`, bins × inputs, with the hidden channels silent."""
        hidden = self._instance.model.inputs_of(self._inputs[0]) if self._instance else ()
        return counts * ~np.isin(np.arange(self._channels), hidden) if hidden else counts

    def failed_inputs(self) -> list[int]:
        """List the inputs that the guard now finds noisy or lost."""
        if not self._instance:
            return []
        return np.flatnonzero(self._instance.channels_with(NOISY, LOST)).tolist()

    def aim(self, target: Sequence[float]) -> None:
        """Set the target of assist: a value for each dimension, in units. NaN is no target."""
        stage = self._slot["stage"]
        shown = not math.isnan(sum(target))
        stage["has_target"] = shown
        stage["target"][0, : self.dims] = target if shown else 0.0

    def steps(
        self,
        counts: NDArray[Any],
        valid: NDArray[np.bool_] | None = None,
        fresh: NDArray[np.bool_] | None = None,
    ) -> DecoderOutput:
        """Decode `counts`, bins × inputs. Where not `valid`, the cursor is held.

        In a `fresh` bin, the first after a break, the decoder and the cursor start again.
        Counts are per bin, and `valid` and `fresh` have a value for each bin.
        """
        if self._instance and counts.shape[1:] != (self._channels,):  # the step checks no bounds
            raise ValueError(f"counts of shape {counts.shape} for {self._channels} channels")
        flags = np.zeros(len(counts), np.int64) if valid is None else STALE * ~valid
        if fresh is not None:
            flags |= _FRESH * fresh
        track = np.zeros((len(counts), 2, self.dims))
        scratch = np.zeros(self._channels)
        buttons = np.zeros(len(counts), BUTTON)
        magnitude = np.zeros(len(counts))
        latents = np.empty((len(counts), len(self._latents)))
        ready = counts.dtype == np.float64 and counts.flags.carray
        for rows, chunk in [(slice(None), counts)] if ready else float_chunks(counts):
            state = self.decoded, self._cursor, self._latents
            arguments = self._slot, flags[rows], chunk, scratch, *state
            _decode_rows(*arguments, track[rows], buttons[rows], magnitude[rows], latents[rows])
        verdicts = flags  # which the kernel has overwritten
        return DecoderOutput(track[:, 0], track[:, 1], verdicts, buttons, magnitude, latents)


def decode(
    model: Model,
    data: Binned,
    settings: OutputSettings = _DEFAULT_OUTPUT,
    channels: ChannelSettings = _DEFAULT_CHANNELS,
) -> DecoderOutput:
    """Decode every bin of `data`, in a new run that starts again after each break."""
    data = as_inputs(data, model.meta.features, model.arrays)
    decoder = OfflineDecoder.of(model, settings, channels)
    return decoder.steps(data.counts, data.valid, data.after_breaks())


@kernel
def _decode_rows(
    slot: Records,
    flags: NDArray[np.int64],
    counts: Floats,
    scratch: Floats,
    decoded: Floats,
    cursor: Floats,
    latent_state: Floats,
    track: Floats,
    buttons: Records,
    magnitude: Floats,
    latents: Floats,
) -> None:
    pos = cursor[0]
    vel = cursor[1]
    for row in range(len(counts)):
        if flags[row] & _FRESH:
            reset_decoder(slot[0], decoded)
            flags[row] = flags[row] & ~_FRESH
            slot[0].stage.catching_up = cursor[3, 0]
            for d in range(MAX_DIMS):
                pos[d] = cursor[2, d]
                vel[d] = 0.0
        result = decode_bin(slot[0], flags[row], counts[row], scratch, pos, decoded, pos, vel)
        flags[row] = result[1]  # the guard's verdict
        button = buttons[row]
        button.p_click = p_click_to_send(decoded, result[0])
        button.clicked = is_click(slot[0], decoded)
        button.idle = result[0] & IDLE != 0
        magnitude[row] = decoded[MAGNITUDE]
        stepped = not result[0] & (STALE | FAULT)
        for k in range(len(latent_state)):
            latents[row, k] = latent_state[k] if stepped else math.nan
        for d in range(track.shape[2]):
            track[row, 0, d] = pos[d]
            track[row, 1, d] = vel[d]


def smoke_test(model: Model) -> None:
    """Refuse a model that runs away on ordinary input, or blends in a position it never gives."""
    model.check_output()
    meta = model.meta
    program = model.program()
    out = np.zeros(OUT_SIZE)
    rates = np.clip(model.arrays["mean_counts"], 0, 1e4)
    cursor = np.zeros(MAX_DIMS)
    cursor[: meta.dims] = meta.center
    rng = np.random.default_rng(0)
    for _ in range(_BINS):
        run_step(program.addresses, rng.poisson(rates).astype(np.float64), cursor, out)
        speed = np.abs(out[VELOCITIES]).max()
        if not is_finite(out) or speed > _RUNAWAY_RATIO * meta.peak_speed:
            raise InputError("the model's output runs away on ordinary input; fit it again")
    if meta.blend < 1 and not out[POSITIONS].any():
        raise InputError(
            f"the step of {meta.decoder} gives no position to blend in; fix `blend` at 1"
        )


def check_plugin_model(model: Model) -> None:
    """Run `smoke_test` on a plugin's new model, and name its author's mistakes."""
    name = model.meta.decoder
    try:
        model.program()
    except KeyError as error:
        raise InputError(
            f"the `build` of {name} wants an array {error}, but the model has "
            f"{', '.join(model.arrays)}; make its `fit` and `build` agree"
        ) from None
    except ValueError as error:
        raise InputError(
            f"{name} cannot build what it fitted ({error}); make its `fit` and `build` agree"
        ) from None
    try:
        refit(model, np.zeros(1, np.int64))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the `without` of {name} failed ({describe(error)}); make it return None, or arrays "
            "that `build` takes with the same memory"
        ) from None
    # A step checks no bounds, so it gets a process that it may crash.
    command = [sys.executable, "-m", __name__]
    process = subprocess.run(command, input=model.file, stdout=subprocess.PIPE, check=False)
    if process.returncode == _REFUSED:
        raise InputError(process.stdout.decode().splitlines()[-1])
    if process.returncode:
        ending = signal.strsignal(-process.returncode) if process.returncode < 0 else "see above"
        raise InputError(
            f"the step of {name} crashed ({ending}); check that it stays within the arrays that "
            "`build` gives it"
        )


if __name__ == "__main__":
    try:
        smoke_test(read_model(sys.stdin.buffer.read(), "the model"))
    except InputError as error:
        print(f"\n{error}")
        sys.exit(_REFUSED)
