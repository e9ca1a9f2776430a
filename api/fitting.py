"""Making a model: fitting, cross-validating, tuning for a cursor, and importing a network."""

import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, SkipValidation

from spikeloop.core.errors import InputError, valid_text
from spikeloop.core.files import open_input
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.core.options import match_case, options_as
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.lab.analysis import fitting, tuning
from spikeloop.lab.analysis.evaluation import unseen_validation_trace
from spikeloop.lab.analysis.network_import import SCALING, network_model
from spikeloop.lab.analysis.selection import AutoOptions
from spikeloop.lab.analysis.training_set import FitSpec, features_for, warn_if_short
from spikeloop.lab.formats.networks import Network, NetworkHints, linear_network, read_network
from spikeloop.lab.options import FitOptions, NetworkOptions, TuneOptions
from spikeloop.protocol.names import AUTO, BOTH, CONTROL, CROSSINGS
from .arguments import AnyPath, checked, path_of, real_array, with_keywords
from .models import Model
from .recordings import Recordings, sources_of
from .scoring import CrossValidation, evaluation_of

_MAX_SCALING_BYTES = 1 << 20  # of a `scaling` file's arrays, uncompressed


@with_keywords
@checked
def fit(
    decoder: str,
    recordings: SkipValidation[Recordings],
    options: Mapping[str, Any] | None = None,
    *,
    how: FitOptions,
    checkpoint: AnyPath | None = None,
    progress: Progress = no_progress,
    **more_options: Any,
) -> Model:
    """Fit the named decoder to one or more recordings, or to the files at those paths.

    The decoder's options, which `spikeloop fit DECODER --help` lists, go as keywords or in
    `options`. A network's training can resume from the file `checkpoint`. `progress` is called
    with a stage's name, the work done and its total.

    The decoder "auto" cross-validates those that suit the recordings, or those named in `among`,
    over `folds` stretches. It fits the best, whose `describe()["compared"]` has the table.

    A model gets two decoders: one that follows the hand, for recordings, and one that is
    tuned to steer. With `purpose="control"` it gets only the second, and "auto" ranks by predicted
    control. `describe()["held_out"]` has the scores on the end of the data.

    `features` is "crossings", "power" or "both". `click` may be a mapping of its `threshold`,
    `hold_ms` or `refractory_ms`; see docs/guides/click.md.

    With `values`, it learns the recording's velocity, or else its position, as plain values. They
    come out as the velocity, and no position is made of them. An "ndf" also takes recordings with
    no behaviour, and then gives only `latents`.

    >>> model = api.fit("ndf", "day1.npz", split=0.8, states=6, iterations=5)
    >>> model.decoder, model.describe()["options"]["states"]
    ('ndf', 6)
    """
    spec = _spec_of(decoder, {**(options or {}), **more_options}, how)
    spec = replace(spec, checkpoint=path_of(checkpoint) if checkpoint else None)
    model = fitting.fit(spec, sources_of(recordings, spec.block_names), progress)
    warn_if_short(sum(day["bins"] for day in model.meta.training) * model.bin_s)
    return Model(model)


@with_keywords
@checked
def cross_validate(
    decoder: str,
    recordings: SkipValidation[Recordings],
    options: Mapping[str, Any] | None = None,
    *,
    folds: Annotated[int, Field(ge=2, le=1000)] = 5,
    how: FitOptions,
    progress: Progress = no_progress,
    **more_options: Any,
) -> CrossValidation:
    """Score each of `folds` parts as `evaluate` would, by the model that `fit` makes of the rest.

    A fold is an unbroken run of whole trials from each recording, or of time if that has fewer
    trials than folds. The 2 s on either side of it are not trained on. The decoder's options and
    the other keywords are those of `fit`.

    >>> result = api.cross_validate("ndf", "day1.mcap", folds=3, states=6, iterations=5)
    >>> len(result.folds), result.velocity_r2 > 0
    (3, True)
    """
    spec = _spec_of(decoder, {**(options or {}), **more_options}, how)
    if spec.decoder == AUTO:
        raise InputError("auto is itself a cross-validation; name one decoder, or pass it to `fit`")
    scores = fitting.cross_validate(spec, sources_of(recordings, spec.block_names), folds, progress)
    each = [evaluation_of(fold) for fold in scores["folds"]]
    return CrossValidation(scores, scores["velocity_r2"], scores["velocity_r2_std"], each)


def _spec_of(decoder: str, given: dict[str, Any], how: FitOptions) -> FitSpec:
    decoder = match_case([*DECODERS, AUTO], decoder)
    how.clicking()  # refuses bad settings before anything is read
    return FitSpec(decoder, _checked_options(decoder, given, how.purpose), **vars(how))


def _checked_options(decoder: str, given: dict[str, Any], purpose: str) -> dict[str, Any]:
    """Hold the options to their types, beside the defaults that they will meet."""
    options: Any
    if decoder == AUTO:
        options = options_as(AutoOptions, given)
    else:
        kind = find_decoder(decoder).options
        options = options_as(kind, kind.to_control(given) if purpose == CONTROL else given)
    return {name: getattr(options, name) for name in given}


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


@with_keywords
@checked
def tune(
    model: Model, recordings: SkipValidation[Recordings | None] = None, *, targets: TuneOptions
) -> Tuned:
    """Choose the output settings with which a simulated user selects targets fastest.

    The user meets the model's own errors: those that it keeps from its fit, or those in the
    `recordings`, less its training data. Lengths are in the model's units.

    >>> tuned = api.tune(model, "day1.mcap", split=0.8)
    >>> tuned.held_out, tuned.selections_per_minute >= tuned.untuned_per_minute
    (True, True)
    """
    fitted = model._model
    record = None
    if recordings is not None:
        record = unseen_validation_trace(fitted, sources_of(recordings), targets.split)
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


@with_keywords
def import_model(network: Any, *, options: NetworkOptions, example: Any = None) -> Model:
    """Make a model of a PyTorch module, a scikit-learn regressor, or an ONNX or safetensors file.

    The network takes counts, and gives a velocity in `units` per second. It is refused unless the
    model gives the same answers. `scaling` is what the lab does outside the network, and may be a
    mapping. `example` is what a module's `forward` takes, if that is more than the counts.
    docs/guides/networks.md has the rest.

    >>> from sklearn.linear_model import Ridge
    >>> bins = api.bin("day1.mcap", bin_ms=20)
    >>> ridge = Ridge().fit(bins.counts[1:-1], bins.velocity[1:-1])
    >>> api.import_model(ridge, bin_ms=20, recording="day1.mcap").dims
    2
    """
    is_file = isinstance(network, str) or hasattr(network, "__fspath__")
    source = path_of(network) if is_file else network
    name = valid_text(source.name if is_file else type(network).__name__)
    return _imported(lambda hints: read_network(source, hints, example), name, options)


@with_keywords
def linear_model(weights: Any, bias: Any = 0.0, *, options: NetworkOptions) -> Model:
    """Make a model of bare weights: velocity = weights · counts + bias.

    `weights` is outputs × channels, or the other way round. With a `window`, it takes that many
    bins, the oldest first, each with all its channels. The keywords are those of `import_model`.

    >>> import numpy as np
    >>> api.linear_model(np.ones((2, 32)), [0, 1], bin_ms=20, recording="day1.mcap").dims
    2
    """
    arrays = real_array("weights", weights), real_array("bias", bias)
    return _imported(lambda hints: linear_network(*arrays, hints), "linear_model", options)


def _imported(read: Callable[[NetworkHints], Network], name: str, options: NetworkOptions) -> Model:
    bin_ns_from_ms(options.bin_ms)
    recording, *others = [None] if options.recording is None else sources_of(options.recording)
    if others:
        raise InputError("one recording is enough to learn the channels; give the latest")
    channels = options.channels
    if recording:
        if channels not in (None, recording.info.channels):
            raise InputError(
                f"{recording.name} has {recording.info.channels} channels; drop --channels"
            )
        if not options.guard:
            raise InputError("with a recording the model is guarded; drop --no-guard")
        options = replace(options, features=features_for([recording], options.features))
        channels = recording.info.channels * (2 if options.features == BOTH else 1)
    elif options.features not in (None, CROSSINGS):
        raise InputError("a network of power needs to know its usual size; give a --recording")
    scaling = _scaling(options.scaling)
    named = options.position_outputs, options.click_output
    if options.values and named != (None, None):
        raise InputError("a position and a click are a cursor's; with --values, name neither")
    layers = options.layers, options.activation
    network = read(NetworkHints(channels, options.window, *layers, named != (None, None)))
    if options.guard and not recording:
        raise InputError(
            "the guard must know how the channels behave, or a loose cable would move the cursor; "
            "give a --recording of a few minutes, or go without a guard by --no-guard"
        )
    model = network_model(network, name, options, scaling, recording)
    return Model(model.with_meta(values=True) if options.values else model)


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
