"""Reading the config again, and applying what can change without a restart."""

from concurrent.futures import Future

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.threads import Background
from spikeloop.decoders.pipeline.instance import DecoderInstance
from ..config import Config, configured_model, load_config
from .rig import Rig
from .roster import Roster
from .settings import stated_in
from .state_store import StateStore

_RELOADABLE = {"model", "output", "channels", "adapt", "autostart"}


class Reloader:
    """Reloads the config. Set `wanted`, even in a signal handler, and keep calling `advance`."""

    def __init__(
        self, config: Config, roster: Roster, rig: Rig, state_store: StateStore, loader: Background
    ) -> None:
        self.wanted = False
        self.config = config
        self._roster = roster
        self._rig = rig
        self._state_store = state_store
        self._loader = loader
        self._reading: Future[tuple[Config, DecoderInstance | None]] | None = None

    @property
    def busy(self) -> bool:
        return self._reading is not None

    def advance(self) -> None:
        if self.wanted and not self._reading:
            self.wanted = False
            self._reading = self._loader.submit(self._read)
        if self._reading and self._reading.done():
            future = self._reading
            self._reading = None
            if error := future.exception():
                log.error("reload refused; nothing has changed", cause=str(error))
            else:
                self._apply(*future.result())

    def _read(self) -> tuple[Config, DecoderInstance | None]:
        if self.config.file is None:
            raise InputError("this daemon was not started from a file")
        config = load_config(self.config.file)
        model = configured_model(self._roster.applied_to(config))
        return config, self._rig.prepare(model) if model else None

    def _apply(self, config: Config, instance: DecoderInstance | None) -> None:
        changed = {name for name, value in config if value != getattr(self.config, name)}
        reloadable = _RELOADABLE | {"bin_ms"} if instance else _RELOADABLE
        live = self._rig.model
        if instance and instance.model.id not in (self._state_store.model_id, live and live.id):
            self._state_store.before_replacing_model()
            self._rig.load(instance)
        self._rig.configure(stated_in(config))
        if fixed := changed - reloadable:
            log.warning("these take effect only at a restart", keys=sorted(fixed))
        update = {name: getattr(config, name) for name in reloadable}
        self.config = self.config.model_copy(update=update)
        self._state_store.model_id = instance.model.id if instance else None
        self._state_store.bin_ms = self.config.bin_ms
        log.info("reloaded")
