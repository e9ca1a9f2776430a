"""Damaged files give a clear refusal or sound data, never another error."""

import io
import json
import random
import zipfile
from collections import Counter

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.writer import Writer
from scipy.io import savemat

from spikeloop.core.errors import InputError
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.lab.analysis.describe import describe_model, describe_recording
from spikeloop.lab.formats.exporters import export_recording
from spikeloop.lab.importers import write_session
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.session import payloads
from spikeloop.protocol.session import writer as writing
from spikeloop.protocol.signals import Crossings
from support import simulated_model
from support.known import CHANNEL, COUNTS, POSITION, T_NS, opened, spikes_of
from support.labs import cells
from support.spoiling import or_refused
from support.writers import nev_bytes, nsx_bytes, xdf_bytes

ODD = [None, -1, 0, 2**63 - 1, 2**64 - 1, 1e300, float("nan"), "x", [], [[]], {}, {"a": 1}, True]


def mutations(data, count):
    chance = random.Random(len(data))
    for _ in range(count):
        changed = bytearray(data)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(min(len(changed), chance.choice([32, 400, len(changed)])) or 1)
            match chance.randrange(8):
                case 0:
                    del changed[at + len(changed) // 2 :]
                case 1:
                    del changed[at : at + chance.randint(1, 16)]
                case 2 | 3:
                    changed[at : at + 4] = chance.choice([b"\xff" * 4, bytes(4)])
                case _:
                    changed[at : at + 1] = chance.randbytes(1)
        yield bytes(changed)


def outcomes(cases, read):
    """How often reading worked and how often it was refused. Any other error fails the test."""
    seen = Counter()
    for case in cases:
        try:
            read(case)
            seen["read"] += 1
        except InputError as error:
            seen["refused" if "\n" not in str(error) else str(error)] += 1
    return set(seen)


def check_blocks(recording):
    end_ns = 0
    for block in recording.blocks():
        assert end_ns <= block.start_ns <= block.end_ns
        assert (block.crossings.channel < recording.info.channels).all()
        end_ns = block.end_ns


def reader_of(path, to_open=None):
    def read(data):
        path.write_bytes(data)
        check_blocks(opened(to_open or path))

    return read


@pytest.mark.parametrize(("version", "clock_hz"), [((2, 3), 30_000), ((3, 0), 10**9)])
def test_nev(tmp_path, version, clock_hz):
    stamps = T_NS[:200] * clock_hz // 10**9
    header = {"version": version, "clock_hz": clock_hz, "electrodes": 2, "size": 12}
    cases = mutations(nev_bytes(stamps, CHANNEL[:200] + 1, **header), 400)
    assert outcomes(cases, reader_of(tmp_path / "a.nev")) == {"read", "refused"}


def test_nsx(tmp_path):
    (tmp_path / "a.nev").write_bytes(nev_bytes([1, 3000], [1, 2]))
    cases = mutations(nsx_bytes([(0, COUNTS[:20, :2]), (900, COUNTS[:20, :2])], "xy"), 200)
    assert "read" in outcomes(cases, reader_of(tmp_path / "a.ns2", tmp_path / "a.nev"))


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.csv"])
def test_arrays_and_tables(tmp_path, name):
    path, arrays = tmp_path / name, {"counts": COUNTS[:30], "pos": POSITION[:30], "bin_s": 0.02}
    if name == "a.csv":
        rows = np.column_stack([np.arange(30) * 0.02, COUNTS[:30, :2], POSITION[:30]])
        np.savetxt(path, rows, "%g", ",", header="time,ch1,ch2,x,y", comments="")
    else:
        np.savez(path, **arrays) if name == "a.npz" else savemat(path, arrays, do_compression=True)
    assert outcomes(mutations(path.read_bytes(), 200), reader_of(path)) == {"read", "refused"}


def test_a_damaged_session_never_invents_a_spike(tmp_path):
    np.savez(tmp_path / "a.npz", counts=COUNTS[:, :2], bin_s=0.1)
    path = tmp_path / "a.mcap"
    write_session(opened(tmp_path / "a.npz"), path)
    original = Counter(spikes_of(opened(path)))

    def read(data):
        path.write_bytes(data)
        check_blocks(opened(path))
        assert Counter(spikes_of(opened(path))) <= original

    assert outcomes(mutations(path.read_bytes(), 300), read) == {"read", "refused"}


def altered(tree):
    """The tree with each of its parts in turn removed or replaced by something odd."""
    yield from ODD
    if isinstance(tree, bytes):
        yield from (b"", tree[:-1], tree * 2, b"\x7f" * len(tree), b"\x80" * len(tree))
    elif isinstance(tree, dict):
        for name, inner in tree.items():
            yield {other: value for other, value in tree.items() if other != name}
            yield from ({**tree, name: value} for value in altered(inner))
    elif isinstance(tree, list) and tree:
        yield from ([value, *tree[1:]] for value in altered(tree[0]))


def test_a_session_with_sound_checksums_and_unsound_contents(tmp_path):
    trial = Samples("trial", np.array([5]), np.ones((1, 1)))
    empty = Samples("trial", np.zeros(0, int), np.ones((0, 1)))
    info = RecordingInfo(channels=2)
    packed = [
        payloads.pack_block(Block(0, 10**7, Crossings.of([1, 2], [0, 1]), [samples]))
        for samples in (trial, empty)
    ]
    sound = {
        writing.INFO: {"version": 1, **info.model_dump()},
        writing.BLOCK: msgpack.unpackb(packed[0]),
        writing.MODEL: {"id": "a", "file": b"b"},
        writing.SUMMARY: {"end_ns": 10**7},
    }
    cases = [{**sound, topic: value} for topic in sound for value in altered(sound[topic])]
    cases += [{**sound, writing.BLOCK: v} for v in altered(msgpack.unpackb(packed[1]))]
    hollow = {"name": "trial", "dims": 0, "t_ns": bytes(8), "values": b""}
    cases += [{**sound, writing.BLOCK: sound[writing.BLOCK] | {"behavior": [hollow]}}]

    def read(case):
        path = tmp_path / "a.mcap"
        with path.open("wb") as stream:
            writer = Writer(stream)
            writer.start()
            for name in writing.TOPICS:
                writer.register_channel(name, "msgpack", schema_id=0)
            for topic, payload in case.items():
                writer.add_message(topic, log_time=0, data=msgpack.packb(payload), publish_time=0)
            writer.finish()
        check_blocks(opened(path))
        json.dumps(describe_recording(opened(path)))
        export_recording(opened(path), tmp_path / "a.npz", overwrite=True)

    assert outcomes(cases, read) == {"read", "refused"}


def test_model():
    model = simulated_model("kalman", 96, 15)
    with zipfile.ZipFile(io.BytesIO(model.file)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def rezipped(name, data):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for member, content in {**members, name: data}.items():
                archive.writestr(member, content)
        return buffer.getvalue()

    def read(data):
        loaded = read_model(data, "a.model")
        assert all(np.isfinite(array).all() for array in loaded.arrays.values())
        json.dumps(describe_model(loaded))

    cases = [
        *mutations(model.file, 100),
        *(data[::-1] for data in mutations(model.file[::-1], 300)),  # the directory is at the end
        *(rezipped(name, data) for name in members for data in mutations(members[name], 40)),
        *(
            rezipped("model.json", json.dumps(m))
            for m in altered(json.loads(members["model.json"]))
        ),
    ]
    assert outcomes(cases, read) == {"read", "refused"}


def test_a_damaged_xdf(tmp_path):
    stamps = 50 + np.arange(120) / 50
    streams = (
        ("spikes", "", 50, stamps, COUNTS[:120, :2].astype("i2")),
        ("pos", "", 50, stamps, POSITION[:120]),
    )
    assert outcomes(mutations(xdf_bytes(*streams), 150), reader_of(tmp_path / "a.xdf")) == {
        "read",
        "refused",
    }


@settings(max_examples=120)
@given(st.data())
def test_arrays_of_any_shape_and_content_are_read_or_refused(tmp_path_factory, data):
    lengths = st.sampled_from([0, 1, 2, 4, 25, 60])
    fills = st.sampled_from([np.nan, np.inf, 0, 1, 50, 0.02, 1e300])

    def array():
        shape = data.draw(st.lists(lengths, min_size=1, max_size=3))
        noise = np.random.default_rng(len(shape)).poisson(1, shape)
        values = data.draw(
            st.sampled_from([noise, noise.cumsum(axis=0), noise.cumsum(axis=-1), 0 * noise + 1])
        )
        with np.errstate(invalid="ignore"):
            return values * data.draw(fills | st.just(1))

    def value():
        cell = data.draw(st.sampled_from([None, (1, 5), (5, 4)]))
        some = [array() for _ in range(1 + 2 * bool(cell))]
        return cells([some[n % 3] for n in range(np.prod(cell))], *cell) if cell else some[0]

    names = st.sampled_from(
        ["spikes", "a", "pos", "vel", "time", "trial", "channel", "spike_times"]
    )
    arrays = {name: value() for name in data.draw(st.sets(names, min_size=1, max_size=4))}
    sound = [{}, {"dt": 0.02}, {"bin_s": 0.02, "counts": COUNTS[:60]}, {"bin_ms": 20}]
    path = tmp_path_factory.getbasetemp() / "any.mat"
    savemat(path, arrays | data.draw(st.sampled_from(sound)))
    with or_refused():
        check_blocks(opened(path))
