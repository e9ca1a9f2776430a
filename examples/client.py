"""The least a task needs: start the decoder, follow its cursor, and report what was shown.

python client.py [COMMANDS [CONTROL BEHAVIOR]]

It prints each command's seq, position, velocity and count of clicks. Given COMMANDS alone it only
listens, as to `spikeloop replay --publish`. If the daemon has keys, set SPIKELOOP_KEY to a
client's .key_secret file.
"""

import os
import sys
import time

from spikeloop.protocol.client import Client  # or copy that one file beside this one

FRAMES, FRAME_S = 60, 1 / 60

endpoints = dict(zip(("commands", "control", "behavior"), sys.argv[1:], strict=False))
listens = len(endpoints) == 1
with Client(**endpoints, key=os.environ.get("SPIKELOOP_KEY")) as client:
    if not listens:
        client.start()
        client.send_behavior(event="python client", target=(8, 0))
    if client.wait(timeout_s=5) is None:
        sys.exit("no commands arrive; does the daemon admit this user, or want a key?")
    for _ in range(FRAMES):
        command = client.latest()  # never blocks; zero velocity if the daemon has gone quiet
        print(command.seq, *command.pos, *command.vel, command.clicks)
        if not listens:
            client.send_behavior(cursor=command.pos)
        time.sleep(FRAME_S)
