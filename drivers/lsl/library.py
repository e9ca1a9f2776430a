"""Loading liblsl, which not every platform's pylsl brings along."""

from typing import Any

from spikeloop.core.errors import InputError

_LOOPBACK = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""


def load_pylsl(loopback: bool = False) -> Any:
    """liblsl reads its configuration once, so the first user in a process settles `loopback`."""
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError):
        raise InputError(
            "LSL needs pylsl and liblsl, which cannot be loaded; pip install pylsl, and where its "
            "wheel has no library, install liblsl and set PYLSL_LIB to its path"
        ) from None
    if loopback:
        try:
            pylsl.set_config_content(_LOOPBACK)
        except NotImplementedError:
            raise InputError("this liblsl cannot be kept to loopback; install 1.18") from None
    return pylsl
