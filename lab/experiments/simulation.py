"""A task, a subject and a decoder in one process, as fast as they will go."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.adaptation.baseline import BinBatch
from spikeloop.decoders.adaptation.offline import AdaptiveDecoder
from spikeloop.decoders.pipeline.instance import ChannelSettings, DecoderInstance
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import DecoderOutput, OfflineDecoder
from spikeloop.decoders.pipeline.output import Motion, OutputSettings
from spikeloop.protocol.names import (
    BOTH,
    CROSSINGS,
    IDEAL,
    OFF,
    RAW,
    SELECTIONS,
    SPIKES,
    Features,
    Signal,
    cortex_metadata,
)
from spikeloop.protocol.recording import Block, Recording, RecordingInfo, Samples
from spikeloop.protocol.thresholds import ThresholdMethod
from spikeloop.simulation.cortex import new_cortex
from spikeloop.simulation.cortex.electrodes import Conditions, Electrodes, Faults
from spikeloop.simulation.cortex.tuning import STEP_NS
from spikeloop.simulation.options import TaskRules
from spikeloop.simulation.recordings import RawArray, measure_thresholds
from spikeloop.simulation.subjects.intent import Intent
from spikeloop.simulation.subjects.policies import PRACTICE_TRIALS, Learner
from spikeloop.simulation.subjects.reacher import Subject
from spikeloop.simulation.tasks import Frame, Output, Plane, new_task, results_of, screen_of
from .simulated_source import FrameLog, SimulatedSource

_BLOCK_NS = 2 * SECOND  # of the recording, made at a time
_WAITING_STEP_NS = 200 * MS  # simulated at a time, while adaptation holds the cursor
_MAX_WAIT_NS = 30 * SECOND  # for adaptation to release the cursor
_WAITING_SEED = 1 << 30  # added to the seed, so that the wait has noise of its own
_PRACTICE_SEED = 1 << 29  # added to the seed, so that practice has trials of its own


@dataclass(frozen=True)
class Setup:
    task: str
    trials: int = 100
    channels: int = 96
    array: int = 0  # seeds the tuning: a model fits one array only
    seed: int = 0  # seeds the targets and all noise
    gain: float = 1.0
    assist: float = 0.0
    conditions: Conditions = field(default_factory=Conditions)
    guard: bool = True
    cortex: str = IDEAL
    adapt: str = OFF
    signal: Signal | None = None  # by default, raw only for a model that was fitted on that
    rules: TaskRules = field(default_factory=TaskRules)
    learns: float = 0.0  # how fast the subject learns a decoder's distortions; 1 is as assumed

    def describe(self) -> dict[str, Any]:
        apart = ("cortex", "signal", "rules")
        plain = {name: value for name, value in vars(self).items() if name not in apart}
        if self.adapt == OFF:
            del plain["adapt"]
        if not self.learns:
            del plain["learns"]
        if self.signal == RAW:
            plain["signal"] = RAW
        plain |= self.rules.chosen()
        plain["conditions"] = self.conditions.model_dump(exclude_defaults=True)
        return {**plain, **cortex_metadata(self.cortex)}


@dataclass(frozen=True)
class _Recorded:
    name: str
    info: RecordingInfo
    kept: list[Block]

    def blocks(self) -> Iterator[Block]:
        return iter(self.kept)


def end_to_end(recordings: Sequence[Recording]) -> Recording:
    """Join runs on one array with breaks, as a daemon would record them: without the intent."""
    kept: list[Block] = []
    for recording in recordings:
        start_ns = kept[-1].end_ns if kept else 0
        for block in recording.blocks():
            behavior = [samples for samples in block.behavior if samples.name != "intent"]
            if start_ns and not block.start_ns:
                behavior.append(Samples("break", np.zeros(1, np.int64), np.ones((1, 1))))
            kept.append(replace(block, behavior=behavior).shifted(start_ns))
    return _Recorded(recordings[-1].name, recordings[-1].info, kept)


class Simulation:
    """A recording that is made as it is read. `task` then holds the trials.

    With no model and no assist, the hand steers.
    """

    name = "the simulation"
    waited_s = 0.0  # before the first trial, for adaptation to take the day's baselines

    def __init__(
        self, setup: Setup, model: Model | None = None, progress: Progress = no_progress
    ) -> None:
        default_signal: Signal = RAW if model and model.thresholds else SPIKES
        setup = replace(setup, signal=setup.signal or default_signal)
        self.setup = setup
        self.model = model
        self._progress = progress
        features: Features = BOTH if setup.signal == RAW else CROSSINGS
        if setup.rules.text == "":
            raise InputError(
                "the simulated subject has nothing of its own to say; give it a --text"
            )
        self._begin()
        self._screen.check_assist(setup.assist)
        if setup.learns and not (model and isinstance(self._screen, Plane)):
            raise InputError("--learns needs a cursor task and a --model to learn; leave it out")
        if model:
            self._screen.check_model(model.meta.dims, model.meta.units)
            model.check_source(setup.channels, features, "the simulated array")
        elif setup.adapt != OFF:
            raise InputError("there is no decoder to adapt; give --model, or drop --adapt")
        elif 0 < setup.assist < 1:
            raise InputError("partial assist needs a decoder; give --model, or use --assist 1")
        origin = {**setup.describe(), "model": model and model.id}
        self.info = RecordingInfo(
            channels=setup.channels,
            units=self._screen.units,
            simulated=True,
            origin=origin,
            features=features,
            dim_names=list(self._screen.dim_names),
        )

    def _begin(self, learner: Learner | None = None) -> None:
        by_hand = not (self.model or self.setup.assist)
        setup = self.setup
        has_click = bool(self.model and self.model.meta.click)
        self._screen = screen_of(new_task(setup.task, setup.seed, by_hand, setup.rules, has_click))
        if learner:
            self._screen.subject = Subject(setup.seed, 0, setup.cortex, learner=learner)
        else:
            self._screen.subject = self._screen.new_subject(setup.seed, 0, setup.cortex)
        self.task = self._screen.task

    def blocks(self) -> Iterator[Block]:
        self._begin(self._practised() if self.setup.learns else None)
        setup = self.setup
        array, raw = self._array(setup.seed)
        records_intent = self._screen.movement == "reaching"  # on a track, the pedal shows it
        frames = FrameLog()
        start_ns = shown_ns = 0
        for frame, end_ns in self._frames(array):
            frames.add(shown_ns, frame)
            shown_ns = end_ns
            done = len(self.task.trials) >= setup.trials
            if done or end_ns - start_ns >= _BLOCK_NS:
                crossings, intent = array.take(end_ns)
                behavior = [*frames.take(), intent] if records_intent else frames.take()
                thresholds = (raw.thresholds,) if raw and not start_ns else ()
                made: dict[str, Any] = {"power": array.take_power(end_ns), "thresholds": thresholds}
                yield Block(start_ns, end_ns, crossings, behavior, **made)
                self._progress("simulating", len(self.task.trials), setup.trials)
                start_ns = end_ns
            if done:
                return

    def _practised(self) -> Learner:
        """Run unrecorded practice trials with this decoder, and return what the subject learns."""
        learner = Learner(self.setup.learns)
        seed = self.setup.seed + _PRACTICE_SEED
        practice = Simulation(replace(self.setup, seed=seed), self.model)
        practice._begin(learner)
        for _ in practice._frames(practice._array(seed)[0]):
            if len(practice.task.trials) >= PRACTICE_TRIALS:
                break
        return learner

    def _array(self, seed: int) -> tuple[SimulatedSource, RawArray | None]:
        setup = self.setup
        day = setup.conditions.day
        movement = self._screen.movement
        cortex = new_cortex(movement, setup.channels, setup.array, seed, day, setup.cortex)
        cortex.set_assist(None if self.task.by_hand else setup.assist)
        raw = self._raw_array() if setup.signal == RAW else None
        faults = Faults(setup.conditions, setup.channels, seed)
        return SimulatedSource(cortex, faults, setup.channels, raw), raw

    def _raw_array(self) -> RawArray:
        """Make the voltage source, with the model's thresholds or else newly measured ones."""
        setup = self.setup
        known = self.model.thresholds if self.model else ()
        if known and len(known[0].levels_uv) == setup.channels:
            thresholds = known[0]
        else:
            thresholds = measure_thresholds(
                setup.channels, setup.array, setup.conditions, setup.cortex, ThresholdMethod()
            )
        electrodes = Electrodes(setup.channels, setup.array, setup.seed, setup.conditions)
        return RawArray(electrodes, thresholds)

    def _frames(self, array: SimulatedSource) -> Iterator[tuple[Frame, int]]:
        """Yield each frame and its end time, once it has been fired and decoded, without end."""
        screen = self._screen
        model = self.model
        setup = self.setup
        motion = model.motion if model else Motion(screen.hand_bin_ns, screen.dims)
        settings = OutputSettings(**{**screen.settings, "gain": setup.gain, "assist": setup.assist})
        shown = Output([0.0] * screen.dims, [0.0] * screen.dims)
        channels = ChannelSettings(guard=setup.guard)
        instance = DecoderInstance(model) if model else None
        decoder = OfflineDecoder(motion, instance, shown.position, settings, channels)
        self._adapting = adapting = AdaptiveDecoder(decoder, model, setup.adapt, setup.guard)
        if model and adapting.held:
            self._wait_for(adapting, model)
        frame_ns = screen.frame_ns(motion.bin_ns)
        bins = frame_ns // motion.bin_ns
        # Cortex acts on what was seen a visual delay ago, so several frames are decoded at once.
        ahead: list[Output] = []
        frames: list[Frame] = []
        for t_ns in itertools.count(0, frame_ns):
            frame = screen.show(t_ns, t_ns + frame_ns, shown)
            array.expect(frame)
            if not self.task.by_hand:
                if not ahead:
                    count = max((array.known_ns - t_ns) // frame_ns, 1)
                    if adapting.adapter:
                        count = min(count, math.ceil(adapting.bins_to_look / bins))
                    if setup.assist:  # which needs each frame's target
                        count = 1
                        decoder.aim(frame.signals["target"])
                    counts = array.inputs(model, t_ns, t_ns + count * frame_ns, motion.bin_ns)
                    decoded = decoder.steps(counts)
                    ahead = _outputs(decoded, bins)[::-1]
                    frames.clear()
                shown = ahead.pop()
                frames.append(frame)
                if adapting.adapter and not ahead:
                    adapting.observe(_as_seen(counts, frames), decoded)
            yield frame, t_ns + frame_ns

    def _wait_for(self, adapting: AdaptiveDecoder, model: Model) -> None:
        """Let the subject rest while adaptation holds the cursor, as live. Nothing is recorded."""
        array = self._array(self.setup.seed + _WAITING_SEED)[0]
        bin_ns = model.meta.bin_ns
        step_ns = math.lcm(bin_ns, _WAITING_STEP_NS)
        rest = Frame({}, [], Intent(0, np.zeros((step_ns // STEP_NS, 4))))
        self.waited_s = 0.0
        for t_ns in range(0, _MAX_WAIT_NS, step_ns):
            array.expect(rest)
            counts = array.inputs(model, t_ns, t_ns + step_ns, bin_ns)
            adapting.steps(BinBatch.unprompted(counts, np.ones(len(counts), bool), model.meta.dims))
            self.waited_s += step_ns / SECOND
            if not adapting.held:
                return
        log.warning("the cursor stays held, since the model does not fit this array")

    def adapted(self) -> Model | None:
        """Return the model with what it has learned. Call it after a run."""
        return self._adapting.model()

    def recorded(self) -> Recording:
        """Run once and keep the recording in memory, so that it can be read again."""
        return _Recorded(self.name, self.info, list(self.blocks()))

    def run(self) -> dict[str, Any]:
        for _ in self.blocks():
            pass
        return self.result()

    def result(self) -> dict[str, Any]:
        control = "hand" if self.task.by_hand else "assist"
        control = self.model.meta.decoder if self.model else control
        scores = {**results_of(self.task), "assist": self.setup.assist, "simulated": True}
        scores |= {"learns": True} if self.setup.learns else {}
        scores |= {} if self.setup.adapt == OFF else {"adapt": self.setup.adapt}
        return {"task": self.task.name, "control": control, **scores, "cortex": self.setup.cortex}


def day_after_day(
    setup: Setup, model: Model | None, days: Iterable[Conditions]
) -> Iterator[Simulation]:
    """Yield a run per day, each with its own seed. Run each: the next starts from its model."""
    for conditions in days:
        seed = setup.seed + conditions.day
        run = Simulation(replace(setup, seed=seed, conditions=conditions), model)
        yield run
        model = run.adapted()


def _outputs(decoded: DecoderOutput, bins: int) -> list[Output]:
    """Reduce decoded bins to one output for each frame of `bins` bins."""
    last = slice(bins - 1, None, bins)
    clicks = decoded.buttons["clicked"].tolist()
    clicked = [any(clicks[first : first + bins]) for first in range(0, len(clicks), bins)]
    positions = decoded.position[last].tolist()
    return list(map(Output, positions, decoded.velocity[last].tolist(), clicked))


def _as_seen(counts: Floats, frames: Sequence[Frame]) -> BinBatch:
    """Pair the counts with each frame's cursor, target and selections, for adaptation."""
    bins = len(counts) // len(frames)
    all_true = np.ones(len(counts), bool)
    selected = np.zeros(len(counts), bool)
    selected[::bins] = [any(event in SELECTIONS for event in frame.events) for frame in frames]
    cursor, target = (
        np.repeat([frame.signals[name] for frame in frames], bins, axis=0)
        for name in ("cursor", "target")
    )
    return BinBatch(counts, all_true, all_true, cursor, target, selected, ~all_true)
