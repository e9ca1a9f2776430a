"""The daemon's TOML file."""

import ipaddress
import os
import socket
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import webencodings
from pydantic import AfterValidator, Field, PrivateAttr, SerializeAsAny, ValidationError

from spikeloop.core.errors import InputError, first_problem, suggest
from spikeloop.core.files import open_input
from spikeloop.core.limits import (
    FIRST_DIMS,
    MAX_DIMS,
    MAX_LIVE_BIN_MS,
    MIN_BIN_MS,
    MS,
    bin_ns_from_ms,
)
from spikeloop.core.options import Table, match_case, normalize_case
from spikeloop.core.plugins import all_names
from spikeloop.decoders.adaptation.settings import AdaptSettings
from spikeloop.decoders.pipeline.instance import ChannelSettings
from spikeloop.decoders.pipeline.model import Model, load_model
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.drivers.base import DRIVERS, ConfigPath, SourceSettings, find_driver
from spikeloop.protocol.subject import Subject

_MAX_BYTES = 1 << 20
_MANUAL = "docs/reference/config.md"
_UNDECODABLE = "\ufffd"  # what decoding puts in place of a bad byte

Settings = TypeVar("Settings", bound=Table)


class Realtime(Table):
    cpu: int | None = Field(default=None, ge=0)
    """The loop's core, counted from 0. Default: the last."""
    priority: int = Field(default=80, ge=0, le=98)
    """The loop's SCHED_FIFO priority; 0 for ordinary scheduling."""
    lock_memory: bool = True
    """Lock the process in RAM."""
    keep_awake: bool = True
    """Hold the CPUs out of deep idle states, if `/dev/cpu_dma_latency` is writable."""
    required: bool = False
    """Refuse to start if the core, the priority or the memory lock is denied, instead of
    warning."""
    wait: Literal["sleep", "spin"] = "sleep"
    """`spin` polls for up to four fifths of each bin, and moves the drivers and ZeroMQ to other
    cores."""
    stale_ms: float = Field(default=25, ge=1, le=1000)
    """Input is stale after a silence this long. A spike that is later than this is not decoded."""
    catch_up_ms: float = Field(default=250, ge=1, le=2000)
    """After a stall up to this long, every bin is still sent. After a longer one, the loop skips to
    the present."""


class Sockets(Table):
    commands: str = "tcp://127.0.0.1:5560"
    """Publishes a command for every bin."""
    control: str = "tcp://127.0.0.1:5561"
    """Takes requests, from `ctl` for example."""
    behavior: str = "tcp://127.0.0.1:5562"
    """Takes what the task showed and measured."""
    telemetry: str = "tcp://127.0.0.1:5563"
    """Publishes the status and the channels' rates."""


def _address_or_network(entry: str) -> str:
    ipaddress.ip_network(entry, strict=False)
    return entry


class Access(Table):
    keys: ConfigPath | None = None
    """A directory made by `spikeloop keys`. Every socket then needs a key."""
    allow: list[Annotated[str, AfterValidator(_address_or_network)]] = Field(default_factory=list)
    """The other machines to admit to any socket, such as `["192.168.10.0/24"]`."""


class MirrorSettings(Table):
    enabled: bool = False
    """Copy each command to an LSL outlet."""
    stream: str = Field(default="spikeloop-commands", min_length=1)
    """The outlet's name."""
    source_id: str = Field(
        default_factory=lambda: f"spikeloop-commands-{socket.gethostname()}", min_length=1
    )
    """The outlet's source id. Default: `spikeloop-commands-` and the host's name."""
    loopback: bool = False
    """Answer only this computer's searches."""
    public: bool = False
    """Allow the outlet although `access.keys` is set. LSL has no keys, so anyone can read it."""
    dims: int = Field(default=FIRST_DIMS, ge=FIRST_DIMS, le=MAX_DIMS)
    """How many dimensions of the position and the velocity to send. Default: those of the model
    at the start, and three at least."""
    click: bool = False
    """Also send `p_click` and `clicks`. Default: if the model at the start has a click."""

    def sized_for(self, model: Model | None) -> Self:
        """Return these settings, with what the config leaves open taken from the model."""
        if not model:
            return self
        sizes = {"dims": max(model.meta.dims, FIRST_DIMS), "click": model.meta.click is not None}
        return self.model_copy(update=sizes | self.model_dump(exclude_unset=True))


def _service_state(name: str) -> Path:
    """Place `name` in systemd's StateDirectory if there is one, or else beside the config."""
    return Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0], name)


class Record(Table):
    enabled: bool = True
    """Record a session."""
    raw: bool = False
    """Also record the samples of raw sources, as NS6 files."""
    buffer_s: float = Field(default=30, ge=0.5, le=600)
    """How long the disk may stall before anything is lost."""
    rotate_s: float = Field(default=86_400, ge=1, le=2_500_000)
    """A new file begins after this long."""
    rotate_mb: float | None = Field(default=None, ge=0.01, le=1e7)
    """A new file also begins once the last has passed this many megabytes."""
    directory: ConfigPath = Field(
        default_factory=lambda: _service_state("sessions"), validate_default=True
    )
    """Each run makes a new session here. Default: `sessions`."""


class Config(Table):
    source: list[SerializeAsAny[SourceSettings]] = Field(min_length=1, max_length=16)
    bin_ms: float | None = Field(default=None, ge=MIN_BIN_MS, le=MAX_LIVE_BIN_MS)
    """The width of a bin. Use 1 to 20 on a rig. It must match `model`; a model that is loaded later
    brings its own. Default: the model's, or else 15."""
    model: ConfigPath | None = None
    """The model file to start with. With none, the daemon only bins and records."""
    autostart: bool = False
    """Start the output as soon as there is a model, without a `start` request. An operator's
    pause outranks it."""
    units: str = Field(default="", max_length=16)
    """The task's unit of position, such as `"cm"`. It labels sessions and models, and a model in
    another unit of length is refused. Default: the source's."""
    state: ConfigPath = Field(
        default_factory=lambda: _service_state("spikeloop.state"), validate_default=True
    )
    """The file that keeps what an operator has loaded and set. Default: the config's name,
    ending `.state`. Each subject has one, with their id before that ending."""
    models: ConfigPath = Field(
        default_factory=lambda: _service_state("models"), validate_default=True
    )
    """Where a calibration around your own task saves its model. The console offers these too.
    Default: `models`."""
    subject: Subject = Subject()
    output: OutputSettings = OutputSettings()
    channels: ChannelSettings = ChannelSettings()
    adapt: AdaptSettings = AdaptSettings()
    realtime: Realtime = Realtime()
    sockets: Sockets = Sockets()
    access: Access = Access()
    lsl_mirror: MirrorSettings = MirrorSettings()
    record: Record = Field(default_factory=dict, validate_default=True)
    _file: Path | None = PrivateAttr(default=None)

    @property
    def file(self) -> Path | None:
        return self._file


def load_config(path: Path) -> Config:
    with open_input(path) as stream:
        data = stream.read(_MAX_BYTES + 1)
    try:
        if len(data) > _MAX_BYTES:
            raise InputError("it is too large to be a config; give a TOML file")
        own_state = {"state": str(_service_state(f"{path.stem}.state"))}
        table = own_state | normalize_case(Config, _parse_toml(data))
        config = parse_config(table, path.absolute().parent)
        config._file = path.absolute()
        return config
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_config(table: dict[str, Any], directory: Path) -> Config:
    """Validate a table as a config. Its paths are relative to `directory`."""
    table = normalize_case(Config, table)
    sources = table.get("source")
    if sources is None:
        _refuse_unknown_keys(Config, table, "")
    if not sources or not isinstance(sources, list):
        raise InputError('it names no source; add a [[source]] table with driver = "simulator"')
    settings = [_parse_source(source, directory) for source in sources]
    return _validate(Config, {**table, "source": settings}, directory, "")


def configured_model(config: Config) -> Model | None:
    model = load_model(config.model) if config.model else None
    if model and config.bin_ms and bin_ns_from_ms(config.bin_ms) != model.meta.bin_ns:
        raise InputError(
            f"{config.model} was fitted on {model.meta.bin_ns / MS:g} ms bins but bin_ms is "
            f"{config.bin_ms:g}; change bin_ms, or fit with --bin-ms {config.bin_ms:g}"
        )
    return model


def _parse_toml(data: bytes) -> dict[str, Any]:
    # A legacy code page is harmless in comments, so it is refused only where it reaches a value.
    text, _ = webencodings.decode(data, "utf-8")
    try:
        table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"not valid TOML: {error}; check the quotes, and write 2.5 rather than 2,5"
        ) from None
    if _UNDECODABLE in repr(table):
        raise InputError("a value has characters in an unknown code page; save the file as UTF-8")
    return table


def _parse_source(table: Any, directory: Path) -> SourceSettings:
    table = normalize_case(SourceSettings, table) if isinstance(table, dict) else {}
    if not isinstance(table.get("driver"), str):
        raise InputError(f"each [[source]] needs a `driver`; choose from {', '.join(DRIVERS)}")
    known = DRIVERS if table["driver"].lower() in DRIVERS else all_names("driver", DRIVERS)
    name = table["driver"] = match_case(known, table["driver"])
    manual = _MANUAL if name in DRIVERS else f"the manual of the driver {name}"
    kind = find_driver(name).Settings
    return _validate(kind, normalize_case(kind, table), directory, "source.", manual)


def _validate(
    kind: type[Settings], table: dict[str, Any], directory: Path, where: str, manual: str = _MANUAL
) -> Settings:
    _refuse_unknown_keys(kind, table, where)
    try:
        return kind.model_validate(table, context={"directory": directory})
    except ValidationError as error:
        raise InputError(f"{where}{first_problem(error)}; see {manual}") from None


def _refuse_unknown_keys(kind: Any, table: dict[str, Any], where: str) -> None:
    for key, value in table.items():
        if key not in kind.model_fields:
            raise InputError(f"unknown key {where + key!r}; {suggest(key, kind.model_fields)}")
        inner = kind.model_fields[key].annotation
        if isinstance(value, dict) and hasattr(inner, "model_fields"):
            _refuse_unknown_keys(inner, value, f"{where}{key}.")
