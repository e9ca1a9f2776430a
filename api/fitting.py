"""Fitting, and tuning for a cursor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, SkipValidation

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MS
from spikeloop.core.progress import Progress, no_progress
from spikeloop.core.tables import spelt_as_in
from spikeloop.decoders.click.settings import Clicking, ClickSettings
from spikeloop.decoders.pipeline.trial import check_plugin_model
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.lab.analysis import tuning
from spikeloop.lab.analysis.choosing import AutoOptions, choose
from spikeloop.lab.analysis.evaluation import velocities_on
from spikeloop.lab.analysis.fitting import fit_recordings
from spikeloop.lab.analysis.splits import warn_if_short
from spikeloop.protocol.names import AUTO, Features
from .arguments import AnyPath, checked, options_as, path_of
from .models import Model
from .recordings import Recordings, sources_of

_Length = Annotated[float, Field(gt=0, le=1e12)]


@checked
def fit(
    decoder: str,
    recordings: SkipValidation[Recordings],
    options: Mapping[str, Any] | None = None,
    *,
    purpose: Literal["offline", "control"] = "offline",
    features: Any = None,
    click: Any = None,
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
    also sets its `threshold`, `hold_ms` or `refractory_ms`. `dim_names` names the dimensions, in
    place of any names that the recording has.

    With `purpose="control"`, the defaults are those that steer a cursor best rather than those that
    follow the hand best, and the model comes tuned as by `tune`.

    >>> model = api.fit("ndf", "day1.npz", split=0.8, states=6, iterations=5)
    >>> model.decoder, model.describe()["options"]["states"]
    ('ndf', 6)
    """
    decoder = spelt_as_in([*DECODERS, AUTO], decoder)
    kind: Any = AutoOptions if decoder == AUTO else find_decoder(decoder).options
    given, for_control = {**(options or {}), **more_options}, purpose == "control"
    if features is not None and "features" in kind.model_fields:  # an older plugin's own option
        given["features"], features = features, None
    if click is not None and "click" in kind.model_fields:
        given["click"], click = click, None
    if features not in (None, *get_args(Features)):
        raise InputError(
            f"there are no features {features!r}; {suggest(str(features), get_args(Features))}"
        )
    chosen = options_as(kind, kind.to_control(given) if for_control and decoder != AUTO else given)
    named = [blocks] if isinstance(blocks, str) else blocks or []
    sources, clicking = sources_of(recordings, named), _clicking(click)
    table: list[dict[str, Any]] = []
    how: dict[str, Any] = {"split": split, "blocks": named, "features": features}
    how |= {"for_control": for_control, "progress": progress}
    if decoder == AUTO:
        best, bin_ns, table = choose(sources, chosen, bin_ms=bin_ms, **how)
        decoder, chosen, bin_ms = best.decoder, best.options(for_control), bin_ns / MS
    model = fit_recordings(
        decoder,
        sources,
        chosen,
        **how,
        bin_ms=bin_ms,
        click=clicking,
        dim_names=dim_names or (),
        checkpoint=path_of(checkpoint) if checkpoint else None,
    )
    if decoder not in DECODERS:
        check_plugin_model(model)
    warn_if_short(sum(day["bins"] for day in model.meta.training) * model.bin_s)
    return Model(replace(model, meta=model.meta.model_copy(update={"compared": table})))


def _clicking(click: Any) -> Clicking | None:
    if isinstance(click, Mapping):
        return Clicking(**options_as(ClickSettings, click).model_dump())
    if click not in (None, True, False):
        raise InputError(
            "click is True, False or a mapping of settings, such as {'threshold': 0.9}"
        )
    return Clicking() if click else None


@dataclass(frozen=True)
class Tuned:
    """`model` has the `gain` and `smooth_ms` that were chosen.

    The two rates are what the simulated user reached with them and without. `held_out` is False if
    the errors came from data that the model was fitted on, which flatters it.

    >>> tuned = api.tune(model)
    >>> tuned.model.describe()["gain"] == tuned.gain, tuned.held_out
    (True, False)
    """

    model: Model
    gain: float
    smooth_ms: float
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
    dwell_ms: Annotated[float, Field(ge=0, le=5000)] = 500,
) -> Tuned:
    """Choose the gain and smoothing with which a simulated user selects targets fastest.

    The user meets the model's own errors: those that it keeps from its fit, or those after
    `split` in the `recordings`. The targets lie about `reach` apart, in the model's units, and the
    cursor must stay within `target_radius` of one for `dwell_ms`.

    >>> tuned = api.tune(model, "day1.mcap", split=0.8)
    >>> tuned.held_out, tuned.selections_per_minute >= tuned.untuned_per_minute
    (True, True)
    """
    fitted, targets = model._model, tuning.Targets(reach, target_radius, dwell_ms)
    record = None if recordings is None else velocities_on(fitted, sources_of(recordings), split)
    found = tuning.tune(fitted, targets, record)
    return Tuned(Model(fitted.tuned(found.gain, found.smooth_ms)), *found)
