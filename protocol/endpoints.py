"""Finding the daemon's other sockets from the endpoints that its status lists."""

from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError
from .client import Client


def reachable(bound: str, control: str = "") -> str:
    """A socket bound to every interface is reached at the address that `control` was."""
    host = control.rpartition(":")[0] if control.startswith("tcp://") else "tcp://127.0.0.1"
    return bound.replace("tcp://0.0.0.0", host)


def open_client(control: str, key: Path | None, timeout_s: float) -> Client:
    """Asks the control socket where the others are."""
    options: dict[str, Any] = {"control": control, "key": key, "timeout_s": timeout_s}
    try:
        with Client(None, **options) as probe:
            bound = probe.status()["endpoints"]
        commands, behavior = (reachable(bound[n], control) for n in ("commands", "behavior"))
        return Client(commands, behavior=behavior, **options)
    except TimeoutError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(f"{error}; check --endpoint and --key") from None
