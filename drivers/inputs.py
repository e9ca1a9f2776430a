"""The names of inputs, and markers as signals. The live drivers and the importers share both."""

import re
from collections.abc import Sequence
from typing import Any

from spikeloop.core.errors import valid_text
from spikeloop.protocol.names import INPUT, as_signal

DIGITAL = "digital"
SERIAL = "serial"
OTHER_TEXT = "(other)"  # stands for a stream's new texts, once it has had too many
MAX_TEXTS = 10_000  # of one stream; each is a signal, which a session's outline lists

_MAX_NAME = 64  # characters
_MAX_TEXT = 256  # characters
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,15}")


def _printable(text: str) -> str:
    text = valid_text(text)
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def stream_signal(stream: str) -> str:
    """Name the signal of a stream's markers. In a signal's name, `=` begins a text."""
    return INPUT + (_printable(stream[:_MAX_NAME]).replace("=", "_") or "markers")


class MarkerSignals:
    """Turns the samples of one stream of markers into signals' names and numbers."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._texts: set[str] = set()
        self._last: dict[int, Any] = {}
        self.altered = 0  # texts that were cut short or replaced

    def of(self, sample: Sequence[Any], is_regular: bool) -> list[tuple[str, float]]:
        """Give an event for each column. A stream with a regular rate gives only its changes."""
        events = []
        for column, marker in enumerate(sample):
            if is_regular and self._last.get(column) == repr(marker):  # so that NaN equals NaN
                continue
            self._last[column] = repr(marker)
            name = self._name if len(sample) == 1 else f"{self._name}[{column}]"
            if isinstance(marker, bytes):
                marker = marker.decode(errors="replace")
            value = self._bounded(marker) if isinstance(marker, str) else marker
            events.append(as_signal(name, value))
        return events

    def _bounded(self, marker: str) -> float | str:
        text = _printable(marker[:_MAX_TEXT])
        if text in self._texts or len(self._texts) < MAX_TEXTS:
            self._texts.add(text)
            self.altered += len(marker) > _MAX_TEXT
            return text
        if _WHOLE_NUMBER.fullmatch(text):  # such as a frame's, which as a number needs no name
            return float(text)
        self.altered += 1
        return OTHER_TEXT
