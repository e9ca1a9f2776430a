"""What the user says about a network that its file does not."""

from typing import NamedTuple

from spikeloop.core.errors import InputError

COVERED = "scaling, linear layers, the usual activations, GRU and LSTM layers and a window of bins"


class NetworkHints(NamedTuple):
    """Each is the `import-model` flag of the same name. `channels` counts the inputs of a bin."""

    channels: int | None = None
    window: int | None = None
    layers: str | None = None
    activation: str | None = None

    def refuse_layers(self) -> None:
        if self.layers or self.activation:
            raise InputError("--layers and --activation are for safetensors alone; drop them")


class Unsupported(Exception):
    """Of one layer. The message goes on from its name."""


NOT_COVERED = f"is not supported; use only {COVERED}"
NOT_CAUSAL = (
    "is bidirectional, so it is not causal: it needs bins that are still to come; "
    "train it with bidirectional=False"
)
