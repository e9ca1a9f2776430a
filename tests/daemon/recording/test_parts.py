"""A run in many parts: none loses a bin, each stands alone, and together they are one."""

import itertools
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.lab.analysis.replaying import replay_recording
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.options import ReplayOptions
from spikeloop.protocol.session import reader
from spikeloop.protocol.session.reader import Session, join_parts
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.simulation.recordings import SimulatedReaching
from support import KEPT, Daemon, eventually, refusal_of, result_of, simulator_config
from support.voltage import read_by_neo

FIRST = KEPT / "0.1.0"
CONFIG = f"""
model = "{FIRST / "kalman.model"}"
autostart = true
[[source]]
driver = "simulator"
channels = 32
[record]
rotate_s = 1
"""


def commands_of(*paths):
    return np.concatenate([block.commands for block in Session(*paths).blocks()])


def verified(*paths, **options):
    return replay_recording(Session(*paths), None, ReplayOptions(verify=True, **options))[0]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Each part has another kind of state in force as it begins. A block spans several."""
    live = Daemon(tmp_path_factory.mktemp("run"), CONFIG).wait_until_ready()
    try:
        with live.client(every=True) as client:
            for change in (
                lambda: client.load(FIRST / "gru.model", shadow=True),
                lambda: (client.start_block("long"), client.send_behavior(target=(4, 2))),
                lambda: (client.set(baseline_s=2, gain=1.5), client.mask([3, 17])),
                lambda: (client.promote(), client.load(FIRST / "wiener.model", shadow=True)),
                lambda: (client.end_block(), client.load(FIRST / "cycling.model")),
                lambda: (client.load(FIRST / "ndf.model"), client.set(assist=0.3)),
            ):
                change()
                before = client.status()["recorder"]["path"]
                eventually(lambda before=before: client.status()["recorder"]["path"] != before)
            live.status = live.stop()
            live.received = list(iter(lambda: client.wait(0.3), None))
    finally:
        live.kill()
    live.parts = sorted(live.session.parent.iterdir(), key=lambda p: Session(p).info.part.number)
    return live


def test_no_bin_or_crossing_is_lost_or_doubled(run):
    assert len(run.parts) >= 7
    apart = np.concatenate([commands_of(part) for part in run.parts])
    assert apart["seq"].tolist() == list(range(run.status["bins"]))
    whole = Session(*run.parts[::-1])
    together = commands_of(*run.parts[::-1])
    assert (together["t_ns"] == apart["t_ns"]).all()
    assert (np.diff(together["end_ns"]) >= together["bin_ns"][1:]).all()
    assert [tuple(together["pos"][c.seq][: len(c.pos)]) for c in run.received] == [
        c.pos for c in run.received
    ]
    recorded, fired = (
        np.concatenate([block.crossings.channel for block in recording.blocks()])
        for recording in (whole, SimulatedReaching(32, together["end_ns"][-1] / SECOND + 5))
    )
    assert (recorded == fired[: len(recorded)]).all()
    assert (whole.missing, whole.summary["bins"]) == ([], run.status["bins"])


def test_each_part_starts_at_zero_names_the_last_and_replays_alone(run):
    for before, part in zip([None, *run.parts], run.parts, strict=False):
        described = api.read(part).describe()
        assert (described["finished"], described["missing_s"]) == (True, [])
        assert described["previous"] == (before and before.name)
        assert next(Session(part).blocks()).start_ns == 0
        result = verified(part)
        assert (result["verified"], result["unverified_bins"]) == (True, 0)
        assert result["bins"] == described["commands"]


def test_the_commands_take_the_parts_as_one_recording(run, tmp_path):
    replayed = result_of("replay", *run.parts, "--verify")
    assert (replayed["verified"], replayed["bins"]) == (True, run.status["bins"])
    assert (replayed["unverified_bins"], replayed["other_software"]) == (0, {})
    info = result_of("info", *run.parts)
    assert (info["commands"], info["parts"]) == (
        run.status["bins"],
        [*range(1, len(run.parts) + 1)],
    )
    assert info["software"]["numpy"] == np.__version__
    assert {"spikeloop", "numba", "llvmlite", "python", "cpu"} <= set(info["software"])
    exported = result_of("export", *run.parts, "--bin-ms", 20, "-o", tmp_path / "all.npz")
    assert exported["bins"] == round(info["duration_s"] / 0.02)
    (day,) = api.fit("kalman", run.parts, bin_ms=20).describe()["training"]
    assert day["bins"] == exported["bins"]


def test_what_is_not_one_run_is_refused(run):
    assert "not two parts of one run" in refusal_of("info", run.parts[0], FIRST / "daemon.mcap")
    with pytest.raises(InputError, match="not two parts of one run"):
        Session(run.parts[1], run.parts[1])
    days = join_parts([run.parts[4], run.parts[1], FIRST / "daemon.mcap", run.parts[0]])
    assert [[file.part.number for file in day.files] for day in days] == [[5], [1, 2], [1]]


def test_a_block_is_followed_over_the_parts_edges(run):
    whole = bin_recording(Session(*run.parts), 20 * MS, ["long"])
    holding = [part for part in run.parts if api.read(part).describe()["blocks"]]
    assert len(holding) >= 4
    for part in holding:
        (session,) = join_parts([part], ["long"])
        assert (bin_recording(session, 20 * MS, ["long"]).counts == whole.counts).all()
    (day,) = api.fit("kalman", holding[2], blocks="long", bin_ms=20).describe()["training"]
    assert day["bins"] == len(whole)


def test_a_part_alone_knows_the_open_block_and_the_target(run):
    inside = [part for part in run.parts if "block/long" in Session(part).info.part.held]
    data = bin_recording(Session(inside[0]), 20 * MS, ["long"])
    assert len(data) == len(bin_recording(Session(inside[0]), 20 * MS))
    assert np.isfinite(data.signals["target"]).all()


def test_verifying_resumes_after_a_missing_part_and_after_damage(run, tmp_path):
    result = verified(*run.parts[:2], *run.parts[3:])
    assert (result["verified"], result["unverified_bins"]) == (True, 0)
    assert result["bins"] == run.status["bins"] - len(commands_of(run.parts[2]))

    places = [at for at, _ in reader.SessionFile(run.parts[2]).blocks()]
    data = bytearray(run.parts[2].read_bytes())
    data[places[0] + 80] ^= 0xFF  # the block with the state
    (damaged := tmp_path / "damaged.mcap").write_bytes(data)
    result = verified(*run.parts[:2], damaged, *run.parts[3:])
    assert (result["verified"], result["unverified_bins"]) == (True, len(commands_of(damaged)))
    assert not verified(damaged)["verified"]  # nothing could be compared


@pytest.mark.parametrize("quick_bytes", [0, 1 << 30], ids=["by the index", "by reading"])
def test_a_replay_starts_in_the_middle(run, quick_bytes, monkeypatch):
    monkeypatch.setattr(reader, "_QUICK_BYTES", quick_bytes)
    start_s = Session(run.parts[3]).info.part.start_ns / SECOND
    result = verified(*run.parts, from_s=start_s + 0.3)
    assert (result["verified"], result["from_s"]) == (True, start_s)
    assert result["bins"] == len(commands_of(*run.parts[3:]))
    with pytest.raises(InputError, match="lower --from-s"):
        verified(*run.parts, from_s=1000)


def test_another_model_starts_in_the_middle_too(run):
    model = api.load_model(FIRST / "wiener.model")
    _, output = replay_recording(
        Session(*run.parts), model._model, ReplayOptions(from_s=2), keep=True
    )
    bins = api.bin(api.read(run.parts), 20)
    counts = np.where(bins.valid[:, None], bins.counts, np.nan)[100:]
    assert (output["velocity"].whole() == model.decode(counts).velocity).all()


def rewritten(part, path, spoil, **info):
    session = Session(part)
    blocks = list(session.blocks())
    spoil(blocks[0].state)
    with path.open("wb") as stream:
        writer = SessionWriter(stream.fileno(), session.info.model_copy(update=info))
        for model in session.models.items():
            writer.add_model(*model)
        for block in blocks:
            writer.add_block(block)
    return path


@pytest.mark.slow
def test_a_wrong_state_is_a_mismatch_or_a_refusal_and_never_a_crash(run, tmp_path):
    def fill(value):
        def spoil(state):
            for arrays in state["memories"]:
                arrays[:] = [np.full(len(array) // 8, value).tobytes() for array in arrays]

        return spoil

    for part, value in itertools.product(run.parts[1:], (1e15, -3.0, np.nan)):
        other = rewritten(part, tmp_path / "s.mcap", fill(value), software={"numba": "0.1"})
        result = verified(other)
        assert not result["verified"]
        assert result["other_software"]["numba"].startswith("0.1 then, ")
    for spoil in (
        lambda state: state["memories"][0].__setitem__(0, bytes(1 << 20)),
        lambda state: state["memories"].pop(),
        lambda state: state["outputs"].__setitem__(2, np.full(3, np.inf).tobytes()),
        lambda state: state.pop("plan"),
    ):
        with pytest.raises(InputError, match="a state that cannot be replayed"):
            verified(rewritten(run.parts[1], tmp_path / "s.mcap", spoil))


def test_parts_by_size_at_1_ms(daemon, tmp_path):
    config = simulator_config(tmp_path, channels=192, bin_ms=1, rest="[record]\nrotate_mb = 0.5")
    live = daemon(config, "--seconds", 12)
    status, parts = live.wait(), sorted(live.session.parent.iterdir())
    assert len(parts) >= 3
    assert all(part.stat().st_size >= 0.5e6 for part in parts[:-1])
    assert commands_of(*parts)["seq"].tolist() == list(range(status["bins"]))
    events = api.read(parts).describe()["events"]
    assert events == sum(status["events"][fate] for fate in ("binned", "late", "expired"))
    assert all(verified(part)["verified"] for part in parts)


def test_a_state_is_stored_every_few_seconds(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path), "--seconds", 12)
    live.wait()
    result = result_of("replay", live.session, "--verify", "--from-s", 11)
    assert result["verified"]
    assert 5 <= result["from_s"] <= 11
    assert result["from_s"] + result["duration_s"] == pytest.approx(12, abs=0.02)


def test_a_part_that_cannot_be_made_costs_only_its_time(daemon, tmp_path):
    live = daemon(CONFIG)
    folder = live.session.parent
    with live.client() as client:
        folder.rename(tmp_path / "moved")
        folder.write_text("in the way")
        eventually(lambda: client.status()["recorder"]["lost_s"] > 1.5)
        folder.unlink()
        eventually(lambda: len(list(folder.glob("*.mcap"))) >= 3)
    status = live.stop()
    whole = Session(*folder.iterdir(), *(tmp_path / "moved").iterdir())
    result = replay_recording(whole, None, ReplayOptions(verify=True))[0]
    assert result["verified"]
    missing_s = sum(end - start for start, end in whole.missing) / SECOND
    assert missing_s == pytest.approx(status["recorder"]["lost_s"])


def test_a_session_that_is_moved_or_deleted_goes_on_and_loses_nothing(daemon, tmp_path):
    config = CONFIG.replace("rotate_s = 1", "raw = true").replace("= 32", '= 32\nsignal = "raw"')
    live = daemon(config)
    folder, archive = live.session.parent, tmp_path / "archive"

    def to_another_disk():
        shutil.copytree(folder, archive, dirs_exist_ok=True)
        time.sleep(0.3)  # what is written now is in no copy
        shutil.rmtree(folder)

    def on_this_disk():
        for path in list(folder.iterdir()):
            path.rename(archive / path.name)

    def is_under_way():
        status = client.status()
        paths = [Path(status["recorder"]["path"]), *map(Path, status["raw_recorder"]["paths"])]
        if len(paths) < 2 or not paths[1].name.startswith(paths[0].stem):
            return False
        return all(path.exists() and path.stat().st_size > 20_000 for path in paths)

    with live.client() as client:
        client.start_block("long")
        eventually(is_under_way)
        to_another_disk()  # before the first stored state
        client.set(gain=2)
        eventually(lambda: client.status()["recorder"]["written_s"] > 7)
        for move in (to_another_disk, on_this_disk):
            eventually(is_under_way)
            move()
        eventually(is_under_way)
        (raw,) = client.status()["raw_recorder"]["paths"]
        Path(raw).unlink()
        eventually(lambda: client.status()["raw_recorder"]["paths"] != [raw] and is_under_way())
    status = live.stop()
    parts = [*archive.glob("*.mcap"), *folder.glob("*.mcap")]
    assert (len(parts), status["recorder"]["moved"], status["recorder"]["lost_s"]) == (4, 3, 0)
    assert commands_of(*parts)["seq"].tolist() == list(range(status["bins"]))
    assert api.read(parts).describe()["commands"] == status["bins"]
    for some in (parts, *([part] for part in parts)):
        result = verified(*some)
        assert (result["verified"], result["unverified_bins"]) == (True, 0)
        assert "long" in api.read(some).describe()["blocks"]
    (raw,) = status["raw_recorder"]["paths"]
    assert raw.endswith("_part0004_source0_2.ns6")
    assert status["raw_recorder"]["moved"] >= 4
    assert read_by_neo(raw).shape[1] == 32
