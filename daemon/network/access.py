"""Keeping sockets on this machine, unless the config says who else may use them."""

import ipaddress
from pathlib import Path

from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem
from ..config import Access


def is_local(endpoint: str) -> bool:
    if endpoint.startswith(("ipc://", "inproc://")):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "lo"


def access_from(keys: Path | None, allow: list[str]) -> Access:
    """The options --keys and --allow as a config's [access]."""
    try:
        return Access(keys=keys, allow=allow)
    except ValidationError as error:
        raise InputError(f"{first_problem(error)}; give --allow such as 192.168.10.0/24") from None


def check_exposure(endpoint: str, setting: str, access: Access) -> None:
    """Refuse an endpoint that any machine could use. `setting` is a config's key, or an option."""
    if "://" not in endpoint or is_local(endpoint) or access.keys or access.allow:
        return  # what is no endpoint at all is refused when it is bound
    prefix = "--" if setting.startswith("--") else "access."
    raise InputError(
        f"{setting} = {endpoint!r} would be open to anyone on the network; "
        f"set {prefix}keys (see `spikeloop keys`) or list the machines in {prefix}allow"
    )
