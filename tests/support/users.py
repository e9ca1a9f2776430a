"""Processes of other users, and a machine on which the group `spikeloop` exists."""

import json
import subprocess
import sys
import textwrap
from pathlib import Path

GID, LISTED, GIVEN, STRANGER = 61_000, 61_001, 61_002, 61_003


def with_the_group(directory):
    """A command's prefix, for mounts of its own where `LISTED` is a member of the group."""
    added = {
        "passwd": f"listed:x:{LISTED}:{LISTED}::/:/bin/sh\n",
        "group": f"spikeloop:x:{GID}:listed\n",
    }
    for name, line in added.items():
        lines = Path("/etc", name).read_text().splitlines(keepends=True)
        kept = [old for old in lines if not old.startswith("spikeloop:")]
        (directory / name).write_text("".join([*kept, line]))
    mounts = [f'mount --bind "{directory / name}" /etc/{name}' for name in added]
    return ["unshare", "--mount", "sh", "-c", " && ".join([*mounts, 'exec "$@"']), "-"]


def run_as(uid, script, *, groups=(), prefix=(), **values):
    """Run `script` as that user with these `values` defined, and return its `result`.

    It becomes the user after its imports, since Python may lie where only root can read.
    """
    program = f"""
import encodings.idna, http.client, json, os, socket, sys, time
import msgpack, zmq
from spikeloop.protocol.client import Client
globals().update(json.loads(sys.argv[1]))
os.setgroups({list(groups)})
os.setgid({uid})
os.setuid({uid})
{textwrap.dedent(script)}
print(json.dumps(result))
"""
    command = [*prefix, sys.executable, "-c", program, json.dumps(values)]
    return json.loads(subprocess.check_output(command))
