"""A gated recurrent unit (Cho et al., 2014): plain as here, or by default that of `deep_gru.py`.

    a = input · u + bias,  b = recurrent · h            each in thirds: keep, reset, new
    keep, reset = sigmoid(a + b)
    h ← keep ∘ h + (1 - keep) ∘ tanh(a_new + reset ∘ b_new)
    z = readout · h + readout_bias

u is the standardised counts. One network gives both position and velocity.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, StreamingFit, arrays_under, expect_shapes
from ..data import Binned
from ..network.graph import Graph
from ..pipeline.model import load_model
from ..pipeline.program import Program
from . import deep_gru
from .architecture import Architecture, Shapes
from .ensemble import fit_ensemble, held_out_part
from .fitting import open_training
from .layers import first_state, gru_cell, limited_inputs, program_of
from .options import GruOptions

_OLDER_STATE = 3


def _shapes(hidden: int, channels: int, outputs: int) -> Shapes:
    return {
        "input": (3 * hidden, channels),
        "recurrent": (3 * hidden, hidden),
        "bias": (3 * hidden,),
        "readout": (outputs, hidden),
        "readout_bias": (outputs,),
    }


GRU = Architecture(
    name="gru",
    network="gru",
    networks=("kinematics",),
    shapes=lambda options, *ends: _shapes(options.hidden, *ends),
    constants=lambda options, bin_s: {},
    position_weight=1 / 16,  # the blend moves the cursor almost wholly by velocity
)


def fit(
    days: Iterable[Binned], options: GruOptions, progress: Progress, checkpoint: Path | None
) -> Arrays:
    """An ensemble as in `deep_gru.py`, or with no `embedding` one plain network.

    With `init`, it is of that model's kind. `fit_days` describes one network's arrays.
    """
    earlier = load_model(options.init).for_purpose(options.purpose) if options.init else None
    start = earlier.arrays if earlier else None
    is_deep = bool(deep_gru.members_of(start) if start else options.embedding)
    kind = deep_gru.DEEP_GRU if is_deep else GRU
    with open_training(kind, days, options, earlier, progress, checkpoint) as training:
        return fit_ensemble(training, options, start) if is_deep else training.run(options, start)


def build(arrays: Arrays, channels: int, dims: int, older: Sequence[bytes] = ()) -> Program:
    """An ensemble if the arrays have members, or else one network, as `_shapes` gives it."""
    if deep_gru.members_of(arrays):
        return deep_gru.build(arrays, channels, dims, older)
    weights = arrays_under(arrays, *GRU.networks)
    hidden = weights["bias"].size // 3
    expect_shapes(weights, **_shapes(hidden, channels, 2 * dims))
    graph = Graph(channels)
    cell = gru_cell(weights, first_state(older, _OLDER_STATE, hidden))
    state = graph.recurrent(limited_inputs(graph), cell)
    kinematics = graph.linear(state, weights["readout"], weights["readout_bias"])
    return program_of(graph, kinematics, arrays, dims)


DECODER = Decoder(
    summary="Gated recurrent networks, regularised to suit the data, and averaged.",
    paper_bin_ms=20,
    options=GruOptions,
    fit=StreamingFit(fit, held_out_part),
    build=build,
    most_dims=MAX_DIMS,
)
