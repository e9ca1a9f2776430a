"""A hidden Markov state decoder that runs beside a cursor decoder: moving, clicking or resting.

After Kao et al. (2017) and Pandarinath et al. (2017). `fitting` labels each bin with its state and
learns the model from the labels, and `step` is what the loop runs.
"""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Threshold = Annotated[float, Field(ge=0.5, le=1)]
Duration = Annotated[float, Field(ge=0, le=10_000)]


class ClickSettings(BaseModel):
    """When to click. The hold is short because the recursion has already gathered evidence."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    threshold: Threshold = 0.95
    hold_ms: Duration = 30
    refractory_ms: Duration = 400


class ClickMeta(ClickSettings):
    """The click settings, with what the fit found."""

    model_config = ConfigDict(extra="ignore")

    labels: str = ""
    clicks: int = 0
    lag_ms: float = 0  # of the neural activity, behind the labels
    separation: float = 0  # of clicking from the nearest other state: d' over 100 ms, held out
    idle: bool = False  # whether there was rest to learn from
