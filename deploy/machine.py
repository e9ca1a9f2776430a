"""Reading the kernel's settings that bear on the loop's core."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from spikeloop.core.limits import RMEM_MAX

_CPUS = "sys/devices/system/cpu"
_RECEIVE_BUFFER_BYTES = 8 << 20
_SHALLOW_US = 10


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
    yield finding("idle states", found, held_awake or exit_us <= _SHALLOW_US, fix)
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
    enough = buffer and int(buffer) >= _RECEIVE_BUFFER_BYTES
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
    """The CPUs in a kernel list such as `1,4-6`."""
    ranges = [part.split("-") for part in (text or "").split(",") if part[:1].isdigit()]
    return {cpu for ends in ranges for cpu in range(int(ends[0]), int(ends[-1]) + 1)}
