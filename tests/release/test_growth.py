"""A later release may add to each format. What the first one stored must not notice."""

import io
import json
import zipfile

import msgpack
import pytest

from spikeloop.console.model_store import ModelStore
from spikeloop.decoders.pipeline.model import load_model, read_model
from spikeloop.decoders.pipeline.model_file import id_of
from spikeloop.protocol.session import payloads
from spikeloop.protocol.session.reader import Session
from support import KEPT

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


def test_the_first_releases_models_keep_their_ids():
    assert {path.stem: load_model(path).id for path in FIRST.glob("*.model")} == IDS
    store = ModelStore(FIRST)
    store.scan()
    assert {model["name"].removesuffix(".model"): model["id"] for model in store.models} == IDS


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
