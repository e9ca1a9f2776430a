"""The engine of every network: a list of layers that one compiled step runs.

`graph` puts the layers together, `lowering` makes arrays of them, and `building` packs those for
`step`. The decoder here is for a network that was trained elsewhere, whose model holds the arrays.
"""

from typing import NoReturn

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS
from ..base import Decoder, Options
from .building import build


def _fit(*_: object) -> NoReturn:
    raise InputError("a network is not fitted here; bring in its weights with `import-model`")


DECODER = Decoder(
    summary="A lab's own network, from `spikeloop import-model`.",
    paper_bin_ms=20,
    options=Options,
    fit=_fit,
    build=build,
    most_dims=MAX_DIMS,
)
