"""Holding a run of faults.py against the bounds that the manual states.

A command is wild if it is not finite, leaves the screen, or reaches the speed limit, which is there
for what the guard misses. So is one that moves or clicks while it is flagged, or while the device
is dead or saturated. A command may be stale only if the device has a fault or has sent late.
Session time may be lost only while the disk is full. Memory is level if the last quarter of the run
takes at most 2 % more than the third: adaptation first fills its history.
"""

import json
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.endurance.faulty_device import LATE_STEP
from benchmarks.harness.launch import SPIKELOOP
from benchmarks.harness.timing import print_table
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.protocol.client import FAULT, IDLE, PAUSED, STALE
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, SCREEN_LOW

HEARD = np.dtype(
    [(name, float) for name in ("seq", "sent_s", "flags", "clicks")]
    + [(name, float, 2) for name in ("pos", "vel")]
)
OUTCOMES = ("success", "wrong", "timeout")
BLINDING = ("restart", "stall", "saturation")  # after these there is nothing to decode
NOTICED_S = 0.1  # `stale_ms`, a bin, and the time that a fault takes to reach the device
AFTERMATH_S, RESTART_S, LATER_TRIALS_S = 1.0, 3.0, 10.0
BLOCK_S = 0.5  # a block of up to 250 ms is written up to 200 ms after its end
MOST_GROWTH = 1.02


class Fault(NamedTuple):
    name: str
    start_s: float
    end_s: float
    seed: int


class Run(NamedTuple):
    directory: Path
    faults: list[Fault]
    readings: list  # the time, the status, and each process's MiB and handles
    final: dict
    troubles: list[str]  # errors in a page, and processes or threads that ended


def during(t_s, faults, from_s=0.0, past_s=0.0):
    inside = np.zeros(len(t_s), bool)
    for fault in faults:
        inside |= (t_s >= fault.start_s + from_s) & (t_s <= fault.end_s + past_s)
    return inside


def named(run, *names):
    return [fault for fault in run.faults if fault.name in names]


def wild_commands(run, heard, limit):
    moved = np.any(np.diff(heard["pos"], axis=0, prepend=heard["pos"][:1]) != 0, axis=1)
    acted = (
        moved
        | heard["vel"].any(axis=1)
        | (np.diff(heard["clicks"], prepend=heard["clicks"][0]) > 0)
    )
    flagged = heard["flags"].astype(int) & (PAUSED | STALE | FAULT) != 0
    resting = heard["flags"].astype(int) & IDLE != 0
    blind = during(heard["sent_s"], named(run, *BLINDING), NOTICED_S)
    return {
        "not finite, or off the screen": ~(
            np.isfinite(heard["vel"]) & (heard["pos"] >= SCREEN_LOW) & (heard["pos"] <= SCREEN_HIGH)
        ).all(axis=1),
        "at the speed limit": np.linalg.norm(heard["vel"], axis=1) >= 0.999 * limit,
        "moving or clicking while flagged": flagged & acted | resting & moved,
        "moving or clicking with no input": blind & acted,
    }


def device_behind(run, t_s):
    """Whether the device was behind at each of these rising times, or had just been."""
    steps = np.fromfile(run.directory / "late", LATE_STEP)
    begun = np.sort(steps["due_s"]).searchsorted(t_s)
    return begun > np.sort(steps["sent_s"] + NOTICED_S).searchsorted(t_s)


def recovery_s(run, fault, heard):
    """From the fault's end until its part works again."""
    times_s = np.array([at_s for at_s, _, _ in run.readings])
    if fault.name == "killed-worker":
        states = [status["adapt"]["state"] for _, status, _ in run.readings]
        well = np.isin(states, ("learning", "resting")) & (times_s > fault.end_s + AFTERMATH_S)
    elif fault.name == "full-disk":
        well = np.array([not status["recorder"]["error"] for _, status, _ in run.readings])
    else:
        times_s, well = heard["sent_s"], heard["flags"].astype(int) & STALE == 0
    return times_s[well & (times_s > fault.end_s)].min(initial=np.inf) - fault.end_s


def share_right(run, faults):
    """Of the trials that ended during these faults or soon after; with None, of all the others."""
    times_s = np.array([at_s for at_s, _, _ in run.readings])
    near = during(times_s, faults or run.faults, past_s=LATER_TRIALS_S)[1:]
    ended = np.diff(outcomes(run), axis=0)[near if faults else ~near].sum(axis=0)
    return f"{ended[0] / max(ended.sum(), 1):.0%} of {ended.sum()}"


def outcomes(run):
    """Readings × `OUTCOMES`, as counted so far."""
    counts = [status["behavior"]["events"] for _, status, _ in run.readings]
    return np.array([[each.get(outcome, 0) for outcome in OUTCOMES] for each in counts])


def print_faults(run, heard, limit):
    """Returns the slowest recovery."""
    speeds, sent_s = np.linalg.norm(heard["vel"], axis=1) / limit, heard["sent_s"]
    calm, rows, slowest_s = ~during(sent_s, run.faults, past_s=AFTERMATH_S), [], []
    for name in sorted({fault.name for fault in run.faults}):
        faults = named(run, name)
        slowest_s.append(max(recovery_s(run, fault, heard) for fault in faults))
        fastest = speeds[during(sent_s, faults, past_s=AFTERMATH_S)].max()
        seconds = sum(fault.end_s - fault.start_s for fault in faults)
        figures = f"{seconds:.0f}", f"{fastest:.0%}", f"{slowest_s[-1]:.2f}"
        rows.append([name, len(faults), *figures, share_right(run, faults)])
    calm_s = calm.sum() * run.final["bin_ms"] / 1000
    rows.append(
        ["none", "", f"{calm_s:.0f}", f"{speeds[calm].max():.0%}", "", share_right(run, None)]
    )
    header = ["Fault", "Times", "Seconds", "Top speed, of the limit", "Back within, s"]
    print_table([*header, "Trials right"], rows)
    return max(slowest_s, default=0)


def recorded_commands(parts):
    fields = ["seq", "flags", "clicks", "pos", "vel"]
    blocks = (block for part in parts for block in Session(part).blocks())
    return np.concatenate([block.commands[fields] for block in blocks])


def verdict_on(*parts):
    command = [*SPIKELOOP, "replay", *parts, "--verify", "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=False).stdout or "{}")


def session_faults(run, heard):
    parts = sorted((run.directory / "disk/sessions").glob("*.mcap"))
    recorded, verdict = recorded_commands(parts), verdict_on(*parts)
    _, sent, stored = np.intersect1d(heard["seq"], recorded["seq"], return_indices=True)
    same = (heard["flags"][sent] == recorded["flags"][stored]) & (
        heard["clicks"][sent] == recorded["clicks"][stored]
    )
    for name in ("pos", "vel"):
        same &= (heard[name][sent] == recorded[name][stored, :2]).all(axis=1)
    absent = ~np.isin(heard["seq"], recorded["seq"])
    excused = during(heard["sent_s"], named(run, "full-disk"), -BLOCK_S)
    absent_s, lost_s = absent.sum() * run.final["bin_ms"] / 1000, run.final["recorder"]["lost_s"]
    print(
        f"{len(parts)} parts hold {len(recorded):,} commands. They lack {absent_s:.2f} s, and the "
        f"status counts {lost_s:.2f} s. Replay: {verdict}\n"
    )
    return {
        "Commands missing from the session while the disk had room": (absent & ~excused).sum(),
        "Commands recorded twice, or otherwise than sent": (~same).sum()
        + (np.diff(recorded["seq"]) <= 0).sum(),
        "Lost seconds that the status did not count": round(abs(absent_s - lost_s), 2),
        "Commands that replay otherwise": verdict.get("mismatches", len(recorded)),
        "Parts that do not replay alone": sum(not verdict_on(p).get("verified") for p in parts),
    }


def growing_processes(run):
    rows, growing = [], []
    for name in run.readings[0][2]:
        used = np.array([each[name] for _, _, each in run.readings], float)
        mib, handles = np.array([np.nanmedian(q, axis=0) for q in np.array_split(used, 4)]).T
        rows.append([name, *(f"{m:.0f} ({h:.0f})" for m, h in zip(mib, handles, strict=True))])
        if not (mib[3] <= MOST_GROWTH * mib[2] and handles[3] <= handles[2]):
            growing.append(name)
    edges = np.linspace(0, len(run.readings) - 1, 5).astype(int)
    for outcome, counts in zip(OUTCOMES, np.diff(outcomes(run)[edges].T), strict=True):
        rows.append([f"trials: {outcome}", *counts])
    print_table(["MiB (files and threads), by quarter", 1, 2, 3, 4], rows)
    return growing


def audit(run):
    """Prints what happened, and returns the names of the bounds that were broken."""
    heard, final = np.fromfile(run.directory / "heard", HEARD), run.final
    heard = heard[heard["sent_s"] >= run.readings[0][0]]  # after the task has centred the cursor
    meta = load_model(run.directory / "day.model").meta
    limit = 2 * meta.peak_speed * meta.gain
    slowest_s = print_faults(run, heard, limit)
    sound = ~during(heard["sent_s"], named(run, *BLINDING, "array-noise"), past_s=RESTART_S)
    stale = heard["flags"][sound].astype(int) & STALE != 0
    behind = device_behind(run, heard["sent_s"][sound])
    print(
        f"{final['bins']:,} bins, of which {final['missed_deadlines']} late, "
        f"{final['stale_bins']:,} stale and {final['held_bins']:,} held. Away from the device's "
        f"faults, {stale.mean():.2%} were stale, and it was behind for {behind.mean():.2%}. "
        f"{final['clicks']} clicks. "
        f"{final['adapt']['updates']} updates by adaptation. The limit is {limit:.0f} cm/s.\n"
    )
    unsent = sum(final[f"{kind}_bins"] for kind in ("skipped", "unsent", "unlogged", "fault"))
    counts = {
        "Bins skipped, unsent, unlogged or faulted": unsent,
        "Commands that the subscriber missed": (np.diff(heard["seq"]) != 1).sum(),
        "Commands stale while the device was sound and on time": (stale & ~behind).sum(),
        **{f"Commands {how}": wild.sum() for how, wild in wild_commands(run, heard, limit).items()},
        **session_faults(run, heard),
        "Faults with no recovery": int(np.isinf(slowest_s)),
        "Processes that grew": len(growing_processes(run)),
        "Errors in a page, and processes or threads that ended": len(run.troubles),
    }
    print_table(["Must be zero", ""], [list(row) for row in counts.items()])
    return [name.lower() for name, count in counts.items() if count] + run.troubles
