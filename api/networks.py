"""Bringing in a network that was trained elsewhere."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, SkipValidation

from spikeloop.core.errors import InputError, valid_text
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, bin_ns_from_ms
from spikeloop.lab.analysis.adopting import SCALING, Adoption, adopt
from spikeloop.lab.analysis.fit_spec import features_for
from spikeloop.lab.formats.networks import NetworkHints, read_network
from spikeloop.protocol.names import BOTH, CROSSINGS, Features
from .arguments import AnyPath, checked, path_of, real_array
from .models import Model
from .recordings import Recording, sources_of

_MOST_SCALING_BYTES = 1 << 20


@checked
def import_model(
    network: Any,
    *,
    bin_ms: float,
    recording: SkipValidation[Recording | AnyPath | None] = None,
    window: Annotated[int, Field(ge=1, le=10_000)] | None = None,
    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] | None = None,
    features: Features | None = None,
    scaling: Any = None,
    outputs: list[int] | None = None,
    layers: str | None = None,
    activation: str | None = None,
    peak_speed: Annotated[float, Field(gt=0, le=1e12)] | None = None,
    units: str = "",
    dim_names: str | list[str] | None = None,
    example: Any = None,
) -> Model:
    """A model of a trained network: a `torch.nn.Module`, or an ONNX or safetensors file.

    The network takes counts in bins of `bin_ms`, and gives a velocity in `units` per second. The
    model runs without PyTorch. From a `recording` it learns how the channels usually behave, which
    the guard and adaptation need. `window` is the number of bins that the network takes at once.

    `scaling` is what the lab does outside the network: a mapping, or an `.npz` file, with any of
    `input_mean`, `input_std`, `output_mean` and `output_std`. `outputs` picks the velocity from
    among more. `example` is what a module's `forward` takes, if that is more than the counts.
    docs/guides/networks.md has the rest.

    >>> import numpy as np
    >>> from safetensors.numpy import save_file
    >>> save_file({"readout.weight": np.ones((2, 32), np.float32)}, "net.safetensors")
    >>> api.import_model("net.safetensors", bin_ms=20, recording="day1.mcap").dims
    2
    """
    bin_ns = bin_ns_from_ms(bin_ms)
    is_file = isinstance(network, str) or hasattr(network, "__fspath__")
    shown, *others = [None] if recording is None else sources_of(recording)
    if others:
        raise InputError("one recording is enough to learn the channels; give the latest")
    if shown:
        if channels not in (None, shown.info.channels):
            raise InputError(f"{shown.name} has {shown.info.channels} channels; drop --channels")
        features, channels = features_for([shown], features), shown.info.channels
    elif features not in (None, CROSSINGS):
        raise InputError("a network of power needs to know its usual size; give a --recording")
    source = path_of(network) if is_file else network
    hints = NetworkHints(
        channels and channels * (1 + (features == BOTH)), window, layers, activation
    )
    told = Adoption(
        valid_text(source.name if is_file else type(network).__name__),
        bin_ns,
        features or CROSSINGS,
        outputs,
        _scaling(scaling),
        peak_speed,
        units,
        dim_names or (),
    )
    return Model(adopt(read_network(source, hints, example), told, shown))


def _scaling(given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    arrays = given if isinstance(given, Mapping) else _read_arrays(path_of(given, "scaling"))
    return {str(name): real_array(name, array) for name, array in arrays.items()}


def _read_arrays(path: Path) -> dict[str, Any]:
    with open_input(path) as stream:
        try:
            members = zipfile.ZipFile(stream).infolist()
            if sum(each.file_size for each in members) < _MOST_SCALING_BYTES:
                return dict(np.lib.npyio.NpzFile(stream, allow_pickle=False))
        except Exception:  # on a damaged file, zipfile and NumPy raise almost anything
            pass
    raise InputError(
        f"{path} is not a small .npz file of numbers; save {', '.join(SCALING)} with numpy.savez"
    )
