"""The verdicts at the top of the page: is each part of the rig well, and if not, why."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from spikeloop.protocol.names import AUTO, CHANNEL_FAULTS, LOST_FATES
from spikeloop.protocol.status import AdaptStatus, Status

RECENT_S = 10.0  # a trouble count is reported as rising for this long after it grew
_SLOW_DISK_S = 2.0  # unwritten data beyond this gives a warning


class Check(NamedTuple):
    level: Literal["ok", "off", "warn", "bad"]
    text: str


def trouble_counts(status: Status) -> dict[str, int]:
    """Pick the counters that stay at zero on a healthy rig."""
    events = status["events"]
    return {
        "late_commands": status["missed_deadlines"],
        "lost_commands": status["skipped_bins"] + status["unsent_bins"],
        "stale_bins": status["stale_bins"],
        "held_bins": status["held_bins"],
        "late_spikes": events["late"],
        "lost_spikes": sum(events[fate] for fate in LOST_FATES),
    }


def run_checks(status: Status, rising: Collection[str]) -> dict[str, Check]:
    """Check each part of the rig. `rising` names the trouble counts that grew within `RECENT_S`."""
    return {
        "source": _source(status, rising),
        "array": _array(status, rising),
        "decoder": _decoder(status),
        "timing": _timing(status, rising),
        "recorder": _recorder(status),
    }


def _source(status: Status, rising: Collection[str]) -> Check:
    for source in status["sources"]:
        if source["error"]:
            return Check("bad", f"{source['driver']} failed: {source['error']}")
        if not source["stale"]:
            continue
        front_end = status.get("front_end")
        if not front_end or front_end["thresholds"]:
            return Check("bad", f"{source['driver']} is silent")
        if front_end["error"]:
            return Check("bad", f"no thresholds: {front_end['error']}")
        return Check("warn", "setting thresholds")
    if "lost_spikes" in rising:
        return Check("warn", "losing spikes")
    if "stale_bins" in rising:
        return Check("warn", "input had gaps")
    return Check("ok", ", ".join(dict.fromkeys(source["driver"] for source in status["sources"])))


def _array(status: Status, rising: Collection[str]) -> Check:
    if any(source["stale"] for source in status["sources"]):
        return Check("off", "no input to judge")
    guard = status["guard"]
    if guard["held"]:
        return Check("bad", f"held: {guard['held']}")
    statuses = status["channel_status"]
    unused = set(status["unused_channels"])
    faults = {name: statuses[name] for name in ("lost", *CHANNEL_FAULTS) if name in statuses}
    words = ", ".join(f"{len(channels)} {name}" for name, channels in faults.items())
    if not all(unused.issuperset(channels) for channels in faults.values()):
        return Check("bad", f"{words}, in use")
    if faults:
        return Check("warn", f"{words}, removed")
    if "held_bins" in rising:
        return Check("warn", "the cursor was held")
    if "blanked" in statuses:
        return Check("warn", f"{len(statuses['blanked'])} flat, saturated or missing")
    if difference := status.get("mismatch") or guard["changed"]:
        return Check("warn", difference)
    return Check("ok", f"{status['channels'] - len(unused)} of {status['channels']} in use")


def _decoder(status: Status) -> Check:
    model = status["model"]
    shadow = status["shadow"]
    assist = status["output"]["assist"]
    if status["state"] == "fault":
        return Check("bad", "faulted; Start resets it")
    if shadow and shadow["fault"]:
        return Check("warn", "the shadow faulted")
    adapt = status["adapt"]
    if adapt["state"] == "failed" or (adapt["state"] == "unsuited" and adapt["method"] != AUTO):
        return Check("warn", f"not adapting: {adapt['error'] or 'this decoder cannot'}")
    if adapt["problem"]:
        return Check("warn", adapt["problem"])
    if status["verdict"] == "drifted" and adapt["state"] in ("off", "frozen"):
        return Check("warn", "the rates have drifted from the model's; adapt, or calibrate")
    name = model["decoder"] if model else "no model"
    if assist:
        return Check("warn", f"{name}, {assist:.0%} assist")
    return Check("ok" if model else "off", f"{name}, {status['bin_ms']:g} ms bins")


def adaptation_in_words(adapt: AdaptStatus) -> str:
    if adapt["state"] == "off":
        return "off"
    counts = {
        "updates": adapt["updates"],
        "refused": adapt["refused"],
        "moved": len(adapt["moved"]),
    }
    nonzero = [f"{count} {name}" for name, count in counts.items() if count]
    return ", ".join([adapt["method"], adapt["state"], *nonzero])


def _timing(status: Status, rising: Collection[str]) -> Check:
    if status["thread_errors"]:
        return Check("bad", f"a thread has died, {status['thread_errors'][-1]}")
    if "lost_commands" in rising:
        return Check("bad", "losing commands")
    if "late_commands" in rising:
        return Check("warn", "late commands")
    return Check("ok", "on time")


def _recorder(status: Status) -> Check:
    """Check the session and the state file, and report whichever is worse off."""
    session = _session(status)
    state_file = status["state_file"]
    if state_file["error"] and session.level != "bad":
        return Check("bad", f"settings are not saved: {state_file['error']}")
    if state_file["unused"] and session.level in ("ok", "off"):
        kept_as = state_file["kept_as"] or state_file["path"]
        return Check("warn", f"{state_file['unused']}; the last state is kept as {kept_as}")
    return session


def _session(status: Status) -> Check:
    recorder = status["recorder"]
    raw = status["raw_recorder"]
    if not recorder:
        return Check("off", "not recording")
    if recorder["error"]:
        return Check("bad", recorder["error"])
    if recorder["waiting_s"] > _SLOW_DISK_S:
        return Check("warn", f"disk {recorder['waiting_s']:.0f} s behind")
    if recorder["lost_s"]:
        return Check("warn", f"{recorder['lost_s']:.1f} s lost")
    if raw and (raw["error"] or raw["lost_s"]):
        problem = raw["error"] or f"{raw['lost_s']:.1f} s lost"
        return Check("warn", f"raw samples: {problem}")
    if recorder["moved"] or (raw and raw["moved"]):
        return Check("warn", "a file was moved or deleted; recording goes on in a new one")
    minutes, seconds = divmod(int(recorder["written_s"]), 60)
    return Check("ok", f"{minutes} min {seconds:02} s saved")
