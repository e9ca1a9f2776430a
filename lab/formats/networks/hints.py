"""What the user says about a network that its file does not, and why a layer may be refused."""

from typing import NamedTuple

from spikeloop.core.errors import InputError


class NetworkHints(NamedTuple):
    """The first four are the `import-model` flags of those names. `channels` is a bin's inputs."""

    channels: int | None = None
    window: int | None = None
    layers: str | None = None
    activation: str | None = None
    all_outputs: bool = False  # and not only the first tensor that it returns

    def refuse_layers(self) -> None:
        if self.layers or self.activation:
            raise InputError("--layers and --activation are for safetensors alone; drop them")


class Unsupported(Exception):
    """Of one layer. The message goes on from its name."""


class TooShort(Unsupported):
    """A longer input might show how far back the layer reaches."""


NOT_COVERED = "is not supported; docs/guides/networks.md lists the layers that are"
NOT_CAUSAL = (
    "is bidirectional, so it is not causal: it needs bins that are still to come; "
    "train it with bidirectional=False"
)
LOOKS_AHEAD = (
    "needs bins that are still to come; pad a convolution on the left alone and mask attention, "
    "or pass --window to run the network on the last bins"
)
MIXES_BINS = (
    "does not treat every bin alike, or mixes a batch; if the network takes a window of past "
    "bins, as one with a position embedding does, pass --window"
)
NOT_A_STATE = (
    "has NaN among its weights, or takes a second input that is no carried state; export the "
    "network with the counts as its only input, or return each state after the velocity"
)
