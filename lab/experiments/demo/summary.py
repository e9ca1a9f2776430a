"""The demo's figures: live in the terminal, and at the end."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from spikeloop.core.log import log
from spikeloop.protocol.client import Client
from spikeloop.protocol.names import SUCCESS
from spikeloop.simulation.tasks import AnyTask, results_of
from spikeloop.simulation.tasks.keyboard import Keyboard

_REDRAW_S = 0.5
_LOG_EVERY_S = 5.0
_SHOWN_LETTERS = 60
_STATUS_KEYS = ("channels", "bin_ms", "bins", "missed_deadlines", "latency_us", "realtime")


def figures(status: dict[str, Any], task: AnyTask) -> dict[str, Any]:
    return {
        "simulated": True,
        "cortex": status["sources"][0]["cortex"],
        "task": task.name,
        "decoder": status["model"] and status["model"]["decoder"],
        **results_of(task),
        **{key: status[key] for key in _STATUS_KEYS},
    }


@contextmanager
def live_summary(control: str, addresses: dict[str, str], task: AnyTask) -> Iterator[None]:
    """On a thread of its own, since the task's stands still while the output is paused."""
    console = Console(stderr=True)
    done = threading.Event()

    def run() -> None:
        live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
        with Client(None, control=control, timeout_s=1) as client, live:
            while not done.wait(_REDRAW_S if console.is_terminal else _LOG_EVERY_S):
                rows = {"daemon": "not answering"}
                with suppress(TimeoutError):
                    rows = _rows(client.status(), task)
                if console.is_terminal:
                    live.update(_panel(addresses, rows), refresh=True)
                else:
                    log.info("; ".join(text for name, text in rows.items() if name != "typed"))

    thread = threading.Thread(target=run, name="summary", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _rows(status: dict[str, Any], task: AnyTask) -> dict[str, str]:
    outcomes = [trial.outcome for trial in task.trials]
    score = f"{task.name}: {outcomes.count(SUCCESS)} of {len(outcomes)} targets acquired"
    if bits_per_s := task.scores().get("bits_per_s"):
        score += f", {bits_per_s:.1f} bits/s"
    unused = status["unused_channels"]
    latency = status["latency_us"]
    decoder = status["model"]["decoder"]
    return {
        "output": f"{status['state']}, {decoder} in {status['bin_ms']:g} ms bins",
        "array": f"{status['channels'] - len(unused)} of {status['channels']} channels in use",
        "task": score,
        **({"typed": task.text()[-_SHOWN_LETTERS:]} if isinstance(task, Keyboard) else {}),
        "latency": f"median {latency['p50']:,.0f} µs, p99 {latency['p99']:,.0f} µs, "
        f"{status['missed_deadlines']:,} of {status['bins']:,} commands late",
    }


def _panel(addresses: dict[str, str], rows: dict[str, str]) -> Panel:
    table = Table.grid(padding=(0, 2))
    for name, address in addresses.items():
        table.add_row(Text(name, "dim"), Text(address, "bold"))
    for name, text in rows.items():
        table.add_row(Text(name, "dim"), Text(text))
    return Panel.fit(table, title="spikeloop demo, simulated", subtitle="Ctrl-C ends it")
