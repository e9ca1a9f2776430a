import stat
import subprocess

import msgpack
import pytest

from spikeloop.daemon.config import Sockets
from spikeloop.daemon.network.access import is_local
from spikeloop.daemon.network.behavior import Behavior
from support import SPIKELOOP, eventually, next_commands, refusal_of, result_of

SIMULATOR = '[[source]]\ndriver = "simulator"\n'


def test_every_socket_is_on_loopback_by_default():
    assert all(is_local(endpoint) for _, endpoint in Sockets())
    assert not any(map(is_local, ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://127.x:1"]))


def test_only_an_admitted_key_gets_in(daemon, tmp_path):
    good = result_of("keys", tmp_path / "keys")["client_key"]
    revoked = result_of("keys", tmp_path / "keys", "--client", "visitor")["client_key"]
    (tmp_path / "keys/clients/visitor.key").unlink()
    foreign = result_of("keys", tmp_path / "other")["client_key"]
    assert stat.S_IMODE((tmp_path / "keys/server.key_secret").stat().st_mode) == 0o600
    assert "already has" in refusal_of("keys", tmp_path / "keys")
    assert "cannot name" in refusal_of("keys", tmp_path / "keys", "--client", "../up")

    live = daemon(f'{SIMULATOR}[access]\nkeys = "keys"\n')
    for key in (None, revoked, foreign):
        with live.client(key=key, timeout_s=0.7) as intruder:
            intruder.send_behavior(trial=13)
            with pytest.raises(TimeoutError, match="this key"):
                intruder.mask([1])
            assert intruder.telemetry(0.3) is None
    with live.client(key=good) as client:
        client.send_behavior(event="hello")
        status = eventually(lambda: (status := client.status())["task"] and status)
        assert (status["task"], status["masked"]) == ({"event": "hello"}, [])
        assert status["control"]["denied"] > 0
        assert eventually(client.telemetry)
        assert next_commands(client, 1)


def test_other_addresses_need_keys_or_a_list(daemon, tmp_path, root, needs):
    needs("unshare", "nsenter", "ip")
    addresses = (
        "ip link set lo up && ip address add 192.0.2.1 dev lo && ip address add 192.0.2.9 dev lo"
    )
    private = ["unshare", "-n", "sh", "-c", f'{addresses} && exec "$@"', "-"]
    config = f'{SIMULATOR}[sockets]\ncontrol = "tcp://0.0.0.0:5561"\n'
    (tmp_path / "open.toml").write_text(config)
    refused = subprocess.run(
        [*private, *SPIKELOOP, "run", tmp_path / "open.toml"], capture_output=True, check=False
    )
    assert refused.returncode == 2
    assert b"access.allow" in refused.stderr

    live = daemon(config + '[access]\nallow = ["192.0.2.0/30"]\n', prefix=private)

    def status_from(address):  # a connection to a local address comes from that address
        inside = ["nsenter", "-n", "-t", str(live.process.pid)]
        command = [*SPIKELOOP, "ctl", "--endpoint", f"tcp://{address}:5561", "status"]
        return subprocess.run([*inside, *command], capture_output=True, check=False).returncode

    assert [status_from(address) for address in ("192.0.2.1", "127.0.0.1", "192.0.2.9")] == [
        0,
        0,
        1,
    ]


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
