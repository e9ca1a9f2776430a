"""Reading the config again, and applying what can change without a restart."""

from concurrent.futures import Future

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.running import Running
from ..config import Config, configured_model, load_config
from .background import Background
from .rig import Rig
from .saved_state import Memory, basis_of

_RELOADABLE = {"model", "bin_ms", "output", "channels", "adapt", "autostart"}


class Reloader:
    """Set `wanted`, even from a signal handler, and keep calling `advance`."""

    def __init__(
        self, config: Config, model: Model | None, rig: Rig, memory: Memory, loader: Background
    ) -> None:
        self.wanted = False
        self._config, self._model_id = config, model and model.id
        self._rig, self._memory, self._loader = rig, memory, loader
        self._reading: Future[tuple[Config, Running | None]] | None = None

    @property
    def busy(self) -> bool:
        return self._reading is not None

    def advance(self) -> None:
        if self.wanted and not self._reading:
            self.wanted, self._reading = False, self._loader.submit(self._read)
        if self._reading and self._reading.done():
            future, self._reading = self._reading, None
            if error := future.exception():
                log.error("reload refused; nothing has changed", cause=str(error))
            else:
                self._apply(*future.result())

    def _read(self) -> tuple[Config, Running | None]:
        if self._config.file is None:
            raise InputError("this daemon was not started from a file")
        config = load_config(self._config.file)
        model = configured_model(config)
        return config, self._rig.prepare(model) if model else None

    def _apply(self, config: Config, running: Running | None) -> None:
        model = running.model if running else None
        changed = {name for name, value in config if value != getattr(self._config, name)}
        if running and running.model.id != self._model_id:
            self._rig.load(running)
        for table in ("output", "channels"):
            if table in changed:
                self._rig.set(getattr(config, table).model_dump())
        if "adapt" in changed:
            self._rig.set({"adapt": config.adapt.method})
        if fixed := (changed - _RELOADABLE) | (set() if model else changed & {"bin_ms"}):
            log.warning("these take effect only at a restart", keys=sorted(fixed))
        update = {name: getattr(config, name) for name in _RELOADABLE}
        self._config, self._model_id = self._config.model_copy(update=update), model and model.id
        self._memory.basis = basis_of(config, model)
        log.info("reloaded")
