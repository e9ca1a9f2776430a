"""Who is admitted to a running daemon, and to its console."""

import json
import stat
import subprocess
import time
from contextlib import closing
from pathlib import Path

import msgpack
import pytest
import zmq

from spikeloop.core.errors import InputError
from spikeloop.daemon.config import Access, MirrorSettings, Sockets
from spikeloop.daemon.network.behavior import Behavior
from spikeloop.daemon.network.sockets import LslMirror, Publisher, ServerSockets, is_local
from spikeloop.drivers.lsl.settings import load_pylsl
from spikeloop.protocol.endpoints import Keyring, add_client
from spikeloop.protocol.session.reader import Session
from support import FREE_PORTS, SPIKELOOP, eventually, next_commands, refusal_of, result_of
from support.users import GID, GIVEN, LISTED, STRANGER, run_as, with_the_group
from support.web import bare, fetch

SIMULATOR = '[[source]]\ndriver = "simulator"\n'
SOCKETS = ("commands", "control", "behavior", "telemetry")
# It waits `patience_s` for each socket, and says what it got.
VISIT = """
    with Client(**endpoints, key=key and key.encode(), timeout_s=patience_s) as client:
        client.send_behavior(event=f"from {os.getuid()}")
        client.telemetry(0)
        try:
            result = {"control": client.mask([os.getuid() % 10]) >= 0}
        except TimeoutError as error:
            result = {"control": str(error)}
        result["commands"] = bool(client.wait(patience_s / 10))
        result["telemetry"] = bool(client.telemetry(patience_s / 10))
"""
ADMITTED = {"control": True, "commands": True, "telemetry": True}
BROWSE = """
    result = []
    for method, path in (("GET", "/"), ("GET", "/metrics"), ("POST", "/action"), ("GET", "/token")):
        connection = http.client.HTTPConnection(address.split("/")[2])
        connection.request(method, path)
        result.append(connection.getresponse().status)
"""


def visit(live, uid, patience_s, key=None, **options):
    endpoints = {name: live.ready[name] for name in SOCKETS}
    return run_as(uid, VISIT, endpoints=endpoints, patience_s=patience_s, key=key, **options)


def refusals(live):
    return [entry["event"] for entry in live.logs() if entry["event"].startswith("refused a ")]


class Console(subprocess.Popen):
    def __init__(self, live, *options, prefix=()):
        words = ["console", "--endpoint", live.ready["control"], "--port", "0", "--json", *options]
        super().__init__([*prefix, *SPIKELOOP, *words], stdout=subprocess.PIPE)
        self.address = json.loads(self.stdout.readline())["address"]

    def __exit__(self, *error):
        self.terminate()
        super().__exit__(*error)


def test_every_socket_is_on_loopback_by_default():
    assert all(is_local(endpoint) for _, endpoint in Sockets())
    assert not any(map(is_local, ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://127.x:1"]))


@pytest.mark.parametrize("name", SOCKETS)
def test_no_socket_leaves_the_machine_without_keys_or_a_list(name):
    with pytest.raises(InputError, match=f"sockets.{name} .* anyone on the network"):
        ServerSockets(Sockets(**{name: "tcp://0.0.0.0:*"}), Access())
    with pytest.raises(InputError, match="--allow"):
        Publisher("tcp://0.0.0.0:*", "--publish")


def test_by_default_only_the_owner_and_the_group_get_in(daemon, tmp_path, root, needs):
    needs("unshare")
    machine = with_the_group(tmp_path)
    live = daemon(SIMULATOR, prefix=machine, umask=0)
    with live.client() as owner, Console(live, prefix=machine) as console:
        assert visit(live, LISTED, 60) == visit(live, GIVEN, 60, groups=[GID]) == ADMITTED
        assert (owner.status()["control"]["denied"], refusals(live)) == (0, [])

        seen = visit(live, STRANGER, 1)
        assert not (seen["commands"] or seen["telemetry"])
        assert "group `spikeloop`" in seen["control"]
        for event in ("\x1b[2J\0", r"\x1b[2J\x00", "key p"):
            owner.send_behavior(event=event)
        status = eventually(lambda: "key" in (s := owner.status())["behavior"]["events"] and s)
        senders = [name for name in status["behavior"]["events"] if name.startswith("from ")]
        assert senders == [f"from {LISTED}", f"from {GIVEN}"]
        assert (status["masked"], status["task"]) == ([GIVEN % 10], {"event": "key"})
        assert status["control"]["denied"] >= len(SOCKETS)
        assert 0 < len(refusals(live)) <= 2
        assert all(f"usermod -aG spikeloop {STRANGER}" in line for line in refusals(live))

        assert run_as(STRANGER, BROWSE, address=console.address) == [401, 401, 401, 401]
        assert run_as(LISTED, BROWSE, address=console.address)[:3] == [401, 200, 401]
        assert fetch(console.address, "/").status == 200
        metrics = eventually(
            lambda: '"key"' in (m := fetch(console.address, "/metrics").text) and m
        )
        assert "key p" not in metrics + str(eventually(owner.telemetry)) + str(live.logs())
        assert r'{event="\\x1b[2J\\x00"} 2.0' in metrics and metrics.replace("\n", "").isprintable()
    live.stop()
    blocks = Session(live.session).blocks()
    assert "event/key p" in {samples.name for block in blocks for samples in block.behavior}
    for path in (live.session, live.session.parent, live.config.with_suffix(".state")):
        assert (path.stat().st_mode & 0o027, path.stat().st_gid) == (0, GID), path


def test_only_an_admitted_key_gets_in(daemon, tmp_path, root):
    good = result_of("keys", tmp_path / "keys")["client_key"]
    revoked = result_of("keys", tmp_path / "keys", "--client", "visitor")["client_key"]
    (tmp_path / "keys/clients/visitor.key").unlink()
    foreign = result_of("keys", tmp_path / "other")["client_key"]
    assert stat.S_IMODE((tmp_path / "keys/server.key_secret").stat().st_mode) == 0o600
    assert "already has" in refusal_of("keys", tmp_path / "keys")
    assert "cannot name" in refusal_of("keys", tmp_path / "keys", "--client", "../up")

    live = daemon(f'{SIMULATOR}[access]\nkeys = "keys"\n')
    with live.client(key=good) as client:
        for key in (None, revoked, foreign):
            denied = client.status()["control"]["denied"]
            with live.client(key=key, timeout_s=0.5) as intruder:
                intruder.send_behavior(trial=13)
                intruder.telemetry(0)
                with pytest.raises(TimeoutError, match="this key" if key else "if it has keys"):
                    intruder.mask([1])
                assert (intruder.telemetry(0), intruder.wait(0)) == (None, None)
                eventually(lambda n=denied: client.status()["control"]["denied"] >= n + 4)
        assert "without an admitted key" in refusals(live)[0]
        client.send_behavior(event="hello")
        status = eventually(lambda: (status := client.status())["task"] and status)
        assert (status["task"], status["masked"]) == ({"event": "hello"}, [])
        assert eventually(client.telemetry)
        assert next_commands(client, 1)
    assert visit(live, STRANGER, 60, key=Path(good).read_text()) == ADMITTED
    with Console(live, "--key", good) as console:
        assert fetch(bare(console.address), "/metrics").status == 401
        assert fetch(bare(console.address), "/action", body='{"op": "pause"}').status == 401
        assert fetch(console.address, "/metrics").status == 200


def test_the_list_admits_other_machines_and_no_other_users(daemon, tmp_path, root, needs):
    needs("unshare", "nsenter", "ip")
    sockets = "".join(f'{name} = "tcp://192.0.2.1:*"\n' for name in SOCKETS)
    private = ["unshare", "-n", "sh", "-c"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*private, "echo; read _"], **pipes) as other:
        other.stdout.readline()
        cable = (
            f"ip link add here type veth peer name there netns {other.pid} && ip link set lo up && "
            "ip address add 192.0.2.1/24 dev here && ip link set here up"
        )
        live = daemon(
            f'{SIMULATOR}[sockets]\n{sockets}[access]\nallow = ["192.0.2.0/30"]\n',
            prefix=[*private, f'{cable} && exec "$@"', "-"],
        )
        here, there = (["nsenter", "-n", "-t", str(pid)] for pid in (live.process.pid, other.pid))

        def visit_from(address, patience_s):
            steps = f"ip address flush there; ip address add {address}/24 dev there"
            subprocess.run([*there, "sh", "-ec", f"{steps}; ip link set there up"], check=True)
            return visit(live, STRANGER, patience_s, prefix=there)

        assert visit_from("192.0.2.2", 60) == ADMITTED
        assert True not in visit_from("192.0.2.9", 1).values()
        assert visit(live, 0, 60, prefix=here) == ADMITTED  # it comes from 192.0.2.1
        assert True not in visit(live, STRANGER, 1, prefix=here).values()
    assert {line.partition(";")[0] for line in refusals(live)} == {
        "refused a client at 192.0.2.9",
        f"refused a client of the user {STRANGER}",
    }


def test_what_a_client_queued_before_the_sockets_opened_is_a_backlog():
    sockets = Sockets(**dict.fromkeys(SOCKETS, "tcp://127.0.0.1:*"))
    behavior = Behavior()
    with (
        closing(ServerSockets(sockets, Access())) as served,
        zmq.Context() as context,
        context.socket(zmq.PUSH) as task,
        task.get_monitor_socket(zmq.EVENT_CONNECTED) as connected,
    ):
        task.connect(served.endpoints["behavior"])
        task.send(msgpack.packb({"event": "success", "sent_ns": 1}))
        connected.recv_multipart()
        time.sleep(0.5)  # for the daemon's side to accept it
        origin_ns = time.monotonic_ns()
        served.open()

        def counted(name):
            served.serve(0.02, None, behavior.receive)
            behavior.take(origin_ns)
            return behavior.health()[name]

        assert eventually(lambda: counted("backlog")) == 1
        task.send(msgpack.packb({"event": "wrong", "sent_ns": 30 * 10**9}))
        assert eventually(lambda: counted("events")) == {"wrong": 1}
        task.disable_monitor()


def test_behaviour_keeps_its_time_through_delay_drift_and_a_clock_reset():
    behavior, errors_ms = Behavior(), []
    for second in range(40):
        happened_ns = [second * 10**9 + i * 10**7 for i in range(100)]
        for i, host_ns in enumerate(happened_ns):
            task_ns = round(host_ns * 1.0001) + (10**15 if second < 20 else 0)
            delay_ns = 100_000 + (30 * 10**6 if i % 10 != 5 else 0)
            behavior.receive(msgpack.packb({"sent_ns": task_ns, "trial": i}), host_ns + delay_ns)
        (samples,) = behavior.take(origin_ns=0)
        errors_ms.append(abs(samples.t_ns - happened_ns).max() / 1e6)
    assert max(errors_ms) < 0.3


def test_a_mirror_undoes_keys_only_when_told_to_and_says_so(daemon, tmp_path, loopback_only, needs):
    needs("ip")
    add_client(tmp_path / "keys", "task")
    with pytest.raises(InputError, match=r"lsl_mirror\.public"):
        LslMirror(MirrorSettings(enabled=True), "", Keyring(tmp_path / "keys"))
    subprocess.run(["ip", "address", "add", "192.0.2.9", "dev", "lo"], check=True)
    sockets = FREE_PORTS.replace("127.0.0.1", "192.0.2.9")
    access = '[access]\nkeys = "keys"\nallow = ["192.0.2.1"]\n'
    live = daemon(f"{SIMULATOR}{sockets}{access}[lsl_mirror]\nenabled = true\nloopback = true\n")
    pylsl = load_pylsl(loopback=True)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "spikeloop-commands", timeout=30)[0])
    assert inlet.pull_sample(30)[0]
    inlet.close_stream()
    assert any("LSL cannot restrict" in entry["event"] for entry in live.logs())
