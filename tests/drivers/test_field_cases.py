"""Live senders with the faults of public bug reports."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from spikeloop.protocol.session.reader import Session

# Patient enough for a busy machine, but far less so than any of these faults would need.
LSL = '[[source]]\ndriver = "lsl"\nstream = "case"\nloopback = true\nfind_s = 60\n'
COUNTS, EVENTS = f"{LSL}wait_ms = 100\n", f"{LSL}channels = 4\ngrace_ms = 0\nwait_ms = 100\n"
CEREBUS = '[[source]]\ndriver = "cerebus"\nbackend = "listen"\ndevice = "nplay"\nchannels = 4\n'
ANALOG = '[[source.analog]]\nname = "position"\ngroup = 2\ncolumns = [0]\n'


@pytest.fixture
def play(loopback_only, daemon):
    def run(case, source, stale_ms=150):
        """The spikes sent, the last status, and the daemon."""
        command = [sys.executable, Path(__file__).with_name("senders.py"), case]
        config = f"bin_ms = 10\n{source}[realtime]\nstale_ms = {stale_ms}\n"
        live = daemon(config) if "cerebus" in case else None
        with subprocess.Popen(command, stdout=subprocess.PIPE) as sender:
            try:
                live = live or daemon(config)
                sent = int(sender.stdout.read())
            finally:
                sender.kill()
        return sent, live.stop(), live

    return run


def decoded(status):
    return status["events"]["binned"] + status["events"]["late"]


def logged(live, words):
    return [entry for entry in live.logs() if words in entry["event"]]


@pytest.mark.parametrize(("case", "true_hz"), [("slower", 90), ("faster", 200)])
def test_a_stream_off_its_rate_is_decoded_and_both_rates_are_named(play, case, true_hz):
    sent, status, live = play(f"counts {case}", COUNTS)
    assert decoded(status) == sent
    told = logged(live, "not at its declared rate")[-1]
    assert (told["declared_hz"], told["true_hz"]) == (100, pytest.approx(true_hz, rel=0.05))
    t_ns = np.concatenate([block.crossings.t_ns for block in Session(live.session).blocks()])
    assert np.ptp(t_ns) / 1e9 == pytest.approx(8, abs=0.7)


WHOLE = {
    **dict.fromkeys(("counts on time", "counts slightly slow", "counts with gaps"), COUNTS),
    "events in unix seconds": EVENTS,
    "cerebus with previews": CEREBUS,
}


@pytest.mark.parametrize("case", WHOLE)
def test_every_spike_is_decoded(play, case):
    sent, status, _ = play(case, WHOLE[case])
    assert decoded(status) == sent


def test_counts_in_bursts_are_all_decoded(play):
    sent, status, _ = play("counts in bursts", f"{LSL}wait_ms = 200\n", stale_ms=500)
    assert decoded(status) == sent


def test_unusable_stamps_are_named(play):
    assert logged(play("events in unix ms", EVENTS)[2], "time stamps are unusable")


def test_a_column_follows_its_channel_when_the_group_changes(play):
    *_, live = play("cerebus with a growing group", CEREBUS + ANALOG)
    signals = [samples for block in Session(live.session).blocks() for samples in block.behavior]
    values = np.concatenate([samples.values for samples in signals])
    assert (len(values) > 4000, set(values.ravel())) == (True, {100})


def test_nanoseconds_read_as_ticks_are_named(play):
    assert logged(play("cerebus in ns", CEREBUS)[2], "check `clock`")
