"""The commands as an LSL stream, for LabRecorder. To the loop it is one more subscriber."""

import threading

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, SECOND
from spikeloop.core.log import log
from spikeloop.drivers.lsl.finder import load_pylsl
from spikeloop.protocol.client import Client, Command
from spikeloop.protocol.endpoints import Keyring, reachable
from ..config import MirrorSettings
from .sockets import is_local

_POLL_S = 0.1


class LslMirror:
    """Mirrors from construction until `close`. `keyring` is that of the command socket."""

    def __init__(
        self, settings: MirrorSettings, commands: str, keyring: Keyring | None = None
    ) -> None:
        check_mirror(settings, keyed=keyring is not None)
        pylsl = load_pylsl(settings.loopback)
        self._settings = settings
        labels = _labels(settings)
        # Irregular, because a new model can change the bin width.
        info = pylsl.StreamInfo(
            settings.stream, "Control", len(labels), 0, pylsl.cf_double64, settings.source_id
        )
        info.set_channel_labels(labels)
        self._outlet = pylsl.StreamOutlet(info)
        log.warning(
            "LSL cannot restrict its readers, so the mirror gives the commands, and with them "
            "what is typed, to any user or machine that reaches its port; keep them out with a "
            "firewall, or turn lsl_mirror off"
        )
        # A record wants each command as it was sent, however late this thread reads it.
        self._client = Client(
            _from_loopback(reachable(commands)),
            key=keyring.own_client() if keyring else None,
            every=True,
            quiet_after_s=float("inf"),
        )
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lsl-mirror", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while not self._stopping.is_set():
            if command := self._client.wait(_POLL_S):
                # LSL's clock is the monotonic one, so the stamp is the moment of the send.
                self._outlet.push_sample(
                    _as_sample(command, self._settings), command.sent_ns / SECOND
                )

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._client.close()
        self._outlet = None


def check_mirror(settings: MirrorSettings, keyed: bool) -> None:
    """Refuse a mirror that would announce to the network what the keys protect."""
    if keyed and not (settings.loopback or settings.public):
        raise InputError(
            "lsl_mirror would offer the commands to the whole network, although access.keys is "
            "set; set lsl_mirror.loopback, or lsl_mirror.public if that is meant"
        )


def _from_loopback(endpoint: str) -> str:
    """Connect from the one address that every allow list admits."""
    return endpoint if is_local(endpoint) else endpoint.replace("tcp://", "tcp://127.0.0.1:0;")


def _labels(settings: MirrorSettings) -> list[str]:
    axes = [*"xyz", *range(FIRST_DIMS, settings.dims)]
    points = [f"{kind}_{axis}" for kind in ("pos", "vel") for axis in axes]
    return [*points, "flags", "state", "seq", *["p_click", "clicks"] * settings.click]


def _as_sample(command: Command, settings: MirrorSettings) -> list[float]:
    pos, vel = (
        [*point, *[0.0] * settings.dims][: settings.dims] for point in (command.pos, command.vel)
    )
    click = [command.p_click, command.clicks] * settings.click
    return [*pos, *vel, command.flags, command.state, command.seq, *click]
