"""Fitted models, and decoding with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.decoders.pipeline import model as stored
from spikeloop.decoders.pipeline.instance import ChannelSettings
from spikeloop.decoders.pipeline.kernels import is_finite
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.decoders.pipeline.program import P_MOVE, STATE
from spikeloop.lab.analysis.describe import describe_model
from spikeloop.lab.formats.binning import bin_for_model
from spikeloop.protocol.messages import BLANKED
from .arguments import AnyPath, checked, counts_array, path_of, power_array
from .recordings import Recording


@dataclass(frozen=True)
class Decoded:
    """`position` is bins × dims in the model's units, and `velocity` in those per second.

    `fault` says that the decoder's output went non-finite; the velocity is zero from there on.
    `held` is True for each bin whose input was implausible, so that the velocity is zero.
    From a model with a click, `p_click` is its probability in each bin, `clicked` is True where
    one is made, and `idle` where the cursor is held for a subject at rest.

    `latents` is an `ndf`'s filtered state, bins × states, and NaN in a bin that is missing or held.
    From other decoders it is None. A model of `values` gives those as the velocity, and a position
    of zero.

    >>> decoded = model.decode(counts)
    >>> decoded.position.shape, decoded.velocity.shape, decoded.fault
    ((1500, 2), (1500, 2), False)
    """

    position: NDArray[np.floating[Any]]
    velocity: NDArray[np.floating[Any]]
    fault: bool
    held: NDArray[np.bool_]
    p_click: NDArray[np.floating[Any]]
    clicked: NDArray[np.bool_]
    idle: NDArray[np.bool_]
    latents: NDArray[np.floating[Any]] | None


@dataclass(frozen=True)
class Command:
    """One bin's output, as in `Decoded` but with one value for each dimension or latent state.

    `state` and `p_move` are a cycling decoder's state and its probability of moving; else zero.

    >>> command = model.stepper().step(counts[0])
    >>> command.position.shape, command.velocity.shape, command.state, command.fault
    ((2,), (2,), 0, False)
    """

    position: NDArray[np.floating[Any]]
    velocity: NDArray[np.floating[Any]]
    fault: bool
    state: int
    p_move: float
    held: bool
    p_click: float
    clicked: bool
    idle: bool
    latents: NDArray[np.floating[Any]] | None


class Stepper:
    """Decodes one bin at a time, with a state of its own. Get one from `Model.stepper`.

    >>> stepper = model.stepper()
    >>> stepped = [stepper.step(row).velocity for row in counts[:100]]
    >>> bool((stepped == model.decode(counts[:100]).velocity).all())
    True
    """

    def __init__(self, model: stored.Model, guard: bool) -> None:
        self._model = model.offline
        self._channels = ChannelSettings(guard=bool(guard))
        self.reset()

    def step(self, counts: Any = None, power: Any = None) -> Command:
        """Take the next bin's crossings, one number for each channel. NaN holds the cursor.

        A model of other `features` takes `power` too, or only that.

        >>> model.stepper().step([0] * model.channels).velocity.shape
        (2,)
        """
        decoded = self._decode(counts, power, ("channels",))
        out = self._decoding.decoded
        return Command(
            decoded.position[0],
            decoded.velocity[0],
            decoded.fault,
            0 if decoded.fault else int(out[STATE]),
            0.0 if decoded.fault else float(out[P_MOVE]),
            bool(decoded.held[0]),
            float(decoded.p_click[0]),
            bool(decoded.clicked[0]),
            bool(decoded.idle[0]),
            None if decoded.latents is None else decoded.latents[0],
        )

    def reset(self) -> None:
        """Forget all bins and any fault, and put the cursor back at the centre.

        >>> stepper = model.stepper()
        >>> first = stepper.step(counts[0])
        >>> stepper.reset()
        >>> bool((stepper.step(counts[0]).velocity == first.velocity).all())
        True
        """
        self._decoding = OfflineDecoder.of(self._model, channels=self._channels)

    def _decode(self, counts: Any, power: Any, axes: tuple[str, ...]) -> Decoded:
        model = self._model
        channels = self._model.meta.electrodes
        valid = None
        if model.takes_power and (power is None or (model.counted and counts is None)):
            needed = "counts and power" if model.counted else "power"
            raise InputError(f"the model was fitted on {needed}; pass that, as in power=…")
        if model.counted:
            counts = np.atleast_2d(counts_array(counts, axes, channels))
            valid = ~np.isnan(counts).any(axis=1) if counts.dtype.kind == "f" else None
        if model.takes_power:
            power = np.atleast_2d(power_array(power, axes, channels))
            if model.counted and len(counts) != len(power):
                raise InputError("counts and power differ in shape; give both the same bins")
            valid = ~np.isnan(power).all(axis=1) & (True if valid is None else valid)
            counts = model.inputs(counts.astype(np.float32) if model.counted else power, power)
        return self._steps(counts, valid)

    def _steps(self, counts: NDArray[Any], valid: Any, fresh: Any = None) -> Decoded:
        output = self._decoding.steps(counts, valid, fresh)
        return Decoded(
            output.position,
            output.velocity,
            fault=not is_finite(self._decoding.decoded),
            held=output.verdicts > BLANKED,
            p_click=output.buttons["p_click"],
            clicked=output.buttons["clicked"],
            idle=output.buttons["idle"],
            latents=output.latents if output.latents.shape[1] else None,
        )


class Model:
    """A fitted decoder. Get one from `fit` or `load_model`.

    It takes `channels` counts for each bin of `bin_s` seconds, and moves in `dims` dimensions of
    `units`. `id` is what the daemon's status calls it. Its `features` are "crossings", "power" or
    "both". `dim_names` names the dimensions, and `click` says whether it has a click decoder.
    `values` says that it decodes those and no cursor. With only latent states, `dims` is 0.

    >>> model.decoder, model.channels, model.bin_s, model.dims, model.units
    ('kalman', 32, 0.02, 2, 'cm')
    """

    def __init__(self, model: stored.Model) -> None:
        self._model = model
        meta = model.meta
        self.id = model.id
        self.decoder = meta.decoder
        self.bin_s = model.bin_s
        self.channels = meta.electrodes
        self.dims = meta.dims
        self.units = meta.units
        self.features = meta.features
        self.dim_names = model.dim_names
        self.click = meta.click is not None
        self.values = meta.values

    def __repr__(self) -> str:
        shape = f"{self.channels} channels, {self.bin_s * 1000:g} ms bins"
        return f"<Model {self.id}: {self.decoder}, {shape}>"

    def decode(self, counts: Any = None, *, power: Any = None, guard: bool = True) -> Decoded:
        """Decode a `Recording` or an array from a fresh state, with the daemon's own code.

        The array is bins × channels of crossings, in the model's bins. A bin with NaN is missing,
        and holds the cursor. Without `guard`, implausible input reaches the decoder. A model of
        other `features` takes `power` of the same shape too, or only that. At each break in a
        `Recording`, as between trials, the decoder and the cursor start again.

        >>> model.decode(api.read("day1.mcap")).velocity.shape
        (1500, 2)
        """
        if not isinstance(counts, Recording):
            return self.stepper(guard=guard)._decode(counts, power, ("bins", "channels"))
        data = bin_for_model(self._model, counts._source)
        return self.stepper(guard=guard)._steps(data.counts, data.valid, data.after_breaks())

    def stepper(self, *, guard: bool = True) -> Stepper:
        """For a loop of your own.

        >>> model.stepper().step(counts[0]).position.shape
        (2,)
        """
        return Stepper(self._model, guard)

    def for_steering(self) -> "Model":
        """Get the decoder that steers in the daemon, as a model of its own.

        `decode`, `stepper` and `evaluate` otherwise use the one that follows the hand.

        >>> model.for_steering().describe()["options"]["lead_ms"]
        80.0
        """
        return Model(self._model.steering)

    def describe(self) -> dict[str, Any]:
        """What `spikeloop info` prints: the options, the training data and so on.

        >>> model.describe()["options"]["lead_ms"]
        0.0
        """
        return describe_model(self._model)

    @checked
    def save(self, path: AnyPath, overwrite: bool = False) -> None:
        """Write the file that the daemon and the commands load.

        >>> model.save("copy.model")
        >>> api.load_model("copy.model").id == model.id
        True
        """
        self._model.save(path_of(path), overwrite)


def load_model(path: AnyPath) -> Model:
    """Open a file from `Model.save` or `spikeloop fit`.

    >>> api.load_model("day1.model").decoder
    'kalman'
    """
    return Model(stored.load_model(path_of(path)))
