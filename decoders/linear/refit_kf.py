"""The ReFIT Kalman filter: the filter of `fit_kf.py`, trained on a closed-loop block."""

from dataclasses import replace

from pydantic import Field

from ..base import RELABEL_HELP, Relabel
from . import fit_kf


class RefitKfOptions(fit_kf.FitKfOptions):
    relabel: Relabel = Field(default="cursor", description=RELABEL_HELP)


DECODER = replace(
    fit_kf.DECODER,
    summary="Velocity Kalman filter trained on cursor movements turned toward their targets.",
    options=RefitKfOptions,
)
