"""The options of `fit`, `tune`, `evaluate` and `replay`. Reading them needs no NumPy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.options import CommandOptions, option, options_as
from spikeloop.decoders.click.settings import Clicking, ClickSettings
from spikeloop.protocol.names import OFF, OFFLINE, Features, Purpose
from ..formats.options import dim_names_option, features_option

ADAPT_HELP = "off, auto, or any of normalize, bias, stabilize, retrospective, supervised with +."


def purpose_option(
    meaning: str = "control: only the decoder that steers, which is quicker.",
) -> Any:
    return option(OFFLINE, meaning, "--for")


def guard_option() -> Any:
    return option(True, "Guard against implausible input, as the daemon does.")


def drop_top_option() -> Any:
    return option(0, "Silence this many of the most informative electrodes.", ge=0)


@dataclass(frozen=True, kw_only=True)
class FitOptions(CommandOptions):
    """Those of every fit. Each decoder has its own besides."""

    purpose: Purpose = purpose_option()
    features: Features | None = features_option()
    click: bool | dict[str, float] | None = option(False, "Add a click decoder.")
    click_if_recorded: bool = option(False, "Add one if there are enough clicks.")
    click_on_holds: bool = option(False, "With no click signal, click at each stop.")
    click_threshold: float | None = option(None, "P(click) to exceed. Default: tuned.")
    click_hold_ms: float | None = option(None, "For this long. Default: tuned.")
    click_refractory_ms: float | None = option(None, "Between clicks. Default: 400.")
    dim_names: str | list[str] | None = dim_names_option()
    bin_ms: float | None = option(
        None, "The bins' width. Default: the recording's, or the paper's."
    )
    split: float = option(1.0, "Fit on this first share of each recording.")
    blocks: list[str] | str | None = option(
        None, "Use only this named block; may be repeated.", "--block"
    )

    @property
    def block_names(self) -> list[str]:
        return [self.blocks] if isinstance(self.blocks, str) else list(self.blocks or ())

    def clicking(self) -> Clicking | None:
        """Check the click's settings. Only those that were chosen count as set."""
        values = {name: getattr(self, f"click_{name}") for name in ClickSettings.model_fields}
        chosen = {name: value for name, value in values.items() if value is not None}
        if isinstance(self.click, dict):
            chosen |= self.click
        elif not self.click:
            if chosen or self.click_on_holds:
                raise InputError("those settings are of the click decoder; add --click")
            return None
        return Clicking(**options_as(ClickSettings, chosen).model_dump(exclude_unset=True))


@dataclass(frozen=True)
class TuneOptions(CommandOptions):
    """The targets to tune for, in the model's units."""

    reach: float | None = option(None, "Between targets. Default: as in the data.", gt=0, le=1e12)
    target_radius: float | None = option(
        None, "Half a target's width. Default: a sixth of the reach.", gt=0, le=1e12
    )
    dwell_ms: float | None = option(
        None, "The hold that selects. Default: 500, or the model's click.", ge=0, le=5000
    )
    split: float = option(0.0, "Use what follows this share of each recording.")


@dataclass(frozen=True)
class EvaluateOptions(CommandOptions):
    """What to score, and how the model is run meanwhile."""

    split: float = option(0.0, "Score only what follows this share.")
    drop_top: int = drop_top_option()
    mask: list[int] | None = option(None, "Decode without this channel, from 0; may be repeated.")
    baseline_s: float = option(0.0, "Track each channel's mean this slowly.", ge=0, le=86_400)
    guard: bool = guard_option()
    adapt: str = option(OFF, ADAPT_HELP)


@dataclass(frozen=True)
class ReplayOptions(CommandOptions):
    speed: str | None = option(None, "1 or max. Default: 1 with --publish, otherwise max.")
    publish: str | None = option(None, "Send commands on this endpoint.")
    keys: Path | None = option(None, "Publish only to holders of a key from this directory.")
    allow: list[str] | None = option(None, "Publish to this address or network; may be repeated.")
    wait_s: float = option(10.0, "How long to wait for a first subscriber.", ge=0, le=1e6)
    verify: bool = option(False, "Compare with the recorded commands, bit for bit.")
    from_s: float = option(0.0, "Start here, or at the last state before.", ge=0, le=1e9)
    adapt: str = option(OFF, ADAPT_HELP)
    purpose: Purpose = purpose_option("control: use the decoder of --model that steers.")

    def __post_init__(self) -> None:
        if self.speed not in (None, "1", "1.0", "max"):
            raise InputError(f"--speed is {self.speed!r}; use 1 or max")
        if (self.keys or self.allow) and not self.publish:
            raise InputError("--keys and --allow say who may subscribe; add --publish")

    @property
    def real_time(self) -> bool:
        return self.speed != "max" if self.speed else self.publish is not None
