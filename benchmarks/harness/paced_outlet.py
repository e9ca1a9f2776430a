"""An LSL outlet of spike events for delay.py, paced as its Cerebus is: paced_outlet.py RATE."""

import sys
import time

import numpy as np

from spikeloop.drivers.lsl.settings import load_pylsl

CHANNELS, TICK_S, WAVEFORM_S = 192, 249e-6, 1.3e-3

pylsl, random = load_pylsl(loopback=True), np.random.default_rng(0)
outlet = pylsl.StreamOutlet(pylsl.StreamInfo("paced", "SpikeEvents", 1, 0, "int16", "paced"))
tick_s = spike_s = time.monotonic()
while True:
    tick_s += TICK_S
    time.sleep(max(tick_s - time.monotonic(), 0))
    while spike_s + WAVEFORM_S <= tick_s:
        outlet.push_sample([int(random.integers(CHANNELS))], spike_s)
        spike_s += random.exponential(1 / float(sys.argv[1]))
