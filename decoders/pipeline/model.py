"""A fitted decoder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from spikeloop.core.errors import InputError, describe
from spikeloop.core.files import whole_file
from spikeloop.core.limits import SECOND
from ..base import Arrays, Decoder
from ..registry import find_decoder
from .adjustment import Adjustment
from .channels import check_statistics
from .model_file import (
    MODEL_VERSION,
    ModelMeta,
    id_of,
    pack_model,
    read_file,
    refusing_damage,
    unpack_model,
)
from .output import Motion
from .program import Program


@dataclass(frozen=True)
class Model:
    meta: ModelMeta
    arrays: Arrays  # the decoder's own, and those of `channel_statistics`

    @property
    def bin_s(self) -> float:
        return self.meta.bin_ns / SECOND

    @property
    def decoder(self) -> Decoder:
        return find_decoder(self.meta.decoder)

    @property
    def motion(self) -> Motion:
        meta = self.meta
        return Motion(
            meta.bin_ns, meta.dims, meta.blend, meta.peak_speed, meta.gain, meta.smooth_ms
        )

    @cached_property
    def adjustment(self) -> Adjustment | None:
        """What adaptation had made of it when it was saved."""
        return Adjustment.among(self.arrays)

    def adapted(self, arrays: Arrays) -> "Model":
        """With these arrays of an adjustment, and of what adaptation knew."""
        return Model(
            self.meta.model_copy(update={"version": MODEL_VERSION}), {**self.arrays, **arrays}
        )

    def on_todays_channels(self, adjustment: Adjustment | None) -> "Model":
        """For judging the input only: its channel statistics are those that it now expects."""
        today = adjustment.todays_statistics(self.arrays) if adjustment else None
        return Model(self.meta, {**self.arrays, **today}) if today else self

    def tuned(self, gain: float, smooth_ms: float) -> "Model":
        changed = {"version": MODEL_VERSION, "gain": gain, "smooth_ms": smooth_ms}
        return Model(ModelMeta.model_validate(self.meta.model_dump() | changed), self.arrays)

    @cached_property
    def file(self) -> bytes:
        return pack_model(self.meta, self.arrays)

    @cached_property
    def id(self) -> str:
        return id_of(self.file)

    def program(self) -> Program:
        return self.build(self.arrays)

    def build(self, arrays: Arrays) -> Program:
        """KeyError or ValueError if the arrays do not suit the decoder."""
        try:
            program = self.decoder.build(arrays, self.meta.channels, self.meta.dims)
        except (InputError, KeyError, ValueError):
            raise
        except (Exception, SystemExit) as error:
            raise ValueError(f"`build` failed with {describe(error)}") from error
        if not isinstance(program, Program):
            raise ValueError("`build` gave no Program")
        return program

    def save(self, path: Path, overwrite: bool = False) -> None:
        with whole_file(path, overwrite) as stream:
            stream.write(self.file)

    def check_channels(self, channels: int, source: str) -> None:
        if channels != self.meta.channels:
            raise InputError(
                f"the model was fitted on {self.meta.channels} channels but {source} has "
                f"{channels}; fit a model on a recording of the same channels"
            )


def load_model(path: Path) -> Model:
    return read_model(read_file(path), str(path))


def read_model(file: bytes, name: str) -> Model:
    """A model that is safe to run: finite, and of the shapes its step expects."""
    model = Model(*unpack_model(file, name))
    # Packed again, it would gain any field added since, and with that another id.
    vars(model)["file"] = file
    with refusing_damage(name):
        check_statistics(model.arrays, model.meta.channels)
        if model.adjustment:
            model.adjustment.check(model.meta.channels, model.meta.dims)
        model.program()
    return model
