"""The installed unit under a real systemd, in private namespaces."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import spikeloop.cli
from spikeloop.core.compiled import _cache_root
from support import result_of, simulated_model

pytestmark = pytest.mark.systemd

PYTHON = """#!/bin/sh
export PYTHONHOME=/opt/python LD_LIBRARY_PATH=/opt/python/lib PYTHONPATH=/opt/app:/opt/packages
exec /opt/python/bin/python{}.{} "$@"
""".format(*sys.version_info)

# There is no journal or boot here. Nothing else about the unit is overridden.
WITHOUT_A_SYSTEM = """[Unit]
DefaultDependencies=no
[Service]
StandardOutput=append:/out/daemon.log
StandardError=append:/out/daemon.log
ExecStopPost=+/bin/sh -c 'echo $SERVICE_RESULT >> /out/endings'
"""
SCENARIO_UNIT = """[Unit]
DefaultDependencies=no
SuccessAction=exit-force
FailureAction=exit-force
[Service]
Type=oneshot
ExecStart=/bin/sh -eux /opt/scenario
StandardOutput=append:/out/scenario.log
StandardError=append:/out/scenario.log
"""
SCENARIO = """
ctl() { /opt/run-python -m spikeloop.cli ctl "$@" --json; }
show() { systemctl show --value --property "$1" spikeloop; }
sed -i -e '/^cortex/d' -e 's/^driver.*/&\\ncortex = "ideal"/' /etc/spikeloop/spikeloop.toml
systemctl start spikeloop
first=$(show MainPID)
grep -E '^(Uid|CapEff)' /proc/$first/status > /out/identity
ctl load /opt/today.model
sed -i '/^spikeloop:/s/$/member/' /etc/group
for user in member stranger; do
    setpriv --reuid $user --regid 100 --clear-groups /opt/run-python -m spikeloop.cli ctl status \\
        > /dev/null && echo $user >> /out/admitted
done
show WatchdogUSec > /out/watchdog
ctl subject J
ctl subject none
ctl start
sleep 7
show WatchdogUSec >> /out/watchdog
ctl status > /out/before.json
show NRestarts > /out/restarts
show OOMPolicy > /out/oom
printf '[output]\\ngain = 0.5\\n' >> /etc/spikeloop/spikeloop.toml
systemctl reload spikeloop
sleep 2
kill -STOP $first
until [ "$(show NRestarts)" = 1 ] && [ "$(show SubState)" = running ]; do sleep 0.2; done
ctl status > /out/after.json
systemctl stop spikeloop
cp -r /var/lib/spikeloop/sessions /out
"""


@pytest.fixture
def cgroup():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    places = [place for _, place, kind, *_ in mounts if kind == "cgroup2"]
    if not places:
        pytest.skip("needs cgroup2")
    own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    group = Path(places[0] + own, f"spikeloop-test-{os.getpid()}")
    group.mkdir()
    yield group
    for directory, _, _ in os.walk(group, topdown=False):
        Path(directory).rmdir()


def test_it_is_started_watchdog_killed_and_restarted(root, needs, cgroup, tmp_path):
    needs("systemctl", "unshare", "setpriv", "ip")
    staged, new, model = tmp_path / "staged", tmp_path / "new", simulated_model()
    result_of("install", "--root", staged, "--python", "/opt/run-python")
    for name, text in {
        "opt/run-python": PYTHON,
        "opt/scenario": SCENARIO,
        "etc/systemd/system/scenario.service": SCENARIO_UNIT,
        "etc/systemd/system/spikeloop.service.d/test.conf": WITHOUT_A_SYSTEM,
        "etc/passwd": "root:x:0:0::/root:/bin/sh\nmember:x:1:100:::\nstranger:x:2:100:::\n",
        "etc/group": "root:x:0:\n",
        "etc/machine-id": "1" * 32 + "\n",
        "out/daemon.log": "",
    }.items():
        (staged / name).parent.mkdir(parents=True, exist_ok=True)
        (staged / name).write_text(text)
    (staged / "opt/run-python").chmod(0o755)
    model.save(staged / "opt/today.model")
    for marker in Path(spikeloop.cli.__file__).parents[1].glob("*/py.typed"):
        shutil.copytree(marker.parent, staged / "opt/app/spikeloop" / marker.parent.name)
    # The loop is half of the compiling. The rest is left to show that the unit can compile.
    for compiled in _cache_root().glob("spikeloop/loop-*"):
        shutil.copytree(compiled, staged / "var/cache/spikeloop/spikeloop" / compiled.name)
    new.mkdir()

    namespaces = (
        "--pid --fork --kill-child --mount --propagation private --net --uts --ipc --cgroup"
    )
    enter = f'echo $$ > "{cgroup}/cgroup.procs" && exec timeout -s KILL 300 "$@"'
    script = Path(__file__).with_name("boot_systemd.sh")
    arguments = [
        "unshare",
        *namespaces.split(),
        "sh",
        script,
        staged,
        new,
        sys.base_prefix,
        sysconfig.get_path("purelib"),
    ]
    subprocess.run(["sh", "-c", enter, "-", *arguments], check=False)

    out = {path.name: path.read_text() for path in (staged / "out").iterdir() if path.is_file()}
    assert out.get("endings") == "watchdog\nsuccess\n", "\n".join(out.values())
    before, after = json.loads(out["before.json"]), json.loads(out["after.json"])
    assert out["identity"].split()[1] != "0"
    assert out["oom"] == "continue\n"
    assert out["admitted"] == "member\n"
    assert out["restarts"] == "0\n"  # a healthy daemon outlives the watchdog's period
    first, after_switches = out["watchdog"].split()
    assert first == after_switches
    assert (before["paused"], before["model"]["id"]) == (False, model.id)
    assert [before["realtime"][right] for right in ("pinned", "fifo", "locked")] == [True] * 3
    assert after["run"] != before["run"]
    assert (after["paused"], after["model"]["id"], after["output"]["gain"]) == (True, model.id, 0.5)
    *_, killed, _ = sorted((staged / "out/sessions").iterdir())
    assert result_of("replay", killed, "--verify")["verified"]
