"""The demo's daemon and console, and the temporary directory that they work in."""

import secrets
import tempfile
from contextlib import ExitStack
from pathlib import Path

from .children import Child

_CONFIG = """\
bin_ms = {bin_ms}

[[source]]
driver = "simulator"
movement = "{movement}"
cortex = "{cortex}"
channels = {channels}
seed = 1  # other noise than in calibration
subject = "{subject}"

[sockets]
commands = "tcp://127.0.0.1:*"
control = "tcp://127.0.0.1:*"
behavior = "tcp://127.0.0.1:*"
telemetry = "tcp://127.0.0.1:*"
"""


class DemoRig:
    """The daemon starts at once and with no model, so that it compiles while the demo fits."""

    def __init__(
        self, cleanup: ExitStack, movement: str, bin_ms: int, channels: int, cortex: str
    ) -> None:
        self._cleanup = cleanup
        temporary = tempfile.TemporaryDirectory(prefix="spikeloop-demo-")
        self._directory = Path(cleanup.enter_context(temporary))
        self.models = self._directory / "models"
        self.models.mkdir()
        self.subject = f"ipc://@spikeloop-demo-{secrets.token_hex(8)}"  # needs no port or file
        config = self._directory / "demo.toml"
        config.write_text(
            _CONFIG.format(
                bin_ms=bin_ms,
                movement=movement,
                channels=channels,
                cortex=cortex,
                subject=self.subject,
            )
        )
        self._daemon = self._start("daemon", "run", config)

    def wait_for_control(self) -> str:
        return str(self._daemon.logged("ready")["control"])

    def start_console(self, control: str, port: int) -> Child:
        options = ("--endpoint", control, "--port", port, "--models", self.models, "--demo")
        return self._start("console", "console", *options)

    def _start(self, name: str, *arguments: object) -> Child:
        child = Child(name, self._directory, *arguments)
        self._cleanup.callback(child.stop)
        return child
