"""The daemon's status in Prometheus's text format."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import get_args

from spikeloop.protocol.names import CHANNEL_FAULTS
from spikeloop.protocol.status import AdaptState, State, Status, Telemetry

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BIN_COUNTERS = {
    "bins": "Commands sent.",
    "missed_deadlines": "Commands flagged late.",
    "timed_out_bins": "Bins closed by the host's clock.",
    "stale_bins": "Bins without input.",
    "skipped_bins": "Bins never sent, after a stall.",
    "fault_bins": "Bins in which the decoder had faulted.",
    "unsent_bins": "Commands that ZeroMQ refused; not those that it dropped for a slow reader.",
    "held_bins": "Bins in which the guard held the cursor.",
    "assisted_bins": "Bins in which assist had a share of the movement.",
    "unlogged_bins": "Bins that the recorder's log had no room for.",
}
# Powers of two are edges of the daemon's own buckets, so these counts are exact.
_EDGES_NS = [1 << power for power in range(13, 28)]
_MIDDLE_OF_BUCKET = 2 ** (-1 / 64)  # of its upper edge: the daemon has 32 for each doubling


def exposition(status: Status | None, telemetry: Telemetry | None) -> str:
    """While the daemon is down there is only `spikeloop_up 0`, never its last figures."""
    lines = list(_family("up", "Whether the daemon answers and its bins advance.", bool(status)))
    if status:
        lines += _of_status(status)
    if status and telemetry:
        lines += _of_telemetry(telemetry)
    return "\n".join(lines) + "\n"


def _of_status(status: Status) -> Iterator[str]:
    states = {state: state == status["state"] for state in get_args(State)}
    yield from _family("state", "1 for the state in force.", states, "state")
    yield from _family("bin_seconds", "The bin's width and deadline.", status["bin_ms"] / 1000)
    for name, meaning in _BIN_COUNTERS.items():
        yield from _family(f"{name}_total", meaning, status[name])  # type: ignore[literal-required]
    yield from _family("events_total", "Threshold crossings.", status["events"], "fate")
    for name in ("gain", "assist"):
        yield from _family(name, f"The output's {name}.", status["output"][name])
    channels = {name: len(status["channel_health"][name]) for name in (*CHANNEL_FAULTS, "removed")}
    channels["lost"] = len(status["guard"]["lost"])
    channels["masked"] = len(status["masked"])
    yield from _family("channels", "Channels in each condition.", channels, "condition")
    delays = {rank: us / 1e6 for rank, us in status["delay_us"].items() if us is not None}
    yield from _family("delay_seconds", "From a bin's end to its send.", delays, "rank")
    yield from _family("held", "Whether the guard holds the cursor.", bool(status["guard"]["held"]))
    if status["drift"] is not None:
        yield from _family(
            "drift",
            "The typical channel's shift from its expected rate, in spreads.",
            status["drift"],
        )
    adapt = status["adapt"]
    states = {state: state == adapt["state"] for state in get_args(AdaptState)}
    yield from _family("adapt_state", "1 for what adaptation is doing.", states, "state")
    fates = {"adopted": adapt["updates"], "refused": adapt["refused"]}
    yield from _family("adapt_updates_total", "Updates that adaptation made.", fates, "fate")
    yield from _family("adapt_failures_total", "Times that its worker failed.", adapt["failures"])
    stale = {str(index): source["stale"] for index, source in enumerate(status["sources"])}
    yield from _family("source_stale", "Whether a source is silent.", stale, "source")
    task_events = status["behavior"]["events"]
    yield from _family("task_events_total", "Events that the task sent.", task_events, "event")
    if recorder := status["recorder"]:
        yield from _family("recorder_failing", "Whether writes fail.", bool(recorder["error"]))
        yield from _family("recorder_waiting_seconds", "Not yet on disk.", recorder["waiting_s"])
        yield from _family("recorder_lost_seconds_total", "Never written.", recorder["lost_s"])


def _of_telemetry(telemetry: Telemetry) -> Iterator[str]:
    rates_hz = {str(channel): rate for channel, rate in enumerate(telemetry["rates_hz"])}
    yield from _family("channel_rate_hertz", "Over about the last second.", rates_hz, "channel")
    histogram = telemetry["histogram"]
    name = "spikeloop_latency_seconds"
    buckets = list(zip(histogram["up_to_us"], histogram["bins"], strict=True))
    yield f"# HELP {name} From the moment a bin could close until its command was sent."
    yield f"# TYPE {name} histogram"
    for edge_ns in _EDGES_NS:
        within = sum(bins for up_to_us, bins in buckets if round(up_to_us * 1000) <= edge_ns)
        yield f'{name}_bucket{{le="{edge_ns / 1e9}"}} {within}'
    yield f'{name}_bucket{{le="+Inf"}} {sum(histogram["bins"])}'
    total_us = sum(up_to_us * bins for up_to_us, bins in buckets) * _MIDDLE_OF_BUCKET
    yield f"{name}_sum {total_us / 1e6}"
    yield f"{name}_count {sum(histogram['bins'])}"


def _family(
    name: str, meaning: str, values: float | Mapping[str, float], label: str = ""
) -> Iterator[str]:
    yield f"# HELP spikeloop_{name} {meaning}"
    yield f"# TYPE spikeloop_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    if not isinstance(values, Mapping):
        yield f"spikeloop_{name} {float(values)}"
        return
    by_label: dict[str, float] = defaultdict(float)
    for text, value in values.items():
        by_label[_label_value(text)] += value  # a name and its escaped twin are one series
    for text, value in by_label.items():
        yield f'spikeloop_{name}{{{label}="{text}"}} {value}'


def _label_value(text: str) -> str:
    """Escape it. The format has an escape for a newline only, so other controls are spelt out."""
    spelt = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    return spelt.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
