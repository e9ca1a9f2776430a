"""A finished session's index, against the mcap library and against reading every chunk."""

import errno
import os
import struct
import zlib

import msgpack
import numpy as np
import pytest
from mcap.reader import NonSeekingReader, SeekingReader

from spikeloop.core.limits import MS, SECOND
from spikeloop.lab.analysis.describe import describe_recording
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.session import reader as reading
from spikeloop.protocol.session import writer as writing
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.protocol.signals import Crossings

BLOCK_NS = 200 * MS
DAY_NS = 86_400 * SECOND


def block(number, start_ns=0):
    start_ns += number * BLOCK_NS
    mark = Samples("block/ten", np.array([start_ns]), np.array([[number == 10]], float))
    crossings = Crossings.of([start_ns + 5], [number % 4], [1 + number % 7])
    return Block(start_ns, start_ns + BLOCK_NS, crossings, [mark] if number in (10, 20) else [])


def write(path, blocks, refused=(), monkeypatch=None):
    """The disk is full for the `refused` blocks, though it takes a few bytes of each."""

    def full(descriptor, data, at):
        os.lseek(descriptor, at, os.SEEK_SET)
        os.write(descriptor, data[:9])
        raise OSError(errno.ENOSPC, "full")

    with path.open("wb") as stream:
        writer = SessionWriter(stream.fileno(), RecordingInfo(channels=4))
        writer.add_model("m", b"model")
        for number in range(blocks):
            if number not in refused:
                writer.add_block(block(number))
                continue
            with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
                patch.setattr(os, "pwrite", full)
                writer.add_block(block(number))
        writer.finish(blocks * BLOCK_NS, {})
    return path


@pytest.fixture
def trusting(monkeypatch):
    """Small files are read whole, and these tests are about those that are not."""
    monkeypatch.setattr(reading, "_QUICK_BYTES", 0)


def test_the_mcap_library_seeks_and_meets_no_refused_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_INDEXED_AT_ONCE", 16)
    path = write(tmp_path / "s.mcap", 100, (52, 53), monkeypatch)
    with path.open("rb") as stream:
        reader = SeekingReader(stream, validate_crcs=True)
        summary = reader.get_summary()
        found = reader.iter_messages(
            "block", starting_at=50 * BLOCK_NS, ending_before=56 * BLOCK_NS
        )
        numbers = [msgpack.unpackb(message.data)["start_ns"] // BLOCK_NS for *_, message in found]
        assert numbers == [50, 51, 54, 55]
        stream.seek(0)
        streamed = list(NonSeekingReader(stream, validate_crcs=True).iter_messages())
    assert summary.statistics.channel_message_counts == {1: 2, 2: 98, 3: 1, 4: 1}
    assert summary.statistics.message_count == len(summary.chunk_indexes) == len(streamed)
    data = path.read_bytes()
    for chunk in summary.chunk_indexes:
        ((topic, at),) = chunk.message_index_offsets.items()
        assert struct.unpack_from("<B8xH4xQ", data, at) == (7, topic, chunk.message_start_time)
    start, crc = struct.unpack_from("<Q8xI", data, len(data) - 28)
    assert zlib.crc32(data[start:-12]) == crc


def test_the_stored_outline_is_what_reading_every_chunk_gives(tmp_path, monkeypatch, trusting):
    path = write(tmp_path / "s.mcap", 100, (52, 53, 99), monkeypatch)
    quick, whole = (describe_recording(Session(path), check=check) for check in (False, True))
    assert (quick.pop("checked"), whole.pop("checked")) == (False, True)
    assert quick == whole
    assert (quick["missing_s"], quick["blocks"]) == ([[10.4, 10.8], [19.8, 20.0]], ["ten"])


def test_describing_a_long_session_reads_no_more_chunks_than_a_short(
    tmp_path, monkeypatch, trusting
):
    real, read = writing._messages_in, []
    monkeypatch.setattr(writing, "_messages_in", lambda chunk: read.append(1) or real(chunk))
    chunks = []
    for blocks in (30, 1800):
        described = describe_recording(Session(write(tmp_path / "s.mcap", blocks)))
        assert described["duration_s"] == blocks / 5
        chunks.append(len(read))
        read.clear()
    assert chunks[0] == chunks[1] < 5


def test_a_cut_or_damaged_index_costs_nothing(tmp_path, trusting):
    data = (path := write(tmp_path / "s.mcap", 25)).read_bytes()
    expected = describe_recording(Session(path)) | {"checked": None}
    index_at = struct.unpack_from("<Q", data, len(data) - 28)[0]
    for at in [*range(index_at, len(data) - 220, 41), *range(len(data) - 220, len(data))]:
        for spoilt in (data[:at], data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :]):
            path.write_bytes(spoilt)
            assert describe_recording(Session(path)) | {"checked": None} == expected


def test_check_finds_damage_that_the_outline_cannot_know_of(tmp_path, trusting):
    data = bytearray((path := write(tmp_path / "s.mcap", 100)).read_bytes())
    data[5000:5400] = bytes(400)
    path.write_bytes(data)
    assert describe_recording(Session(path), check=True)["missing_s"]


def test_what_was_written_after_day_30_is_read(tmp_path):
    """Release 0.1.0 never began a new file."""
    days = (0, 20, 40, 60)
    with (tmp_path / "s.mcap").open("wb") as stream:
        writer = SessionWriter(stream.fileno(), RecordingInfo(channels=4))
        for day in (*days, 5000):
            writer.add_block(block(0, day * DAY_NS))
    assert tuple(b.start_ns // DAY_NS for b in Session(tmp_path / "s.mcap").blocks()) == days
