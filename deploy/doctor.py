"""Checking a machine and a config before a subject depends on them. It opens no device."""

import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import zmq

from spikeloop.core.errors import InputError
from spikeloop.daemon.config import Config, Realtime, configured_model
from spikeloop.daemon.network.access import check_exposure
from spikeloop.daemon.network.lsl_mirror import check_mirror
from spikeloop.daemon.realtime.placement import REMEDY, Placement
from spikeloop.protocol.endpoints import bind
from spikeloop.protocol.keys import Keyring
from spikeloop.protocol.names import BOTH
from .jitter import wake_up_jitter_us
from .machine import Finding, check_machine, finding

_ENOUGH_DISK_GB = 5


def examine(config: Config | None, seconds: float) -> list[Finding]:
    settings = config.realtime if config else Realtime()
    placement = Placement(settings)
    with placement.keeping_clear():
        placement.try_locking()
        jitter_us = wake_up_jitter_us(placement, seconds)
    refused = placement.refused()
    bad = "fail" if settings.required else "warn"
    asked = {"SCHED_FIFO": settings.priority, "locked memory": settings.lock_memory}
    granted = " and ".join(name for name, wanted in asked.items() if wanted)
    found = f"{granted} granted on CPU {placement.cpu}" if granted else "none asked for"
    found = f"refused: {refused}" if refused else found
    budget_us = 1000 * ((config and config.bin_ms) or 1) / 2
    return [
        finding("real-time rights", found, not refused, REMEDY, bad),
        finding(
            "wake-up jitter",
            ", ".join(f"{name} {value} µs" for name, value in jitter_us.items()),
            (jitter_us["max"] or 0) < budget_us,
            f"it exceeds half a bin ({budget_us:g} µs); mend the other findings or use wider bins",
        ),
        *check_machine(placement.cpu, placement.awake),
        *(_check_config(config) if config else ()),
    ]


def _check_config(config: Config) -> Iterator[Finding]:
    yield _attempt("model", lambda: _check_model(config))
    yield _attempt("access", lambda: _check_access(config))
    with zmq.Context() as context:
        for name, endpoint in config.sockets:
            with context.socket(zmq.PUB) as socket:
                yield _attempt(f"{name} socket", lambda: bind(socket, endpoint, f"sockets.{name}"))  # noqa: B023
    for source in config.source:
        if getattr(source, "backend", None) == "sdk" and getattr(source, "may_reset", False):
            cause = "the sdk backend resets a device that is not running, also after a silence"
            yield Finding("device reset", "warn", cause, "on a shared rig, set may_reset = false")
    if config.record.enabled:
        yield _check_disk(config.record.directory)


def _attempt(check: str, action: Callable[[], str]) -> Finding:
    try:
        return Finding(check, "ok", action())
    except InputError as error:
        cause, _, remedy = str(error).rpartition("; ")
        return Finding(check, "fail", cause, remedy)


def _check_model(config: Config) -> str:
    model = configured_model(config)
    if model is None:
        return "none configured"
    stated = [getattr(source, "channels", None) for source in config.source]
    counts = [len(ids) if isinstance(ids, list) else ids for ids in stated if ids]
    if len(counts) == len(stated):
        model.check_source(sum(counts), BOTH, "the source")  # only an open one tells its features
    return f"{model.meta.decoder}, {model.meta.electrodes} channels, {model.bin_s * 1000:g} ms"


def _check_access(config: Config) -> str:
    for name, endpoint in config.sockets:
        check_exposure(endpoint, f"sockets.{name}", config.access)
    if config.access.keys:
        Keyring(config.access.keys)
    if config.lsl_mirror.enabled:
        check_mirror(config.lsl_mirror, keyed=config.access.keys is not None)
    return "keys" if config.access.keys else "address list" if config.access.allow else "loopback"


def _check_disk(directory: Path) -> Finding:
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        return Finding("disk", "fail", f"cannot write in {existing}", "change record.directory")
    free_gb = shutil.disk_usage(existing).free / 1e9
    fix = "free some space, or change record.directory"
    return finding("disk", f"{free_gb:.1f} GB free in {existing}", free_gb >= _ENOUGH_DISK_GB, fix)
