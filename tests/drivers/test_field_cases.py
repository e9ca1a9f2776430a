"""Live senders written apart from this project, after public bug reports."""

import subprocess
import sys

import numpy as np
import pytest

from spikeloop.protocol.session.reader import Session

# Patient enough for a busy machine, but far less so than any of these faults would need.
LSL = '[[source]]\ndriver = "lsl"\nstream = "case"\nloopback = true\nfind_s = 60\n'
COUNTS, EVENTS = f"{LSL}wait_ms = 100\n", f"{LSL}channels = 4\nwait_ms = 100\n"
CEREBUS = '[[source]]\ndriver = "cerebus"\nbackend = "listen"\ndevice = "nplay"\nchannels = 4\n'
ANALOG = '[[source.analog]]\nname = "position"\ngroup = 2\ncolumns = [0]\n'


@pytest.fixture
def play(loopback_only, shared, daemon):
    def run(case, source):
        """The spikes sent, the last status, and the daemon."""
        command = [sys.executable, shared / "tools" / "field_cases.py", "--live", case]
        config = f"bin_ms = 10\n{source}[realtime]\nstale_ms = 150\n"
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
    sent, status, live = play(f"lsl_counts_{case}_than_declared", COUNTS)
    assert decoded(status) == sent
    told = logged(live, "not at its declared rate")[-1]
    assert (told["declared_hz"], told["true_hz"]) == (100, pytest.approx(true_hz, rel=0.05))
    t_ns = np.concatenate([block.crossings.t_ns for block in Session(live.session).blocks()])
    assert np.ptp(t_ns) / 1e9 == pytest.approx(8, abs=0.7)


WHOLE = {
    "lsl_counts_skip_six": COUNTS,
    "lsl_events_in_unix_seconds": EVENTS,
    "cerebus_preview_packets": CEREBUS,
}


@pytest.mark.parametrize("case", WHOLE)
def test_every_spike_is_decoded(play, case):
    sent, status, _ = play(case, WHOLE[case])
    assert decoded(status) == sent


def test_unusable_stamps_are_named(play):
    assert logged(play("lsl_events_in_unix_ms", EVENTS)[2], "time stamps are unusable")


def test_a_column_follows_its_channel_when_the_group_changes(play):
    *_, live = play("cerebus_group_gains_a_channel", CEREBUS + ANALOG)
    signals = [samples for block in Session(live.session).blocks() for samples in block.behavior]
    values = np.concatenate([samples.values for samples in signals])
    assert (len(values) > 4000, set(values.ravel())) == (True, {100})


def test_nanoseconds_read_as_ticks_are_named(play):
    assert logged(play("cerebus_small_ns_stamps", CEREBUS)[2], "check `clock`")
