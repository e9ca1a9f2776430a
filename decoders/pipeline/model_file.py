"""A model's file: a zip of `model.json` and float64 `.npy` arrays. Reading it needs no numba."""

import hashlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_BIN_MS, MAX_CHANNELS, MAX_DIMS, MIN_BIN_MS, MS
from spikeloop.protocol.names import BOTH, CROSSINGS, DimNames, Features
from ..click import ClickMeta

MODEL_VERSION = 3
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
    channels: int = Field(ge=1, le=2 * MAX_CHANNELS)  # the inputs of its step
    bin_ns: int = Field(ge=MIN_BIN_MS * MS, le=MAX_BIN_MS * MS)
    dims: int = Field(ge=0, le=MAX_DIMS)  # 0 if it gives only latent states
    values: bool = False  # its velocities are values of another kind, such as muscles' activity
    blend: float = Field(ge=0, le=1)  # per bin of this model
    # Where the trials of its training data began, and how much to trust the first decoded place.
    trial_start: list[float] = Field(default_factory=list, max_length=MAX_DIMS)
    catching_up: float = Field(default=1.0, ge=0, le=1)
    center: list[float]  # where the cursor starts
    peak_speed: float = Field(gt=0, lt=1e100)
    gain: float = Field(default=1.0, gt=0, le=100)
    smooth_ms: float = Field(default=0.0, ge=0, le=10_000)
    exponent: float = Field(default=1.0, ge=0.1, le=4)  # of the nonlinear gain
    predicted_per_minute: float | None = None  # selections, by the tuning that chose those three
    fitted_on: str | None = Field(default=None, pattern=r"^\d{4}-\d\d-\d\d$")
    units: str = ""
    subject: str | None = None  # the id, if its recordings have one
    options: dict[str, Any] = {}
    training: list[dict[str, Any]] = []
    features: Features = CROSSINGS
    thresholds: list[dict[str, Any]] = []  # the header of each raw source's
    dim_names: DimNames = []
    # Of each dimension, if they may differ in kind.
    peak_speeds: list[Annotated[float, Field(ge=0, lt=1e100)]] = []
    click: ClickMeta | None = None
    compared: list[dict[str, Any]] = []  # the table by which `fit auto` chose it
    knows_channels: bool = True  # False for a network that was imported with no recording
    held_out: dict[str, Any] = {}  # scores on the end of its data, by a fit that had not seen it
    offline: "ModelMeta | None" = None  # a second decoder, which follows the hand and never steers

    @property
    def electrodes(self) -> int:
        """The channels of its source. With both features, each gives two inputs."""
        return self.channels // 2 if self.features == BOTH else self.channels

    @model_validator(mode="after")
    def _center_fits(self) -> Self:
        if len(self.center) != self.dims or max(map(abs, self.center), default=0) > 1e100:
            raise ValueError("center must be a point with `dims` coordinates")
        if {len(self.dim_names), len(self.peak_speeds)} - {0, self.dims}:
            raise ValueError("dim_names and peak_speeds must have an entry for each dimension")
        if self.electrodes > MAX_CHANNELS or (self.features == BOTH and self.channels % 2):
            raise ValueError("no source has such channels")
        return self


def id_of(file: bytes) -> str:
    return hashlib.sha256(file).hexdigest()[:16]


def pack_model(meta: ModelMeta, arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Make the file's bytes. Each array keeps its shape, and is stored as float64."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        # A ZipInfo has a fixed date, so equal models make equal files.
        archive.writestr(zipfile.ZipInfo(_META), meta.model_dump_json(indent=1))
        for name in sorted(arrays):
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, np.asarray(arrays[name], "<f8", order="C"))
    return buffer.getvalue()


def is_model(path: Path) -> bool:
    with open_input(path) as stream:
        try:
            return _META in zipfile.ZipFile(stream).namelist()
        except (OSError, *_UNREADABLE):
            return path.suffix == ".model"


def read_file(path: Path) -> bytes:
    with open_input(path) as stream:
        return stream.read(MAX_MODEL_BYTES + 1)


@contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    """Turn any error from reading or checking a model into an InputError."""
    try:
        yield
    except ValidationError as error:
        cause = first_problem(error)
    except KeyError as error:
        cause = f"missing part: {error.args[0]}"
    except _UNREADABLE as error:
        cause = str(error).partition("\n")[0]  # NumPy goes on to suggest unpickling
    else:
        return
    raise InputError(f"{name} is not a usable model ({cause}); make one with `spikeloop fit`")


def unpack_model(file: bytes, name: str) -> tuple[ModelMeta, dict[str, NDArray[Any]]]:
    """Parse a model's file into its metadata and finite, read-only float64 arrays.

    Their shapes are left for `read_model` to check. `name` is what an InputError calls the file.
    """
    with refusing_damage(name):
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
        arrays = {key.removesuffix(".npy"): _parse_array(key, v) for key, v in contents.items()}
        return ModelMeta.model_validate(meta), arrays


def _parse_array(name: str, data: bytes) -> NDArray[Any]:
    """Parse a `.npy` file. Unlike `np.load`, trust no header's size and accept only float64."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype != np.dtype("<f8") or fortran_order:
        raise ValueError(f"{name} is not a float64 array in C order")
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell()).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array
