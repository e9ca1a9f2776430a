"""Simulated motor cortex under a Utah array, and what goes wrong with it."""

from typing import TypeAlias

from .cycling import CyclingCortex
from .reaching import Cortex

AnyCortex: TypeAlias = Cortex | CyclingCortex


def new_cortex(
    movement: str, channels: int, array: int, seed: int, day: int, kind: str
) -> AnyCortex:
    """Make the cortex for a movement. Only the reaching one has kinds, and changes by the day."""
    if movement == "cycling":
        return CyclingCortex(channels, array, seed)
    return Cortex(channels, array, seed, day, kind)
