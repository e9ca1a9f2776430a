"""Installing the systemd service."""

import os
import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path

from spikeloop.core.errors import InputError
from spikeloop.core.files import atomic_write

_SYSTEM_FILES = {
    "spikeloop.service": "etc/systemd/system/spikeloop.service",
    "sysusers.conf": "etc/sysusers.d/spikeloop.conf",
    "sysctl.conf": "etc/sysctl.d/60-spikeloop.conf",
    "udev.rules": "etc/udev/rules.d/60-spikeloop.rules",
}
_CONFIG = "etc/spikeloop/spikeloop.toml"
_STATE_DIRECTORY = "var/lib/spikeloop"
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by ProtectHome and PrivateTmp
_ACTIVATE = (
    ("systemd-sysusers", f"/{_SYSTEM_FILES['sysusers.conf']}"),
    ("sysctl", "--quiet", "--load", f"/{_SYSTEM_FILES['sysctl.conf']}"),
    ("udevadm", "control", "--reload"),
    ("udevadm", "trigger", "--name-match=cpu_dma_latency"),
    ("systemctl", "daemon-reload"),
)


def install(root: Path, python: Path | None, overwrite: bool) -> dict[str, list[str]]:
    """Write the files under `root`, and if that is `/`, tell the system. A config is kept."""
    live = root.resolve() == Path("/")
    if live and os.geteuid():
        raise InputError("installing the service needs root; use sudo, or --root to only stage it")
    if live:
        _check_reachable([python] if python else [Path(sys.executable), Path(__file__)])
    packaged = resources.files(__package__)
    wanted = {
        root / target: (packaged / "system" / name).read_text()
        for name, target in _SYSTEM_FILES.items()
    }
    unit = root / _SYSTEM_FILES["spikeloop.service"]
    wanted[unit] = wanted[unit].replace("@PYTHON@", _quoted(python or Path(sys.executable)))
    if not (root / _CONFIG).exists():
        wanted[root / _CONFIG] = (packaged / "examples" / "simulator.toml").read_text()
    try:
        for path, text in wanted.items():
            if path.exists() and path.read_bytes() != text.encode() and not overwrite:
                raise InputError(f"{path} exists and differs; pass --force to replace it")
        for path, text in wanted.items():
            _make_parents(path)
            with atomic_write(path, overwrite=True) as stream:
                stream.write(text.encode())
            path.chmod(0o644)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}; check --root") from None
    failed = [" ".join(command) for command in _ACTIVATE if live and not _succeeds(command)]
    start = ["spikeloop doctor /" + _CONFIG, "systemctl enable --now spikeloop"]
    return {"written": [str(path) for path in wanted], "still_to_run": failed + start}


def act_as_service(config: Path, root: Path = Path("/")) -> None:
    """If this is the installed config, have its default paths lead where the service's do."""
    if config.resolve() == (root / _CONFIG).resolve():
        os.environ.setdefault("STATE_DIRECTORY", str(root / _STATE_DIRECTORY))


def _make_parents(path: Path) -> None:
    """Create the missing folders, open to the service's user whatever root's umask."""
    for directory in reversed(path.parents):
        if not directory.is_dir():
            directory.mkdir()
            directory.chmod(0o755)


def _check_reachable(paths: list[Path]) -> None:
    for path in (*paths, *(path.resolve() for path in paths)):
        if any(path.is_relative_to(hidden) for hidden in _HIDDEN):
            raise InputError(
                f"the service could not reach {path}; install spikeloop with the system's Python "
                "in a place such as /opt/spikeloop, and run the installer from there"
            )


def _quoted(path: Path) -> str:
    text = str(path.absolute())
    if not text.isprintable() or set(text) & set("\"'\\$"):
        raise InputError(f"systemd cannot run {text}; install spikeloop under a plainer path")
    return '"' + text.replace("%", "%%") + '"'


def _succeeds(command: tuple[str, ...]) -> bool:
    return bool(shutil.which(command[0])) and subprocess.call(command, stdout=sys.stderr) == 0
