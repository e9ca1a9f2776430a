"""The first stage of an import: a reader for each format gives its named arrays."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.progress import Progress
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.session.reader import Session, is_session
from ..clocks import Epoch
from ..contents import Contents, in_memory
from . import nsx
from .arrays import load_hdf5, load_mat, load_npy, load_npz
from .nev import add_inputs_beside, load_nev
from .nwb import load_nwb
from .tables import load_table
from .xdf import load_xdf

_TABLES = (".csv", ".tsv", ".txt")
_READERS = {
    ".nwb": load_nwb,
    ".xdf": load_xdf,
    ".npz": load_npz,
    ".npy": load_npy,
    ".mat": load_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), load_hdf5),
}


def load(path: Path, decimal: str | None, progress: Progress) -> Contents:
    suffix = path.suffix.lower()
    if suffix == ".nev":
        return load_nev(path, progress)
    if suffix in nsx.SUFFIXES:
        return add_inputs_beside(path, nsx.load_electrodes(path), progress)
    if suffix in _TABLES:
        return load_table(path, decimal, progress)
    if suffix in _READERS:
        return _READERS[suffix](path)
    known = ", ".join([".nev", ".ns5", ".ns6", *_READERS, *_TABLES])
    raise InputError(f"it is not a recording of a known kind; give a session or one of {known}")


def load_behavior(
    path: Path, epochs: Sequence[Epoch], decimal: str | None, progress: Progress
) -> Contents:
    """Load a second file. An NSx file shares the `epochs` of the first one's clock."""
    if path.suffix.lower() in nsx.SUFFIXES:
        return Contents(nsx.load_channels(path, epochs))
    return _load_session(path) if is_session(path) else load(path, decimal, progress)


def _load_session(path: Path) -> Contents:
    """Load each signal with its times. Where its dimensions changed, the last ones count."""
    session = Session(path)
    contents = Contents(texts={"units": session.info.units})
    contents.words["dim_names"] = list(session.info.dim_names)
    parts: dict[str, list[Samples]] = defaultdict(list)
    for block in session.blocks():
        for samples in block.behavior:
            parts[samples.name].append(samples)
    for name, some in parts.items():
        alike = [part for part in some if part.values.shape[1] == some[-1].values.shape[1]]
        t_ns = np.concatenate([part.t_ns for part in alike])
        if "/" not in name and len(t_ns):
            order = np.argsort(t_ns, kind="stable")
            values = in_memory(np.concatenate([part.values for part in alike])[order])
            contents.arrays[name] = replace(values, time_axis=0, clock=in_memory(t_ns[order]))
    return contents
