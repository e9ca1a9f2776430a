"""The decoders by name. Each is its module's `DECODER` unless named, imported when used."""

import functools
from typing import TYPE_CHECKING

from spikeloop.core.errors import InputError
from spikeloop.core.plugins import load_named

if TYPE_CHECKING:
    from .base import Decoder

DECODERS = {
    "cycling": ".cycling",
    "cycling-speed": ".cycling.speed",
    "fit-kf": ".linear.fit_kf",
    "gated": ".linear.gated",
    "gru": ".rnn.gru",
    "kalman": ".linear.kalman",
    "mrnn": ".rnn.mrnn",
    "ndf": ".ndf",
    "ole": ".linear.smoothing:OLE",
    "pc-smooth": ".linear.smoothing:PC_SMOOTH",
    "refit-kf": ".linear.fit_kf:REFIT_KF",
    "steering": ".cycling.steering",
    "wiener": ".linear.wiener",
}
NETWORK = "network"  # imported, and never fitted

# The keywords and flags of `fit` itself, which no decoder's option may shadow.
_FITS_OWN_OPTIONS = {
    *("decoder", "decoder_options", "recordings", "options", "how", "output", "purpose"),
    *("features", "dim_names", "bin_ms", "split", "block", "blocks", "checkpoint", "progress"),
    *("force", "json", "as_json", "click", "click_threshold", "click_hold_ms"),
    *("click_refractory_ms", "click_on_holds", "click_if_recorded", "pool_subjects", "values"),
}


@functools.cache
def find_decoder(name: str) -> "Decoder":
    from .base import Decoder  # it needs numba, and `--help` needs only the names

    decoder = load_named("decoder", name, {NETWORK: ".network"} if name == NETWORK else DECODERS)
    if not isinstance(decoder, Decoder):
        raise InputError(f"the entry point {name!r} is not a Decoder; see docs/guides/extending.md")
    if option := min(_FITS_OWN_OPTIONS & decoder.options.model_fields.keys(), default=None):
        raise InputError(f"{name} has an option {option!r}, which is one of `fit`'s own; rename it")
    return decoder
