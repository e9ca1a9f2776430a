"""A simulated subject who turns a pedal, and the motor cortex that goes with it."""

from .cortex import CyclingCortex
from .recording import UNITS, SimulatedCycling

__all__ = ["UNITS", "CyclingCortex", "SimulatedCycling"]
