"""The constants of Schroeder, Perkins et al. The defaults are those of their monkey G."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ..base import Options

STOP, INIT, EARLY, STEADY, EXIT = range(5)
NAMES = ("STOP", "INIT", "EARLY", "STEADY", "EXIT")

MAX_DURATION_MS = 5000

_Duration = Annotated[float, Field(ge=0, le=MAX_DURATION_MS)]
_Window = Annotated[float, Field(ge=1, le=500)]
_Probability = Annotated[float, Field(ge=1e-12, lt=1)]
_Positive = Annotated[float, Field(ge=1e-6, le=1e6)]
_Shape = Annotated[float, Field(ge=1, le=100)]

_HMM_HELP = "Width of the counts that the HMM observes."
_ROOT_HELP = "Take the square root of the HMM's counts."
_HIGHPASS_HELP = "Cutoff of the filter before the rotational planes."
_STOPPED_HELP = "Angular momenta within this Mahalanobis distance of rest count as stationary."


class SharedOptions(Options):
    transition_ms: ClassVar[float]  # the time to which `p_start` and `p_stop` refer
    for_control: ClassVar[Mapping[str, Any]] = {
        "any_angle": True,
        "initial_dims": 1,
        "initial_ms": 500,
    }

    blend: float = Field(default=1.0, ge=1, le=1, description="Always 1: speed is integrated.")
    relabel: Literal["none"] = Field(default="none", description="Pedalling is not relabelled.")
    units_per_cycle: _Positive = Field(
        default=1.0, description="One turn of the pedal in the recording's units, such as 360."
    )
    kernel_ms: float = Field(default=275, ge=1, le=2000, description="Length of the beta kernel.")
    kernel_alpha: _Shape = Field(default=3, description="The kernel's first shape parameter.")
    kernel_beta: _Shape = Field(default=5, description="The kernel's second shape parameter.")
    soft_hz: _Positive = Field(default=5, description="Added to each channel's range of rates.")
    moving_hz: _Positive = Field(default=1, description="Faster pedalling counts as moving.")
    stopped_hz: _Positive = Field(default=0.05, description="Slower pedalling counts as stopped.")
    hmm_ms: _Window = Field(default=10, description=_HMM_HELP)
    square_root: bool = Field(default=True, description=_ROOT_HELP)
    p_start: _Probability = Field(default=1e-4, description="P(move | stop) per 10 ms.")
    p_stop: _Probability = Field(default=2e-3, description="P(stop | move) per 10 ms.")
    start_above: _Probability = Field(default=0.9, description="A higher p_move starts INIT.")
    stop_below: _Probability = Field(default=0.1, description="A lower p_move ends movement.")
    highpass_hz: float = Field(default=1, ge=0.01, le=4, description=_HIGHPASS_HELP)
    highpass_order: int = Field(default=2, ge=1, le=8, description="That Butterworth's order.")
    init_ms: _Duration = Field(default=175, description="Time in INIT, standing still.")
    early_ms: _Duration = Field(default=200, description="Time in EARLY.")
    initial_dims: int = Field(default=3, ge=1, le=8, description="Initial-direction dimensions.")
    initial_ms: _Window = Field(default=200, description="They span this long from INIT on.")
    any_angle: bool = Field(
        default=False, description="Add four dimensions, to start from any angle of the pedal."
    )
    most_minutes: float = Field(
        default=12, ge=1, le=1e6, description="Fit on this much, spread over a longer recording."
    )

    def max_training_s(self) -> float:
        return 60 * self.most_minutes

    @model_validator(mode="after")
    def _thresholds_are_ordered(self) -> Self:
        self._check_below("stopped_hz", "moving_hz")
        self._check_below("stop_below", "start_above")
        return self

    def _check_below(self, low: str, high: str) -> None:
        if getattr(self, low) >= getattr(self, high):
            raise ValueError(f"{low}: must be below --{high.replace('_', '-')}")


class CyclingOptions(SharedOptions):
    transition_ms = 10
    for_control: ClassVar[Mapping[str, Any]] = {
        **SharedOptions.for_control,
        "kernel_alpha": 1,
        "kernel_beta": 2,
        "revise_early": True,
        "init_ms": 50,
        "initial_odds": 15,
        "early_ms": 250,
        "p_stop": 1e-4,
        "smooth_ms": 250,
    }

    stopped_distance: _Positive = Field(default=3, description=_STOPPED_HELP)
    outlier_distance: _Positive = Field(
        default=10, description="An initial state this far from both directions is not used."
    )
    smooth_ms: _Duration = Field(default=500, description="Length of the trailing average.")
    initial_odds: float = Field(
        default=1, ge=1, le=1e6, description="Prolong INIT until one direction has these odds."
    )
    revise_early: bool = Field(
        default=False, description="Keep judging the initial direction throughout EARLY."
    )


class SpeedOptions(SharedOptions):
    transition_ms = 100

    hmm_ms: _Window = Field(default=100, description=_HMM_HELP)
    square_root: bool = Field(default=False, description=_ROOT_HELP)
    p_start: _Probability = Field(default=5e-4, description="P(move | stop) per 100 ms.")
    p_stop: _Probability = Field(default=5e-4, description="P(stop | move) per 100 ms.")
    highpass_hz: float = Field(default=0.75, ge=0.01, le=4, description=_HIGHPASS_HELP)
    stopped_distance: _Positive = Field(default=4, description=_STOPPED_HELP)
    confident_distance: _Positive = Field(
        default=4, description="INIT ends once the initial state is this near a direction."
    )
    own_distance: _Positive = Field(
        default=4, description="A new direction needs angular momenta this near its own…"
    )
    opposite_distance: _Positive = Field(default=6, description="…and this far from the other.")
    smooth_ms: _Duration = Field(default=500, description="Time constant of the speed filter.")
    slowest_hz: _Positive = Field(default=0.5, description="Least speed while moving.")
    fastest_hz: _Positive = Field(default=3.5, description="Greatest speed.")
    first_hz: _Positive = Field(default=1.5, description="Speed at the start of a movement.")
    exit_ms: _Duration = Field(default=300, description="Time in EXIT, from which it may resume.")

    @model_validator(mode="after")
    def _speeds_are_ordered(self) -> Self:
        self._check_below("slowest_hz", "fastest_hz")
        return self


class SteeringOptions(SpeedOptions):
    turn_ms: _Duration = Field(default=150, description="Time constant of the turn rate's filter.")


def in_bins(duration_ms: float, bin_s: float) -> int:
    return round(duration_ms / 1000 / bin_s)
