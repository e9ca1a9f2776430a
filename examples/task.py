"""A whole task to start from: reach out to a target, hold, and come back.

    python task.py --calibrate --trials 20 --log trials.csv

It tells the daemon all that scores, calibration and adaptation need. A real task would also draw,
where the comment says. Positions are in cm.
"""

import argparse
import csv
import itertools
import math
import os
import random
import socket
import sys
import time
from pathlib import Path

from spikeloop.protocol.client import Client, Refused  # or copy that one file

DISTANCES_CM = {"near": 8.0, "far": 12.0}
REWARDS_ML = {"center": 0.1, "near": 0.2, "far": 0.3}
RADIUS_CM = 2.0  # half the width of a target
HOLD_NS = 500_000_000
LIMIT_NS = 5_000_000_000
GAP_S = 0.05  # between trials, so that the digital line is seen to fall


def choose_target(number):
    if number % 2 == 0:
        return "center", (0.0, 0.0)
    condition = random.choice(list(DISTANCES_CM))
    angle = math.tau * random.randrange(8) / 8
    distance = DISTANCES_CM[condition]
    return condition, (distance * math.cos(angle), distance * math.sin(angle))


def next_command(client):
    return client.wait(10) or sys.exit("no commands arrive; is the daemon running?")


def run_trial(client, target):
    elapsed_ns = held_ns = 0
    while elapsed_ns < LIMIT_NS:
        command = next_command(client)
        # Draw `target` and `command.pos` here.
        client.send_behavior(cursor=command.pos)
        if command.paused or command.stale or command.fault:
            continue  # the subject has no control, so the clock stands still
        frame_ns = command.bin_ns * (1 + command.gap)
        elapsed_ns += frame_ns
        inside = all(abs(a - b) <= RADIUS_CM for a, b in zip(command.pos, target, strict=True))
        if inside and not held_ns:
            client.send_behavior(event="enter")
        held_ns = held_ns + frame_ns if inside else 0
        if held_ns >= HOLD_NS:
            return "success"
    return "timeout"


def set_digital_output(word, port):
    """Stands for a digital output card: two little-endian bytes, to a port on this machine."""
    if port:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as line:
            line.sendto((word & 0xFFFF).to_bytes(2, "little"), ("127.0.0.1", port))


def run_trials(client, digital_port):
    """Yield a row of the log for each trial, for ever. They count from 1, since 0 means none."""
    for number in itertools.count(1):
        while next_command(client).stale:
            pass  # on a new day the daemon first measures the array, which is best done at rest
        condition, target = choose_target(number)
        values = {"reward_ml": REWARDS_ML[condition], "condition": condition}
        start_ns = time.monotonic_ns()
        set_digital_output(number, digital_port)
        client.send_behavior(
            event="shown", trial=number, target=target, target_radius=RADIUS_CM, values=values
        )
        outcome = run_trial(client, target)
        stop_ns = time.monotonic_ns()
        set_digital_output(0, digital_port)
        client.send_behavior(event=outcome)
        client.send_behavior(target=(math.nan, math.nan))
        print(number, outcome, flush=True)
        yield number, *target, outcome, start_ns, stop_ns
        time.sleep(GAP_S)


def main(options):
    client = Client(
        options.commands,
        behavior=options.behavior,
        control=options.control,
        key=os.environ.get("SPIKELOOP_KEY"),
    )
    with client, Path(options.log).open("w", newline="", buffering=1) as file:
        log = csv.writer(file)
        log.writerow(["number", "target_x", "target_y", "outcome", "start_ns", "stop_ns"])
        trials = run_trials(client, options.digital_port)
        client.send_behavior(event="task example")
        client.set(low=(-20, -15), high=(20, 15))
        if options.calibrate:
            client.calibrate(seconds=options.seconds)  # this starts the output too
            while (calibration := client.status()["calibration"])["state"] == "running":
                log.writerow(next(trials))
            if calibration["state"] != "done":
                sys.exit(f"the calibration has {calibration['state']}: {calibration['error']}")
            print("calibrated:", calibration["result"]["path"], flush=True)
        client.start()
        log.writerows(itertools.islice(trials, options.trials))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commands", nargs="?", default="tcp://127.0.0.1:5560")
    parser.add_argument("behavior", nargs="?", help="default: two ports after `commands`")
    parser.add_argument("--control", help="default: the port after `commands`")
    parser.add_argument("--trials", type=int, default=10, help="how many, after any calibration")
    parser.add_argument("--calibrate", action="store_true", help="calibrate first")
    parser.add_argument("--seconds", type=float, help="of calibration; default: while it helps")
    parser.add_argument("--log", default=os.devnull, help="write every trial to this CSV file")
    parser.add_argument("--digital-port", type=int, help="send trial numbers to this UDP port")
    try:
        main(parser.parse_args())
    except (Refused, TimeoutError) as error:
        sys.exit(str(error))
