"""Files of named arrays."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ...protocol.files import open_input

Variables: TypeAlias = dict[str, NDArray[Any]]

_MAX_BYTES = 8 << 30


def load_npz(path: Path) -> Variables:
    variables = {}
    with open_input(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                    raise ValueError(f"it inflates past {_MAX_BYTES >> 30} GiB")
                for name in archive.namelist():
                    with archive.open(name) as member:
                        if b"|O" in member.peek(256)[:256]:  # type: ignore[attr-defined]
                            continue  # pickled objects, which are never loaded
                        array = np.lib.format.read_array(member, allow_pickle=False)
                    variables[name.removesuffix(".npy")] = array
        except Exception as error:  # damaged files raise almost anything
            raise InputError(
                f"cannot read {path} ({error}); save it again with numpy.savez"
            ) from None
    return variables


def load_mat(path: Path) -> Variables:
    from scipy.io import loadmat

    with open_input(path) as stream:
        try:
            contents = loadmat(stream)
        except Exception as error:
            raise InputError(
                f"cannot read {path} ({error}); save it again with MATLAB's save -v7"
            ) from None
    return {
        name: value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        for name, value in contents.items()
        if not name.startswith("__")
    }


LOADERS: dict[str, Callable[[Path], Variables]] = {".npz": load_npz, ".mat": load_mat}
