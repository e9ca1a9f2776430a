"""The command line, end to end."""

import shutil
import socket
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from spikeloop.core.errors import InputError
from spikeloop.daemon.config import load_config
from spikeloop.daemon.service import Service
from spikeloop.lab.importers import write_session
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.simulation.recordings import SimulatedReaching
from support import FREE_PORTS, ROOT, fit_offline, refusal_of, result_of, simulated_model, spikeloop

SOURCE = '[[source]]\ndriver = "simulator"\n'


@pytest.mark.quick
def test_a_live_run_at_192_channels_and_1_ms_replays_bit_for_bit(daemon, tmp_path):
    options = {"iterations": 5}
    fit_offline("ndf", [SimulatedReaching(192, 20)], options, bin_ms=1).save(tmp_path / "m")
    live = daemon(f'model = "m"\nautostart = true\n{SOURCE}channels = 192\n', "--seconds", 4)
    with live.client(every=True, quiet_after_s=1e9) as client:
        status = live.wait()
        received = list(iter(lambda: client.wait(0.5), None))
    assert status["bins"] + status["skipped_bins"] == 4000

    replayed = result_of("replay", live.session, "--verify", "-o", tmp_path / "out.npz")
    assert (replayed["verified"], replayed["bins"]) == (True, status["bins"])
    with np.load(tmp_path / "out.npz") as output:
        rows = [command.seq for command in received]
        assert output["velocity"][rows].tolist() == [list(c.vel) for c in received]
        assert output["position"][rows].tolist() == [list(c.pos) for c in received]
        assert len(np.unique(output["velocity"][rows])) > 1000
    info = result_of("info", live.session)
    assert (info["channels"], info["simulated"]) == (192, True)
    assert info["events"] == sum(status["events"][fate] for fate in ("binned", "late", "expired"))

    # Crossings moved to other channels must not go unnoticed.
    original = Session(live.session)
    blocks = list(original.blocks())
    blocks[-2].crossings.channel[:] = np.roll(blocks[-2].crossings.channel, 1)
    with (tmp_path / "tampered.mcap").open("wb") as stream:
        writer = SessionWriter(stream.fileno(), original.info)
        for model in original.models.items():
            writer.add_model(*model)
        for block in blocks:
            writer.add_block(block)
    assert spikeloop("replay", tmp_path / "tampered.mcap", "--verify").returncode == 1


def test_the_replay_driver_plays_a_file_and_then_goes_stale(daemon, tmp_path):
    counts = np.random.default_rng(0).poisson(1, (40, 6))
    np.savez(tmp_path / "plain.npz", counts=counts, bin_s=0.02)
    live = daemon(
        'bin_ms = 20\n[[source]]\ndriver = "replay"\npath = "plain.npz"\n', "--seconds", 3
    )
    status = live.wait()
    assert sum(status["events"].values()) == counts.sum()
    assert status["state"] == "stale"
    channel = np.concatenate(
        [b.crossings.channel.repeat(b.crossings.counts) for b in Session(live.session).blocks()]
    )
    assert np.bincount(channel).tolist() == counts.sum(axis=0).tolist()


@pytest.mark.slow
def test_replay_gives_the_same_output_in_real_time_as_at_full_speed(files, tmp_path):
    write_session(SimulatedReaching(96, 1.5), tmp_path / "short.mcap")
    outputs = []
    for speed in ("1", "max"):
        path = tmp_path / f"{speed}.npz"
        options = ["--model", files / "good.model", "--speed", speed, "-o", path]
        assert result_of("replay", tmp_path / "short.mcap", *options)["bins"] == 100
        with np.load(path) as output:
            outputs.append(output["position"])
    np.testing.assert_array_equal(*outputs)


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join(("spikeloop", *path.parent.relative_to(ROOT).parts))
        for top in listed["package-dir"].values()
        for path in (ROOT / top).rglob("*.py")
    }
    assert found == set(listed["packages"])


def test_help_and_ctl_do_not_import_numba():
    script = (
        "import sys; from spikeloop.cli import main; import spikeloop.protocol.client; "
        "print([name for name in ('numba', 'numpy') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script]) == b"[]\n"


def test_fit_lists_a_decoders_options():
    assert "--history-ms" in spikeloop("fit", "ndf", "--help").stdout


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("files")
    simulated_model().save(directory / "good.model")
    write_session(SimulatedReaching(96, 5), directory / "good.mcap")
    write_session(SimulatedReaching(8, 5), directory / "eight.mcap")
    (directory / "cut.model").write_bytes(simulated_model().file[:999])
    (directory / "junk.npz").write_text("not an archive")
    np.savez(directory / "coarse.npz", counts=np.ones((200, 96), int), bin_s=0.05)
    return directory


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit kalmann good.mcap -o new", "did you mean 'kalman'"),
        ("fit kalman good.mcap -o good.model", "--force"),
        ("fit kalman good.mcap -o good.mcap --force", "the file being read"),
        ("fit kalman junk.npz -o good.model --force", "junk.npz"),
        ("fit ndf good.mcap -o new --states 0", "--states"),
        ("fit ndf good.mcap -o new --ridge 1", "--ridge"),
        ("fit kalman good.mcap -o new --bin-ms 5000", "1 to 1000 ms"),
        ("fit kalman good.mcap eight.mcap -o new", "differ in channels"),
        ("fit kalman good.mcap -o new --block morning", "no block 'morning'"),
        ("evaluate cut.model good.mcap", "not a usable model"),
        ("evaluate good.model eight.mcap", "96 channels but eight.mcap has 8"),
        ("replay coarse.npz --model good.model -o new.npz", "binned at 50 ms"),
        ("replay good.mcap --verify", "not recorded by the daemon"),
        ("run missing\x1b[2J\n.toml", r"missing\x1b[2J\n.toml"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_files_alone(files, command, cause):
    before = {path: path.read_bytes() for path in files.iterdir()}
    assert cause in refusal_of(*command.split(" "), cwd=files)
    assert {path: path.read_bytes() for path in files.iterdir()} == before


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("", "names no source"),
        ("bin_ms = = 3", "not valid TOML"),
        (f"binms = 3\n{SOURCE}", "did you mean 'bin_ms'"),
        (f"{SOURCE}chanels = 3", "did you mean 'channels'"),
        (f"{SOURCE}[realtime]\nprio = 3", "did you mean 'priority'"),
        (f"{SOURCE}[realtime]\ncpu = 9999", "CPUs are 0 to"),
        (f"bin_ms = 0.5\n{SOURCE}", "bin_ms"),
        (f'autostart = "no"\n{SOURCE}', "autostart"),
        ('[[source]]\ndriver = "simulater"', "did you mean 'simulator'"),
        (f'model = "absent"\n{SOURCE}', "No such file"),
        (f'model = "good.model"\n{SOURCE}channels = 192', "96 channels but the source has 192"),
        (f'model = "good.model"\nbin_ms = 20\n{SOURCE}', "15 ms bins but bin_ms is 20"),
        (f'{SOURCE}[access]\nallow = ["the lab"]', "access.allow"),
        (f'{SOURCE}[access]\nkeys = "absent"', "spikeloop keys"),
        (
            f'{SOURCE}[record]\ndirectory = "good.model/x"\n[realtime]\nlock_memory = false',
            "cannot record",
        ),
    ],
)
def test_a_bad_config_names_its_fault_and_starts_no_session(files, tmp_path, config, cause):
    shutil.copy(files / "good.model", tmp_path)
    (tmp_path / "rig.toml").write_text(config + FREE_PORTS)
    with pytest.raises(InputError, match=cause):
        Service(load_config(tmp_path / "rig.toml"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["good.model", "rig.toml"]


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_port_in_use_is_named(tmp_path, transport):
    with socket.socket(socket.AF_INET if transport == "tcp" else socket.AF_UNIX) as other:
        other.bind(("127.0.0.1", 0) if transport == "tcp" else str(tmp_path / "s"))
        other.listen()
        address = other.getsockname()
        endpoint = f"tcp://127.0.0.1:{address[1]}" if transport == "tcp" else f"ipc://{address}"
        (tmp_path / "rig.toml").write_text(f'{SOURCE}[sockets]\ncommands = "{endpoint}"')
        assert f"{endpoint} is already in use" in refusal_of("run", tmp_path / "rig.toml")
    assert not (tmp_path / "sessions").exists()
