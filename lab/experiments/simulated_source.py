"""The neural source of a simulation, and the choice of the array that a model was fitted on."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import IDEAL, TYPICAL
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.signals import Crossings, Power
from spikeloop.simulation.cortex import AnyCortex
from spikeloop.simulation.cortex.electrodes import Faults
from spikeloop.simulation.cortex.tuning import STEP_NS
from spikeloop.simulation.recordings import RawArray, SimulatedReaching
from spikeloop.simulation.subjects.intent import intended_velocity, stacked
from spikeloop.simulation.subjects.policies import VISUAL_STEPS
from spikeloop.simulation.tasks import Frame
from ..formats.binning import bin_recording

SAMPLE_S = 20  # of simulated reaching, from which an array's mean rates are taken
MIN_RATE_CORRELATION = 0.9  # over the channels; two different arrays have about 0
MIN_CHANNELS_COMPARED = 16


def array_for(
    models: Sequence[Model], array: int | None = None, cortex: str | None = None
) -> tuple[int, str]:
    """Choose the array and the cortex to run these models on: by default, their own."""
    for model in models:
        model.check_cursor()
    own = [pair for model in models for pair in _fitted_on(model, array or 0, cortex)]
    arrays = sorted({number for number, _ in own})
    kinds = sorted({kind for _, kind in own})
    if array is None and len(arrays) > 1:
        raise InputError(f"the fits were on the arrays {arrays}; choose one with --array")
    if cortex is None and len(kinds) > 1:
        raise InputError(
            f"the fits were on a {' and a '.join(kinds)} cortex; choose one with --cortex"
        )
    if array is None:
        array = next(iter(arrays), 0)
    chosen = (array, cortex or next(iter(kinds), TYPICAL))
    if own and chosen not in own:
        log.warning("the model was fitted on another array", array=arrays[0], cortex=kinds[0])
    return chosen


def _fitted_on(model: Model, array: int, cortex: str | None) -> list[tuple[int, str]]:
    """List the array and the cortex of each training day. `array` stands in for an unknown one."""
    days: list[dict[str, Any]] = model.meta.training
    simulated = [day for day in days if day.get("simulated")]
    if simulated and all("array" in day or "cortex" in day for day in simulated):
        return [(day.get("array", array), day.get("cortex", IDEAL)) for day in simulated]
    # An export, an emulated device or plain arrays do not say where they came from.
    for kind in [cortex] if cortex else [TYPICAL, IDEAL]:
        if days and _rate_correlation(model, array, kind) >= MIN_RATE_CORRELATION:
            return [(array, kind)]
    if days and not simulated:
        raise InputError(
            "the model was fitted on a real array, which the simulated subject cannot steer; "
            "score it with `evaluate`, or fit one on a session from `simulate`"
        )
    return [(array, IDEAL)] if days else []


def _rate_correlation(model: Model, array: int, cortex: str) -> float:
    """Correlate the channels' mean rates in training with those of a simulated array."""
    trained = model.arrays["mean_counts"][: model.counted]
    if len(trained) < MIN_CHANNELS_COMPARED or not trained.std():
        return 0.0
    reaches = SimulatedReaching(len(trained), SAMPLE_S, array, cortex=cortex)
    rates = bin_recording(reaches, 100 * MS).counts.mean(axis=0)
    return float(np.corrcoef(trained, rates)[0, 1])


class SimulatedSource:
    """The cortex, fired for many steps at once: intent is known a visual delay ahead."""

    def __init__(
        self, cortex: AnyCortex, faults: Faults, channels: int, raw: RawArray | None = None
    ) -> None:
        self._cortex = cortex
        self._faults = faults
        self._channels = channels
        self._raw = raw
        self._power = [Power.of((), 0, np.zeros((0, channels)))]
        self._expected: list[Floats] = [np.zeros((VISUAL_STEPS, 4))]
        self._fired: list[Floats] = []
        self._fired_ns = self._logged_ns = 0
        self._past: list[Crossings] = []
        self._recent = Crossings.of()
        # The inputs up to this time follow from the frames so far.
        self.known_ns = VISUAL_STEPS * STEP_NS - (raw.lag_ns if raw else 0)

    def expect(self, frame: Frame) -> None:
        assert frame.intent is not None
        self._expected.append(frame.intent.rows)
        self.known_ns += len(frame.intent.rows) * STEP_NS

    def inputs(self, model: Model | None, start_ns: int, end_ns: int, bin_ns: int) -> Floats:
        """Return bins × the model's inputs, over a whole number of bins."""
        counts = self._counts(start_ns, end_ns, bin_ns)
        if not (model and model.takes_power):
            return counts
        return model.inputs(counts, self._power_in(start_ns, end_ns, bin_ns))

    def _counts(self, start_ns: int, end_ns: int, bin_ns: int) -> Floats:
        if end_ns > self._fired_ns - (self._raw.lag_ns if self._raw else 0):
            self._fire(keep_from_ns=start_ns)
        counts = np.zeros(((end_ns - start_ns) // bin_ns, self._channels))
        _count(self._recent.t_ns, self._recent.channel, start_ns, bin_ns, counts)
        return counts

    def _power_in(self, start_ns: int, end_ns: int, bin_ns: int) -> Floats:
        recent = [part for part in self._power if (part.t_ns[-1:] >= start_ns).any()]
        return Power.join(recent).between(np.arange(start_ns, end_ns + 1, bin_ns))

    def take_power(self, end_ns: int) -> Power | None:
        """Take the power since the last call, up to `end_ns`, as rows × channels in µV².

        Call it after `take`. None unless the array is raw.
        """
        whole = Power.join(self._power)
        self._power = [whole.take(whole.t_ns >= end_ns)]
        return whole.take(whole.t_ns < end_ns) if self._raw else None

    def take(self, end_ns: int) -> tuple[Crossings, Samples]:
        """Take the crossings before `end_ns`, and the intended velocity, since the last call.

        A reacher's velocity is steps × dims in cm/s, for every step fired, even after `end_ns`.
        """
        self._fire(keep_from_ns=end_ns)
        self._retire(end_ns)
        crossings = Crossings.join(self._past)
        intent = stacked(self._fired)
        t_ns = np.arange(self._logged_ns, self._fired_ns, STEP_NS)
        self._past = []
        self._fired = []
        self._logged_ns = self._fired_ns
        return crossings, Samples("intent", t_ns, intended_velocity(intent))

    def _fire(self, keep_from_ns: int) -> None:
        self._retire(keep_from_ns)
        intent = stacked(self._expected)
        self._expected = [np.zeros((0, 4))]
        start_ns = self._fired_ns
        self._fired_ns += len(intent) * STEP_NS
        fired = self._cortex.fire(intent[:, :2], intent[:, 2:])
        fired = self._faults.apply(fired, start_ns, self._fired_ns)
        if self._raw and len(intent):
            power, fired = self._raw.record(fired, start_ns, self._fired_ns)
            self._power.append(power)
        self._recent = Crossings.join([self._recent, fired]) if len(self._recent.t_ns) else fired
        if self._raw:  # a crossing may be found a moment after later ones
            self._recent = self._recent.take(np.argsort(self._recent.t_ns, kind="stable"))
        self._fired.append(intent)

    def _retire(self, before_ns: int) -> None:
        stop = self._recent.t_ns.searchsorted(before_ns)
        self._past.append(self._recent.take(slice(stop)))
        self._recent = self._recent.take(slice(stop, None))


@kernel
def _count(
    t_ns: Ints, channel: NDArray[np.uint16], start_ns: int, bin_ns: int, counts: Floats
) -> None:
    """Add crossings, which are in time order, to bins × channels."""
    row = 0
    for index in range(len(t_ns)):
        while t_ns[index] >= start_ns + (row + 1) * bin_ns:
            row += 1
        if t_ns[index] >= start_ns and row < len(counts):
            counts[row, channel[index]] += 1


class FrameLog:
    """Frames as the daemon would record them."""

    def __init__(self) -> None:
        self._frames: list[tuple[int, Frame]] = []

    def add(self, t_ns: int, frame: Frame) -> None:
        self._frames.append((t_ns, frame))

    def take(self) -> list[Samples]:
        """Take each signal since the last call, as frames × dims. An event is a signal of ones."""
        times: dict[str, list[int]] = defaultdict(list)
        values: dict[str, list[float]] = defaultdict(list)
        for t_ns, frame in self._frames:
            for name, value in frame.signals.items():
                times[name].append(t_ns)
                values[name] += value
            for event in frame.events:
                times[f"event/{event}"].append(t_ns)
                values[f"event/{event}"].append(1.0)
        self._frames = []
        return [
            Samples(name, np.array(at), np.array(values[name], np.float64).reshape(len(at), -1))
            for name, at in times.items()
        ]
