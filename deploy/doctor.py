"""Checking a machine and a config before a subject depends on them. It opens no device."""

import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zmq

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, RMEM_MAX
from spikeloop.core.native import Ints, address_of, new_doorbell, now_ns, wait_for_doorbell
from spikeloop.daemon.config import Config, Realtime, configured_model
from spikeloop.daemon.network.sockets import check_exposure, check_mirror
from spikeloop.daemon.realtime.loop import BUCKETS, percentiles_us, tally
from spikeloop.daemon.realtime.placement import REMEDY, Placement
from spikeloop.protocol.endpoints import Keyring, bind
from spikeloop.protocol.names import BOTH

_CPUS = "sys/devices/system/cpu"
_MIN_RECEIVE_BUFFER_BYTES = 8 << 20
_MAX_IDLE_EXIT_US = 10
_WAKE_UPS_PER_CALL = 200  # of the jitter test, 1 ms apart; Ctrl-C gets in between calls
_MIN_FREE_DISK_GB = 5


class Finding(NamedTuple):
    check: str
    status: str  # ok, warn, fail or unknown
    found: str
    fix: str = ""


def finding(check: str, found: str | None, good: object, fix: str, bad: str = "warn") -> Finding:
    if found is None:
        return Finding(check, "unknown", "not reported by this kernel")
    return Finding(check, "ok", found) if good else Finding(check, bad, found or "none", fix)


def check_machine(cpu: int, held_awake: bool, root: Path = Path("/")) -> Iterator[Finding]:
    def read(path: str | Path) -> str | None:
        try:
            return (root / path).read_text().strip()
        except OSError:
            return None

    boot = "add {} to the kernel command line and reboot".format
    version = read("proc/sys/kernel/version") or ""
    real_time = "PREEMPT_RT" in version or read("sys/kernel/realtime") == "1"
    fix = "hard deadlines need a PREEMPT_RT kernel, such as Debian's linux-image-rt-amd64"
    yield finding("kernel", version, real_time, fix)

    isolated = read(f"{_CPUS}/isolated")
    fix = boot(f"isolcpus=managed_irq,domain,{cpu}")
    yield finding("isolated CPUs", isolated, cpu in _cpu_list(isolated), fix)
    tickless = read(f"{_CPUS}/nohz_full") or ""
    fix = boot(f"nohz_full={cpu} rcu_nocbs={cpu}")
    yield finding("tickless CPUs", tickless, cpu in _cpu_list(tickless), fix)

    governor = read(f"{_CPUS}/cpu{cpu}/cpufreq/scaling_governor")
    fix = boot("cpufreq.default_governor=performance")
    yield finding("frequency governor", governor, governor == "performance", fix)
    states = (root / _CPUS / f"cpu{cpu}/cpuidle").glob("state*/latency")
    exit_us = max((int(read(state) or 0) for state in states), default=0)
    found = "held shallow by the daemon" if held_awake else f"deepest takes {exit_us} µs to leave"
    fix = "run as the installed service, whose udev rule opens /dev/cpu_dma_latency to it"
    yield finding("idle states", found, held_awake or exit_us <= _MAX_IDLE_EXIT_US, fix)
    siblings = read(f"{_CPUS}/cpu{cpu}/topology/thread_siblings_list")
    alone = _cpu_list(siblings) - {cpu} <= _cpu_list(isolated)
    yield finding("CPUs on this core", siblings, alone, boot("nosmt"))

    routes = (root / "proc/irq").glob("*/effective_affinity_list")
    interrupts = sum(cpu in _cpu_list(read(route)) for route in routes)
    fix = boot(f"irqaffinity=<all CPUs but {cpu}>") + ", and stop irqbalance"
    yield finding("interrupts", f"{interrupts} routed to CPU {cpu}", not interrupts, fix)
    mask = read("sys/devices/virtual/workqueue/cpumask")
    clear = mask and not int(mask.replace(",", ""), 16) >> cpu & 1
    yield finding("workqueue CPU mask", mask, clear, boot(f"isolcpus=managed_irq,domain,{cpu}"))

    buffer = read("proc/sys/net/core/rmem_max")
    enough = buffer and int(buffer) >= _MIN_RECEIVE_BUFFER_BYTES
    yield finding("largest receive buffer", buffer, enough, f"sysctl net.core.rmem_max={RMEM_MAX}")
    huge = read("sys/kernel/mm/transparent_hugepage/enabled")
    fix = boot("transparent_hugepage=madvise")
    yield finding("huge pages", huge, huge and "[always]" not in huge, fix)
    moved = read("proc/sys/vm/compact_unevictable_allowed")
    fix = "sysctl vm.compact_unevictable_allowed=0"
    yield finding("compaction of locked pages", moved, moved == "0", fix)
    clock = read("sys/devices/system/clocksource/clocksource0/current_clocksource")
    quick = clock in ("tsc", "arch_sys_counter")
    yield finding("clock source", clock, quick, boot("clocksource=tsc"))


def _cpu_list(text: str | None) -> set[int]:
    """Parse a kernel list of CPUs, such as `1,4-6`."""
    ranges = [part.split("-") for part in (text or "").split(",") if part[:1].isdigit()]
    return {cpu for ends in ranges for cpu in range(int(ends[0]), int(ends[-1]) + 1)}


def wake_up_jitter_us(placement: Placement, seconds: float) -> dict[str, float | None]:
    histogram = np.zeros(BUCKETS, np.int64)
    doorbell = new_doorbell()
    _sleep_repeatedly(doorbell, histogram, 0)  # compile at ordinary priority
    calls = max(1, round(seconds * 1000 / _WAKE_UPS_PER_CALL))
    with ThreadPoolExecutor(1, initializer=placement.promote_loop) as thread:
        for _ in range(calls):
            thread.submit(_sleep_repeatedly, doorbell, histogram, _WAKE_UPS_PER_CALL).result()
    return percentiles_us(histogram)


@kernel
def _sleep_repeatedly(doorbell: Ints, histogram: Ints, times: int) -> None:
    due_ns = now_ns()
    for _ in range(times):
        due_ns += MS
        wait_for_doorbell(address_of(doorbell), due_ns)
        tally(histogram, now_ns() - due_ns)


def examine(config: Config | None, seconds: float) -> list[Finding]:
    """Check the machine and any config, measuring the wake-up jitter for `seconds`."""
    settings = config.realtime if config else Realtime()
    placement = Placement(settings)
    with placement.avoiding_loop_core():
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
    model.check_output()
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
    if config.access.keys:
        return "keys"
    return "address list" if config.access.allow else "loopback"


def _check_disk(directory: Path) -> Finding:
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        return Finding("disk", "fail", f"cannot write in {existing}", "change record.directory")
    free_gb = shutil.disk_usage(existing).free / 1e9
    fix = "free some space, or change record.directory"
    enough = free_gb >= _MIN_FREE_DISK_GB
    return finding("disk", f"{free_gb:.1f} GB free in {existing}", enough, fix)
