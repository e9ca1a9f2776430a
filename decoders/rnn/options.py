"""The options of the recurrent decoders."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from pydantic import Field, ValidationInfo, field_validator

from ..base import Options


class Schedule(NamedTuple):
    steps: int
    batch: int
    snapshot_every: int


_SCHEDULES = {"adamw": Schedule(2000, 32, 100), "hessian-free": Schedule(200, 256, 10)}
_FEWEST_SNAPSHOTS = 10
_MEMBERS = 5
_RAISED = "Unless given, it is raised if that does better."


class RnnOptions(Options):
    for_control: ClassVar[Mapping[str, Any]] = {
        **Options.for_control,
        "snippets": True,
        "steps": 1000,
        "displace": 2,
        "dropout": 0.1,
        "sigma_electrode": 0.15,
    }

    blend: float = Field(
        default=0.99, ge=0, le=1, description=Options.model_fields["blend"].description
    )
    hidden: int = Field(default=100, ge=1, le=1024, description="Units in a network.")
    optimizer: Literal["adamw", "hessian-free"] = Field(
        default="adamw", description="hessian-free is the paper's, and far slower."
    )
    steps: int | None = Field(
        default=None,
        ge=1,
        le=1_000_000,
        description="Training steps. Default: 2000, or 200 for hessian-free.",
    )
    batch: int | None = Field(
        default=None,
        ge=1,
        le=4096,
        description="Windows in a minibatch. Default: 32, or 256 for hessian-free.",
    )
    learning_rate: float = Field(default=0.005, gt=0, le=1, description="AdamW's peak rate.")
    weight_decay: float = Field(default=0.1, ge=0, le=10, description="AdamW's weight decay.")
    window_s: float = Field(default=2.5, ge=0.2, le=60, description="Length of a training window.")
    warmup_s: float = Field(
        default=0.5,
        ge=0,
        validate_default=True,
        description="Left out of the loss at a window's start and after a break.",
    )
    snippets: bool = Field(
        default=False,
        description="Join windows from shuffled pieces, so that no task's timing can be learned.",
    )
    displace: float = Field(
        default=0,
        ge=0,
        le=10,
        description="Shift each window's counts as if it lay elsewhere, by this many deviations.",
    )
    sigma_trial: float = Field(
        default=0.045, ge=0, le=1, description="Spread of the spike gain that all channels share."
    )
    sigma_electrode: float = Field(
        default=0.3, ge=0, le=1, description="Spread of each channel's own spike gain."
    )
    sigma_offset: float = Field(
        default=0, ge=0, le=2, description="Spread of each channel's baseline, in its deviations."
    )
    mixup: float = Field(
        default=0, ge=0, le=2, description="Blend pairs of windows, by a beta share of this shape."
    )
    dropout: float = Field(
        default=0.3, ge=0, le=0.9, description="Share of the inputs hidden, bin by bin."
    )
    electrode_loss: float = Field(
        default=0.05,
        ge=0,
        le=0.5,
        description="Mean share of channels silenced for a whole window.",
    )
    held_out: float = Field(
        default=0.1, gt=0, le=0.5, description="Last share of each day, to pick the best snapshot."
    )
    seed: int = Field(default=0, ge=0, description="Seeds the first weights and the minibatches.")
    init: Path | None = Field(
        default=None, description="Start from this model, and keep its sizes and scales."
    )

    @field_validator("warmup_s")
    @classmethod
    def _leaves_bins_to_learn_from(cls, seconds: float, info: ValidationInfo) -> float:
        if seconds > info.data.get("window_s", float("inf")) / 2:
            raise ValueError("it must be at most half of --window-s")
        return seconds

    @classmethod
    def to_control(cls, chosen: Mapping[str, Any]) -> dict[str, Any]:
        own_steps = {"steps": None} if chosen.get("optimizer") == "hessian-free" else {}
        return super().to_control(own_steps | dict(chosen))

    def schedule(self) -> Schedule:
        usual = _SCHEDULES[self.optimizer]
        steps = self.steps or usual.steps
        every = min(usual.snapshot_every, max(steps // _FEWEST_SNAPSHOTS, 1))
        return Schedule(steps, self.batch or usual.batch, every)


def _help(name: str) -> str | None:
    return RnnOptions.model_fields[name].description


class GruOptions(RnnOptions):
    # The plain network, as it is trained for the closed-loop results.
    for_control: ClassVar[Mapping[str, Any]] = {
        **RnnOptions.for_control,
        "embedding": 0,
        "learning_rate": 0.01,
        "weight_decay": 0.5,
        "window_s": 2.5,
        "sigma_trial": 0.045,
        "sigma_offset": 0,
        "electrode_loss": 0.05,
    }

    embedding: int = Field(
        default=64, ge=0, le=1024, description="Units ahead of the GRU. 0 is one plain GRU."
    )
    members: int | None = Field(
        default=None,
        ge=1,
        le=32,
        description="Networks to average. Default: 5, or 1 with --steps or hessian-free.",
    )
    steps: int | None = Field(
        default=None,
        ge=1,
        le=1_000_000,
        description="Training steps. Default: chosen from the data.",
    )
    batch: int | None = Field(
        default=None,
        ge=1,
        le=4096,
        description="Windows in a minibatch. Default: 16, or 256 for hessian-free.",
    )
    weight_decay: float = Field(default=1, ge=0, le=10, description=f"AdamW's. {_RAISED}")
    window_s: float = Field(default=4, ge=0.2, le=60, description=_help("window_s"))
    sigma_trial: float = Field(default=0, ge=0, le=1, description=_help("sigma_trial"))
    sigma_electrode: float = Field(default=0, ge=0, le=1, description=_help("sigma_electrode"))
    sigma_offset: float = Field(default=0.2, ge=0, le=2, description=_help("sigma_offset"))
    mixup: float = Field(default=0, ge=0, le=2, description=f"{_help('mixup')} {_RAISED}")
    dropout: float = Field(default=0.15, ge=0, le=0.9, description=f"{_help('dropout')} {_RAISED}")
    electrode_loss: float = Field(default=0.12, ge=0, le=0.5, description=_help("electrode_loss"))

    @field_validator("members")
    @classmethod
    def _has_an_embedding(cls, members: int | None, info: ValidationInfo) -> int | None:
        if (members or 1) > 1 and not info.data.get("embedding", 1):
            raise ValueError("a plain GRU is one network, so add --embedding 64")
        return members

    def member_count(self) -> int:
        return self.members or (_MEMBERS if self.optimizer == "adamw" and not self.steps else 1)

    def schedule(self) -> Schedule:
        usual, halved = super().schedule(), self.embedding and self.optimizer == "adamw"
        return usual._replace(batch=self.batch or usual.batch // 2) if halved else usual
