"""Making a model: fitting, tuning for a cursor, and importing a network."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field, SkipValidation

from spikeloop.core.errors import InputError, suggest, valid_text
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, bin_ns_from_ms
from spikeloop.core.progress import Progress, no_progress
from spikeloop.core.tables import spelt_as_in
from spikeloop.decoders.base import CONTROL
from spikeloop.decoders.click.settings import Clicking, ClickSettings
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.lab.analysis import fitting, tuning
from spikeloop.lab.analysis.evaluation import unseen_velocities
from spikeloop.lab.analysis.fit_spec import FitSpec, features_for
from spikeloop.lab.analysis.model_selection import AutoOptions
from spikeloop.lab.analysis.network_import import SCALING, Adoption, adopt
from spikeloop.lab.analysis.training_set import warn_if_short
from spikeloop.lab.formats.networks import NetworkHints, read_network
from spikeloop.protocol.names import AUTO, BOTH, CROSSINGS, Features
from .arguments import AnyPath, checked, options_as, path_of, real_array
from .models import Model
from .recordings import Recording, Recordings, sources_of

_Length = Annotated[float, Field(gt=0, le=1e12)]

_MAX_SCALING_BYTES = 1 << 20


@checked
def fit(
    decoder: str,
    recordings: SkipValidation[Recordings],
    options: Mapping[str, Any] | None = None,
    *,
    purpose: Literal["offline", "control"] = "offline",
    features: Any = None,
    click: Any = None,
    click_on_holds: bool = False,
    click_if_recorded: bool = False,
    dim_names: str | list[str] | None = None,
    split: float = 1.0,
    bin_ms: float | None = None,
    blocks: str | list[str] | None = None,
    checkpoint: AnyPath | None = None,
    progress: Progress = no_progress,
    **more_options: Any,
) -> Model:
    """Fit the named decoder to one or more recordings, or to the files at those paths.

    It uses the first `split` of each, or of its named `blocks`, in bins of `bin_ms`: by default
    the recording's own, or else the paper's. The decoder's options, which `spikeloop fit DECODER
    --help` lists, go as keywords or in `options`. A network's training can resume from the file
    `checkpoint`. `progress` is called with a stage's name, the work done and its total.

    The decoder "auto" cross-validates those that suit the recordings, or those named in `among`,
    over `folds` stretches. It fits the best, whose `describe()["compared"]` has the table.

    `features` is "crossings", "power" or "both": by default crossings, if the recording has any.

    `click=True` adds a click decoder, as docs/guides/click.md describes. A mapping in place of True
    also sets its `threshold`, `hold_ms` or `refractory_ms`. It needs a click signal, unless
    `click_on_holds` is set. `click_if_recorded` adds one only if there are enough clicks.
    `dim_names` names the dimensions, in place of any names that the recording has.

    A model gets two decoders: one that follows the hand, for recordings, and one that is
    tuned to steer. With `purpose="control"` it gets only the second, which is quicker, and "auto"
    ranks by predicted control. `describe()["held_out"]` has the scores on the end of the data.

    >>> model = api.fit("ndf", "day1.npz", split=0.8, states=6, iterations=5)
    >>> model.decoder, model.describe()["options"]["states"]
    ('ndf', 6)
    """
    decoder = spelt_as_in([*DECODERS, AUTO], decoder)
    if features not in (None, *get_args(Features)):
        raise InputError(
            f"there are no features {features!r}; {suggest(str(features), get_args(Features))}"
        )
    spec = FitSpec(
        decoder,
        _checked_options(decoder, {**(options or {}), **more_options}, purpose),
        purpose,
        features=features,
        bin_ms=bin_ms,
        split=split,
        blocks=[blocks] if isinstance(blocks, str) else blocks or [],
        dim_names=dim_names or (),
        click=_clicking(click),
        click_if_recorded=click_if_recorded,
        click_on_holds=click_on_holds,
        checkpoint=path_of(checkpoint) if checkpoint else None,
    )
    model = fitting.fit(spec, sources_of(recordings, spec.blocks), progress)
    warn_if_short(sum(day["bins"] for day in model.meta.training) * model.bin_s)
    return Model(model)


def _checked_options(decoder: str, given: dict[str, Any], purpose: str) -> dict[str, Any]:
    """Hold the options to their types, beside the defaults that they will meet."""
    options: Any
    if decoder == AUTO:
        options = options_as(AutoOptions, given)
    else:
        kind = find_decoder(decoder).options
        options = options_as(kind, kind.to_control(given) if purpose == CONTROL else given)
    return {name: getattr(options, name) for name in given}


def _clicking(click: Any) -> Clicking | None:
    if isinstance(click, Mapping):
        return Clicking(**options_as(ClickSettings, click).model_dump(exclude_unset=True))
    if click not in (None, True, False):
        raise InputError(
            "click is True, False or a mapping of settings, such as {'threshold': 0.9}"
        )
    return Clicking() if click else None


@dataclass(frozen=True)
class Tuned:
    """`model` has the `gain`, `smooth_ms` and `exponent` that were chosen, and those of any click.

    The two rates are what the simulated user reached with them and without. `held_out` is False if
    the errors came from data that the model was fitted on, which flatters it.

    >>> tuned = api.tune(model)
    >>> tuned.model.describe()["gain"] == tuned.gain, tuned.held_out
    (True, True)
    """

    model: Model
    gain: float
    smooth_ms: float
    exponent: float
    click_threshold: float | None
    click_hold_ms: float | None
    selections_per_minute: float
    untuned_per_minute: float
    held_out: bool


@checked
def tune(
    model: Model,
    recordings: SkipValidation[Recordings | None] = None,
    *,
    split: float = 0.0,
    reach: _Length | None = None,
    target_radius: _Length | None = None,
    dwell_ms: Annotated[float, Field(ge=0, le=5000)] | None = None,
) -> Tuned:
    """Choose the output settings with which a simulated user selects targets fastest.

    The user meets the model's own errors: those that it keeps from its fit, or those after
    `split` in the `recordings`, less its training data. The targets lie about `reach` apart, in the
    model's units, and the cursor must stay within `target_radius` of one for `dwell_ms`. With no
    dwell given, it is 500 ms, unless the model has a click to select with.

    >>> tuned = api.tune(model, "day1.mcap", split=0.8)
    >>> tuned.held_out, tuned.selections_per_minute >= tuned.untuned_per_minute
    (True, True)
    """
    fitted = model._model
    targets = tuning.Targets(reach, target_radius, dwell_ms)
    record = None
    if recordings is not None:
        record = unseen_velocities(fitted, sources_of(recordings), split)
    found = tuning.tune(fitted, targets, record)
    click = found.click
    return Tuned(
        Model(found.applied_to(fitted)),
        found.gain,
        found.smooth_ms,
        found.exponent,
        click.threshold if click else None,
        click.hold_ms if click else None,
        found.selections_per_minute,
        found.untuned_per_minute,
        found.held_out,
    )


@checked
def import_model(
    network: Any,
    *,
    bin_ms: float,
    recording: SkipValidation[Recording | AnyPath | None] = None,
    window: Annotated[int, Field(ge=1, le=10_000)] | None = None,
    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] | None = None,
    features: Features | None = None,
    scaling: Any = None,
    outputs: list[int] | None = None,
    layers: str | None = None,
    activation: str | None = None,
    peak_speed: Annotated[float, Field(gt=0, le=1e12)] | None = None,
    units: str = "",
    dim_names: str | list[str] | None = None,
    example: Any = None,
) -> Model:
    """A model of a trained network: a `torch.nn.Module`, or an ONNX or safetensors file.

    The network takes counts in bins of `bin_ms`, and gives a velocity in `units` per second. The
    model runs without PyTorch. From a `recording` it learns how the channels usually behave, which
    the guard and adaptation need. `window` is the number of bins that the network takes at once.

    `scaling` is what the lab does outside the network: a mapping, or an `.npz` file, with any of
    `input_mean`, `input_std`, `output_mean` and `output_std`. `outputs` picks the velocity from
    among more. `example` is what a module's `forward` takes, if that is more than the counts.
    docs/guides/networks.md has the rest.

    >>> import numpy as np
    >>> from safetensors.numpy import save_file
    >>> save_file({"readout.weight": np.ones((2, 32), np.float32)}, "net.safetensors")
    >>> api.import_model("net.safetensors", bin_ms=20, recording="day1.mcap").dims
    2
    """
    bin_ns = bin_ns_from_ms(bin_ms)
    is_file = isinstance(network, str) or hasattr(network, "__fspath__")
    shown, *others = [None] if recording is None else sources_of(recording)
    if others:
        raise InputError("one recording is enough to learn the channels; give the latest")
    if shown:
        if channels not in (None, shown.info.channels):
            raise InputError(f"{shown.name} has {shown.info.channels} channels; drop --channels")
        features = features_for([shown], features)
        channels = shown.info.channels
    elif features not in (None, CROSSINGS):
        raise InputError("a network of power needs to know its usual size; give a --recording")
    source = path_of(network) if is_file else network
    hints = NetworkHints(
        channels and channels * (1 + (features == BOTH)), window, layers, activation
    )
    told = Adoption(
        valid_text(source.name if is_file else type(network).__name__),
        bin_ns,
        features or CROSSINGS,
        outputs,
        _scaling(scaling),
        peak_speed,
        units,
        dim_names or (),
    )
    return Model(adopt(read_network(source, hints, example), told, shown))


def _scaling(given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    arrays = given if isinstance(given, Mapping) else _read_arrays(path_of(given, "scaling"))
    return {str(name): real_array(name, array) for name, array in arrays.items()}


def _read_arrays(path: Path) -> dict[str, Any]:
    with open_input(path) as stream:
        try:
            members = zipfile.ZipFile(stream).infolist()
            if sum(each.file_size for each in members) < _MAX_SCALING_BYTES:
                return dict(np.lib.npyio.NpzFile(stream, allow_pickle=False))
        except Exception:  # on a damaged file, zipfile and NumPy raise almost anything
            pass
    raise InputError(
        f"{path} is not a small .npz file of numbers; save {', '.join(SCALING)} with numpy.savez"
    )
