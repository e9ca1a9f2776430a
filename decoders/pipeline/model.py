"""A fitted decoder and its file: a zip of `model.json` and float64 `.npy` arrays."""

import hashlib
import io
import json
import math
import zipfile
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tokenize import TokenError
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.files import open_input, whole_file
from spikeloop.core.limits import MAX_BIN_MS, MAX_CHANNELS, MAX_DIMS, MIN_BIN_MS, MS, SECOND
from spikeloop.core.native import Floats
from ..base import Arrays
from ..registry import find_decoder
from .channels import check_statistics
from .program import Program

MODEL_VERSION = 1
MAX_MODEL_BYTES = 256 << 20
_META = "model.json"
_UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
    *(ValueError, LookupError, TypeError, OverflowError, SyntaxError, TokenError),
)


class ModelMeta(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: int = MODEL_VERSION
    decoder: str
    channels: int = Field(ge=1, le=MAX_CHANNELS)
    bin_ns: int = Field(ge=MIN_BIN_MS * MS, le=MAX_BIN_MS * MS)
    dims: int = Field(ge=1, le=MAX_DIMS)
    blend: float = Field(ge=0, le=1)  # per bin of this model
    center: list[float]  # where the cursor starts
    peak_speed: float = Field(gt=0, lt=1e100)
    units: str = ""
    options: dict[str, Any] = {}
    training: list[dict[str, Any]] = []

    @model_validator(mode="after")
    def _center_fits(self) -> Self:
        if len(self.center) != self.dims or max(map(abs, self.center)) > 1e100:
            raise ValueError("center must be a point with `dims` coordinates")
        return self


@dataclass(frozen=True)
class Model:
    meta: ModelMeta
    arrays: Arrays  # the decoder's own, and those of `channel_statistics`

    @property
    def bin_s(self) -> float:
        return self.meta.bin_ns / SECOND

    @cached_property
    def file(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            # A ZipInfo has a fixed date, so equal models make equal files.
            archive.writestr(zipfile.ZipInfo(_META), self.meta.model_dump_json(indent=1))
            for name in sorted(self.arrays):
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                    np.save(member, np.asarray(self.arrays[name], "<f8", order="C"))
        return buffer.getvalue()

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(self.file).hexdigest()[:16]

    def program(self) -> Program:
        decoder = find_decoder(self.meta.decoder)
        return decoder.build(self.arrays, self.meta.channels, self.meta.dims)

    def save(self, path: Path, overwrite: bool = False) -> None:
        with whole_file(path, overwrite) as stream:
            stream.write(self.file)

    def check_channels(self, channels: int, source: str) -> None:
        if channels != self.meta.channels:
            raise InputError(
                f"the model was fitted on {self.meta.channels} channels but {source} has "
                f"{channels}; fit a model on a recording of the same channels"
            )


def is_model(path: Path) -> bool:
    with open_input(path) as stream:
        try:
            return _META in zipfile.ZipFile(stream).namelist()
        except (OSError, *_UNREADABLE):
            return path.suffix == ".model"


def load_model(path: Path) -> Model:
    with open_input(path) as stream:
        return read_model(stream.read(MAX_MODEL_BYTES + 1), str(path))


def read_model(file: bytes, name: str) -> Model:
    """A model that is safe to run: finite, and of the shapes its step expects."""
    try:
        model = _parse(file, name)
        check_statistics(model.arrays, model.meta.channels)
        model.program()
    except ValidationError as error:
        cause = first_problem(error)
    except KeyError as error:
        cause = f"missing part: {error.args[0]}"
    except _UNREADABLE as error:
        cause = str(error).partition("\n")[0]  # NumPy goes on to suggest unpickling
    else:
        return model
    raise InputError(f"{name} is not a usable model ({cause}); make one with `spikeloop fit`")


def _parse(file: bytes, name: str) -> Model:
    archive = zipfile.ZipFile(io.BytesIO(file))
    members = archive.infolist()
    if max(len(file), sum(member.file_size for member in members)) > MAX_MODEL_BYTES:
        raise ValueError(f"larger than {MAX_MODEL_BYTES >> 20} MiB")
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("unknown compression")
    contents = {m.filename: archive.open(m).read(m.file_size) for m in members}
    meta = json.loads(contents.pop(_META))
    if meta["version"] > MODEL_VERSION:
        raise InputError(
            f"{name} is a version {meta['version']} model, newer than this release reads; "
            "upgrade spikeloop"
        )
    arrays = {key.removesuffix(".npy"): _parse_array(key, data) for key, data in contents.items()}
    return Model(ModelMeta.model_validate(meta), arrays)


def _parse_array(name: str, data: bytes) -> Floats:
    """Unlike `np.load`, this believes no header's size and accepts no other type."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype != np.dtype("<f8") or fortran_order:
        raise ValueError(f"{name} is not a float64 array in C order")
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell()).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array
