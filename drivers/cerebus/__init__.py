"""Blackrock Cerebus and Gemini devices. Compiled code takes the packets; Python keeps watch."""

import time

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.protocol.names import TYPICAL
from spikeloop.protocol.recording import Samples
from ..base import Feed, OpenRecording
from ..ring import peek, release
from ..stamps import clock_counters
from ..voltage.front_end import VoltageDriver
from .inputs import InputReader
from .listen import Backend, Listener
from .packets import COUNTERS, new_receiver
from .samples import MEMBER, UNHEARD
from .sdk import SdkSession
from .settings import CerebusSettings
from .wire import TICKS_PER_S

_FORWARD_EVERY_S = 0.05
_CHECK_EVERY_S = 1.0
_MIN_CLOCK_RATE = 0.01  # relative to real time; ticks read as nanoseconds run at 0.00003


class Cerebus(VoltageDriver):
    Settings = CerebusSettings

    def __init__(self, settings: CerebusSettings, open_recording: OpenRecording) -> None:
        self.channels = len(settings.channels)
        self.only_inputs = not self.channels
        self._settings = settings
        self.simulated = settings.simulated
        self.cortex = settings.cortex or (TYPICAL if settings.simulated else None)
        self._receiver = new_receiver(settings, self.open_front_end(settings, TICKS_PER_S))
        self.sparse = not self.front_end
        self._inputs = InputReader(settings, self._receiver.inputs)
        self.input_names = self._inputs.names
        backend = SdkSession if settings.backend == "sdk" else Listener
        self._backend: Backend = backend(settings, self._receiver)
        self._problem: str | None = None
        self._forward(None)  # compiles

    def run(self, feed: Feed) -> None:
        self.connect_front_end(feed)
        try:
            self._backend.start(feed)
            before = self._progress()
            checked_s = time.monotonic()
            while not feed.stopping.wait(_FORWARD_EVERY_S):
                self._forward(feed)
                if time.monotonic() - checked_s >= _CHECK_EVERY_S:
                    change = {key: now - before[key] for key, now in self._progress().items()}
                    self._check(change, feed)
                    before = self._progress()
                    checked_s = time.monotonic()
        finally:
            self._backend.close()
            self._forward(feed)

    def _forward(self, feed: Feed | None) -> None:
        """Pass on the inputs and the analogue samples as behaviour."""
        inputs = self._inputs.take(int(self._receiver.clock["watermark_ns"][0]))
        if feed:
            feed.behavior.extend(inputs)
        rows = peek(self._receiver.analog)
        release(self._receiver.analog, len(rows))
        for index, signal in enumerate(self._settings.analog):
            own = rows[rows["signal"] == index]
            if feed and len(own):
                raw = own["values"][:, : len(signal.columns)].astype(np.float64)
                values = raw * signal.scale + signal.offset
                feed.behavior.append(Samples(signal.name, own["t_ns"].copy(), values))

    def _progress(self) -> dict[str, int]:
        return {**self.counters(), "clock_ns": int(self._receiver.clock["watermark_ns"][0])}

    def _check(self, change: dict[str, int], feed: Feed) -> None:
        refuses_samples = change.get("unusable_samples") and not change["samples"]
        feed.fault = self._why_no_columns() if refuses_samples else None
        problem = feed.fault or self._diagnose(change)
        if problem != self._problem:
            report = log.warning if problem else log.info
            report(problem or "the device's input is sound again", device=self._settings.device)
        self._problem = problem
        if not change["packets"]:
            self._backend.revive()
        elif refuses_samples:
            self._backend.ask_for_channels()

    def _why_no_columns(self) -> str:
        group = self._receiver.group[0]
        slots = int(group["refused_bytes"]) // 2
        number = self._settings.group
        packets = f"the packets of group {number} hold {slots - 1} or {slots} channels"
        if UNHEARD not in group["membership"][1:]:
            members = np.count_nonzero(group["membership"] == MEMBER)
            return (
                f"{packets}, but it had {members} and the device has not said what changed, so no "
                "samples are taken; restore the group, or restart Central, which has the device "
                "describe it"
            )
        unknown = f"{packets}, and the device has not said which, so no samples are taken"
        if self._settings.group_channels:
            return (
                f"{unknown}; make `group_channels` agree with Central, and take a last channel "
                "that reads only zero out of the group"
            )
        other = ', or set backend = "sdk"' if self._settings.backend == "listen" else ""
        return f"{unknown}; give the ids that Central shows as `group_channels`{other}"

    def _diagnose(self, change: dict[str, int]) -> str | None:
        target = self._settings.connection()
        if change["malformed_datagrams"] > change["packets"] // 4:
            return "the datagrams cannot be read; check `device` and `protocol`"
        if not change["packets"] and change["foreign_datagrams"]:
            return f"datagrams arrive, but not from {target.address}; check `device` and `address`"
        if not change["packets"]:
            return (
                f"nothing arrives from {target.address} on UDP {target.host_port}; "
                "check that the device is running, its cable, and the firewall"
            )
        if abs(change["clock_ns"]) < _MIN_CLOCK_RATE * SECOND:
            return "the device's clock does not keep time; start its playback, or check `clock`"
        if self.front_end and not change["samples"]:
            return (
                f"no samples of group {self._settings.group} arrive; enable it for the selected "
                "channels in Central, and check `group`"
            )
        if change["wild_spikes"] > change["spikes"] // 2:
            return 'the device\'s stamps run wild; check `clock`, which may have to be "ns"'
        if change["lost_packets"] or change.get("gaps"):
            return "packets are being lost; check the cable, the switch and net.core.rmem_max"
        if change["lost_inputs"]:
            return "digital inputs or edges are being lost; check for a line that floats or rings"
        if change["unrecorded_analog_samples"]:
            return (
                "a sample group lacks, or has lost, a column that `analog` names; check `columns`"
            )
        return self._lacking_channels() if self.front_end else None

    def _lacking_channels(self) -> str | None:
        group = self._receiver.group[0]
        lacking = group["ids"][group["columns"] < 0]
        if not len(lacking):
            return None
        return (
            f"group {self._settings.group} has lost {len(lacking)} of the selected channels, "
            f"from {lacking[0]} on, so they are silent; add them to it in Central"
        )

    def counters(self) -> dict[str, int]:
        counters = {
            **{name: int(self._receiver.state[name][0]) for name in COUNTERS},
            **clock_counters(self._receiver.clock[0]),
            "lost_packets": int(self._receiver.loss["lost"][0]),
            **self._inputs.counters(),
            **self._backend.counters(),
            **super().counters(),
        }
        if self.front_end:
            counters["unusable_samples"] = int(self._receiver.group["unusable"][0])
        return counters

    def close(self) -> None:
        self._backend.close()


DRIVER = Cerebus
