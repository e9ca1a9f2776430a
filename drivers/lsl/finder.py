"""Loading liblsl, which pylsl may lack, and choosing one stream among those on the network."""

import time
from typing import Any

from spikeloop.core.errors import InputError
from .settings import LslSettings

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

_SURVEY_S = 1.5  # a shorter search can miss a second outlet
_FORGET_S = 2.0
_POLL_S = 0.05
_MAX_LISTED = 12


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


class Finder:
    """Keeps looking in the background for as long as it exists."""

    def __init__(self, pylsl: Any, settings: LslSettings) -> None:
        self._criteria = settings.criteria()
        self._resolver = pylsl.ContinuousResolver(forget_after=_FORGET_S)
        self._started_s = time.monotonic()

    def matches(self) -> list[Any] | None:
        """None while it is too early to tell. A source id is taken to be unique."""
        found = [
            info
            for info in self._resolver.results()
            if all(getattr(info, key)() == value for key, value in self._criteria.items())
        ]
        surveyed = time.monotonic() - self._started_s >= _SURVEY_S
        return found if surveyed or (found and "source_id" in self._criteria) else None

    def wait(self, timeout_s: float) -> list[Any]:
        while True:
            found = self.matches()
            if found or (found is not None and time.monotonic() - self._started_s >= timeout_s):
                return found
            time.sleep(_POLL_S)

    def only(self, found: list[Any]) -> Any:
        wanted = " and ".join(f"{key} {value!r}" for key, value in self._criteria.items())
        if len(found) > 1:
            raise InputError(
                f"{len(found)} LSL streams have {wanted}: {_listing(found)}; "
                "choose one with `source_id`, or stop the others"
            )
        if not found:
            raise InputError(
                f"no LSL stream has {wanted}; found {_listing(self._resolver.results())}; "
                "start the outlet, or correct `stream`, `type` or `source_id`"
            )
        return found[0]


def _listing(streams: list[Any]) -> str:
    lines = sorted(
        f"{info.name()!r} (type {info.type()!r}, source_id {info.source_id()!r}, "
        f"{info.channel_count()} columns)"
        for info in streams
    )
    more = f" and {len(lines) - _MAX_LISTED} more" if len(lines) > _MAX_LISTED else ""
    return ", ".join(lines[:_MAX_LISTED]) + more if lines else "none"
