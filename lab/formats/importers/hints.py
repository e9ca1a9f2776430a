"""Which options belong to which kind of file, and the error that asks for one."""

from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.protocol.thresholds import ThresholdMethod

FOR_EVENT_ROWS = ("channel_column", "unit_column", "first_channel")
FOR_VOLTAGE = ("voltage", "rate_hz", "uv_per_unit", "thresholds", *ThresholdMethod.model_fields)


class Missing(InputError):
    """The file leaves something open. `example` has hints that would settle it."""

    def __init__(self, message: str, **example: Any) -> None:
        super().__init__(message)
        self.example = example
