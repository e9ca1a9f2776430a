"""The least that task software does: read the cursor, judge it, and tell the daemon what it shows.

    python task.py [COMMANDS [BEHAVIOR]]

This runs ten center-out trials and prints their outcomes. A real task would draw where the
comment says. `spikeloop task` is the full version, with the papers' rules and a simulated subject.
"""

import math
import random
import sys

from spikeloop.protocol.client import Client  # or copy that one file

TRIALS, RADIUS_CM, WINDOW_CM = 10, 12.0, 4.0
HOLD_NS, LIMIT_NS = 500_000_000, 5_000_000_000


def run_trial(client, number, target):
    elapsed_ns, held_ns = 0, 0
    while elapsed_ns < LIMIT_NS:
        command = client.wait(10)
        if command is None:
            sys.exit("no commands arrive; is the daemon running?")
        # Draw `target` and `command.pos` here.
        client.send_behavior(
            cursor=command.pos, target=target, target_radius=WINDOW_CM / 2, trial=number
        )
        if command.paused or command.stale or command.fault:
            continue  # the subject has no control, so the clock stands still
        frame_ns = command.bin_ns * (1 + command.gap)
        inside = all(abs(a - b) <= WINDOW_CM / 2 for a, b in zip(command.pos, target, strict=True))
        elapsed_ns, held_ns = elapsed_ns + frame_ns, held_ns + frame_ns if inside else 0
        if held_ns >= HOLD_NS:
            return "success"
    return "timeout"


def main(commands="tcp://127.0.0.1:5560", behavior=None):
    with Client(commands, behavior=behavior) as client:
        client.send_behavior(event="task example")
        for number in range(TRIALS):
            angle, radius = math.tau * random.randrange(8) / 8, RADIUS_CM * (number % 2)
            target = radius * math.cos(angle), radius * math.sin(angle)
            outcome = run_trial(client, number, target)
            client.send_behavior(event=outcome)
            print(number, outcome, flush=True)
        client.send_behavior(target=(math.nan, math.nan))


if __name__ == "__main__":
    main(*sys.argv[1:])
