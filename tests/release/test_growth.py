"""A later release may add to each format. What the first one stored must not notice."""

import io
import json
import shutil
import zipfile

import msgpack
import pytest

from spikeloop.console.shelf import Shelf
from spikeloop.decoders.pipeline.model import load_model, read_model
from spikeloop.decoders.pipeline.model_file import id_of
from spikeloop.protocol.session import payloads
from spikeloop.protocol.session.reader import Session
from support import KEPT, ROOT, importing_from, result_of, spikeloop

FIRST = KEPT / "0.1.0"
IDS = {
    "cycling-speed": "014201ae395a5bee",
    "cycling": "353498ed6dbf14e1",
    "fit-kf": "05a70ebe2a10e4ac",
    "gru": "caaad4eb61b82c2e",
    "kalman": "c6f0546c7f52af6f",
    "mrnn": "a7bf864f114bcfb0",
    "ndf": "d9269ea82500c142",
    "ole": "a27838d6bf78be77",
    "pc-smooth": "84bdbc39a9cb586a",
    "refit-kf": "85a93e72d0c2ded3",
    "wiener": "27f60d7d19b5dfbd",
}
# The edits that would add a column to the command and a field to a model, a change and a setting.
ADDITIONS = {
    "protocol/messages.py": ('    Field("shadow_state", "u1"),\n', '    Field("blinks", "<i8"),\n'),
    "daemon/realtime/loop.py": ("    command.shadow_flags = flags\n", "    command.blinks = 7\n"),
    "decoders/pipeline/model_file.py": ('    units: str = ""\n', "    layers: int = 0\n"),
    "daemon/recording/changes.py": ("    paused: bool\n", "    adapting: bool = False\n"),
    "decoders/pipeline/inputs.py": ("    remove_bad: bool = False\n", "    clip: float = 0.0\n"),
}


def test_the_first_releases_models_keep_their_ids():
    assert {path.stem: load_model(path).id for path in FIRST.glob("*.model")} == IDS
    shelf = Shelf(FIRST)
    shelf.scan()
    assert {model["name"].removesuffix(".model"): model["id"] for model in shelf.models} == IDS


def test_a_model_with_fields_from_the_future_keeps_them_and_its_id():
    newer = io.BytesIO()
    with zipfile.ZipFile(FIRST / "kalman.model") as old, zipfile.ZipFile(newer, "w", 8) as new:
        for name in old.namelist():
            data = old.read(name)
            new.writestr(name, json.dumps(json.loads(data) | {"a": 1}) if ".json" in name else data)
    model = read_model(newer.getvalue(), "newer")
    assert (model.file, model.id) == (newer.getvalue(), id_of(newer.getvalue()))


def test_a_block_with_keys_and_columns_from_the_future_is_read():
    block = next(Session(FIRST / "daemon.mcap").blocks())
    payload = msgpack.unpackb(payloads.pack_block(block)) | {"features": b"1234"}
    payload["commands"]["blinks"] = bytes(8 * len(block.commands))
    assert (payloads.unpack_block(msgpack.packb(payload), 32).commands == block.commands).all()
    del payload["commands"]["pos"]
    with pytest.raises(KeyError):
        payloads.unpack_block(msgpack.packb(payload), 32)


def test_a_release_with_additions_opens_what_the_first_stored(tmp_path, daemon):
    for marker in ROOT.glob("*/py.typed"):
        shutil.copytree(marker.parent, tmp_path / "spikeloop" / marker.parent.name)
    for name, (line, addition) in ADDITIONS.items():
        source = (tmp_path / "spikeloop" / name).read_text()
        assert line in source, name
        (tmp_path / "spikeloop" / name).write_text(source.replace(line, line + addition))
    later = importing_from(tmp_path) | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    then = json.loads((FIRST / "sessions.txt").read_text())["daemon.mcap"]
    assert result_of("info", FIRST / "daemon.mcap", env=later).items() >= then.items()
    model = result_of("info", FIRST / "ndf.model", env=later)
    assert (model["id"], model["layers"]) == (IDS["ndf"], 0)
    verdicts = [
        json.loads(spikeloop("replay", FIRST / "daemon.mcap", "--verify", "--json", env=env).stdout)
        for env in (None, later)
    ]
    assert verdicts[1]["bins"] == 72
    assert verdicts[0]["mismatches"] == verdicts[1]["mismatches"]  # none, on the CPU that made it

    shutil.copy(FIRST / "rig.state", tmp_path)
    config = f'state = "rig.state"\n{(FIRST / "rig.toml").read_text()}'
    live = daemon(config, "--seconds", 1, env=later)
    status = live.wait()
    assert (status["model"]["id"], status["masked"]) == (IDS["ndf"], [3, 17])
    assert sum(len(block.commands) for block in Session(live.session).blocks()) == status["bins"]
