import io

import msgpack
import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.daemon.recording.playback import run_replay, script_with_model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import write_session
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.session import payloads
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.session.writer import TOPICS, SessionWriter
from spikeloop.protocol.signals import Crossings
from spikeloop.simulation.recordings import SimulatedReaching
from support import simulated_model

BLOCKS = 5
MESSAGE_INDEX_BYTES = 31  # after each chunk


@pytest.fixture
def small(tmp_path):
    """A session's bytes, and where each of its blocks starts and ends."""
    path, edges = tmp_path / "small.mcap", []
    with path.open("wb") as stream:
        writer = SessionWriter(stream.fileno(), RecordingInfo(channels=4))
        for i in range(BLOCKS):
            edges.append(path.stat().st_size)
            writer.add_block(
                Block(i * MS, (i + 1) * MS, Crossings.of([i * MS + 5], [i % 4], [i + 1]))
            )
        edges.append(path.stat().st_size)
        writer.finish(BLOCKS * MS, {})
    return path.read_bytes(), edges


def read(path, data):
    path.write_bytes(data)
    session = Session(path)
    return session, [int(block.crossings.counts[0]) - 1 for block in session.blocks()]


def test_a_cut_at_any_byte_gives_every_whole_block(small, tmp_path):
    data, edges = small
    for size in range(edges[0], len(data)):
        session, blocks = read(tmp_path / "cut.mcap", data[:size])
        assert blocks == [i for i in range(BLOCKS) if edges[i + 1] - MESSAGE_INDEX_BYTES <= size]
        assert size > edges[-1] or session.summary is None


def test_damage_at_any_byte_costs_at_most_its_block_and_is_reported(small, tmp_path):
    data, edges = small
    losses = 0
    for at in range(len(data)):
        damaged = bytearray(data)
        damaged[at] ^= 0xFF
        session, blocks = read(tmp_path / "damaged.mcap", damaged)
        lost = sorted(set(range(BLOCKS)) - set(blocks))
        assert lost in ([], [np.searchsorted(edges, at, side="right") - 1])
        assert session.missing == [(i * MS, (i + 1) * MS) for i in lost]
        losses += len(lost)
    assert losses > (edges[-1] - edges[0]) / 2


def test_a_file_cut_inside_its_header_is_refused(small, tmp_path):
    with pytest.raises(InputError, match="no readable session header"):
        read(tmp_path / "cut.mcap", small[0][:60])


def test_the_mcap_library_reads_it(small, tmp_path):
    (tmp_path / "copy.mcap").write_bytes(small[0])
    with (tmp_path / "copy.mcap").open("rb") as stream:
        messages = list(make_reader(stream, validate_crcs=True).iter_messages(topics=["block"]))
    assert [msgpack.unpackb(m.data)["end_ns"] // MS for _, _, m in messages] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("has_crcs", [True, False])
@pytest.mark.parametrize("compression", CompressionType)
def test_a_copy_that_the_mcap_library_made_is_read(small, tmp_path, compression, has_crcs):
    copy = io.BytesIO()
    writer = Writer(copy, chunk_size=200, compression=compression, enable_crcs=has_crcs)
    writer.start()
    for topic in TOPICS:
        writer.register_channel(topic, "msgpack", 0)
    for _, channel, message in make_reader(io.BytesIO(small[0])).iter_messages(
        log_time_order=False
    ):
        writer.add_message(channel.id, message.log_time, message.data, message.log_time)
    writer.finish()
    session, blocks = read(tmp_path / "copy.mcap", copy.getvalue())
    assert blocks == list(range(BLOCKS))
    assert session.summary["end_ns"] == BLOCKS * MS


def test_a_newer_version_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(payloads, "SESSION_VERSION", 99)
        write_session(SimulatedReaching(4, 1), tmp_path / "future.mcap")
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        Session(tmp_path / "future.mcap")


@pytest.mark.parametrize("bin_ms", [1, 2.5, 20, 100])
def test_crossings_are_kept_whole_and_rebin_like_a_histogram(tmp_path, bin_ms):
    source, bin_ns = SimulatedReaching(8, 21), int(bin_ms * MS)
    write_session(source, tmp_path / "s.mcap")
    t_ns, channel, _ = Crossings.join([block.crossings for block in source.blocks()])
    edges = np.arange(0, 21_000 * MS + 1, bin_ns)
    expected = np.histogram2d(t_ns, channel, [edges, np.arange(9)])[0]
    assert (bin_recording(Session(tmp_path / "s.mcap"), bin_ns).counts == expected).all()


def test_the_simulator_repeats_with_its_seed():
    def counts(**seeds):
        return bin_recording(SimulatedReaching(8, 3, **seeds), 10 * MS).counts

    assert (counts(seed=1) == counts(seed=1)).all()
    assert (counts(seed=1) != counts(seed=2)).any()


@pytest.mark.parametrize("decoder", ["kalman", "wiener", "ndf"])
def test_replay_and_evaluation_agree_to_the_bit_also_across_a_gap(decoder):
    class WithGap(SimulatedReaching):
        def blocks(self):
            return (block for i, block in enumerate(super().blocks()) if i != 4)

    model, recording = simulated_model(decoder), WithGap(96, 25, seed=3)
    data = bin_recording(recording, model.meta.bin_ns)
    offline = decode(model, data)
    replayed = np.concatenate(list(run_replay(script_with_model(recording, model), recording.info)))
    assert (~data.valid).sum() > 50
    assert not replayed["vel"][:, :2][~data.valid].any()
    assert (replayed["vel"][:, :2] == offline.velocity).all()
    assert (replayed["pos"][:, :2] == offline.position).all()


def test_behaviour_is_interpolated_but_not_over_a_break_or_a_long_silence():
    t_ns = np.array([0, 40, 60, 100, 600]) * MS
    behavior = [
        Samples("position", t_ns, t_ns[:, None] / MS),
        Samples("break", np.array([50 * MS]), np.ones((1, 1))),
    ]

    class Made:
        name, info = "made", RecordingInfo(channels=1)

        def blocks(self):
            yield Block(0, 600 * MS, Crossings.of(), behavior)

    data = bin_recording(Made(), 10 * MS)
    expected = [5, 15, 25, 35, np.nan, np.nan, 65, 75, 85, 95, np.nan]
    np.testing.assert_allclose(data.signals["position"][:11, 0], expected)
    assert data.segment_starts().tolist() == [0, 5]
