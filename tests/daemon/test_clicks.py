"""Clicks and further dimensions on the wire, also as the first release's client reads them."""

import importlib
import shutil
import struct

import msgpack
import numpy as np
import pytest
import zmq

from spikeloop import api
from spikeloop.protocol.messages import FAULT, PAUSED, STALE
from spikeloop.protocol.session.reader import Session
from support import ROOT, first_command, next_commands, result_of
from support.clicking import NAMES, arm_arrays, arm_config


@pytest.fixture
def arm_rig(daemon, tmp_path):
    return daemon(arm_config(tmp_path))


def plain_model(click):
    flat = api.Recording.from_arrays(**arm_arrays(scales=[1, 1]))
    return api.fit("kalman", flat, click=click)._model.file


def newest_frame(endpoint):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe(b"")
        socket.connect(endpoint)
        assert socket.poll(60_000)
        return socket.recv()


def recorded(live):
    live.stop()
    return np.concatenate([block.commands for block in Session(live.session).blocks()])


def test_a_slow_reader_misses_no_click_a_pause_makes_none_and_all_replays(arm_rig):
    with arm_rig.client() as slow, arm_rig.client(every=True) as watcher:
        (first,) = next_commands(slow, 1)
        first_command(watcher, lambda command: command.clicks == first.clicks + 2)
        paused_at = watcher.pause()
        read = [slow.latest(), *next_commands(slow, 1), slow.latest()]
        assert sum(command.new_clicks for command in read) == read[-1].clicks - first.clicks >= 2
        next_commands(watcher, 120, paused_at)
        status = watcher.status()
        watcher.start()
        first_command(watcher, lambda command: command.clicks > status["clicks"])
    assert (status["model"]["dim_names"], len(status["pos"])) == (NAMES, 6)
    commands = recorded(arm_rig)
    stopped = commands["flags"] & (PAUSED | STALE | FAULT) != 0
    assert stopped.sum() >= 120
    assert not np.diff(commands["clicks"], prepend=0)[stopped].any()
    assert not commands["p_click"][stopped].any()
    assert commands["vel"][:, :6].any(axis=0).all()
    assert result_of("replay", arm_rig.session, "--verify")["verified"]


def test_each_frame_has_its_numbers_at_the_documented_offsets(arm_rig):
    def at(offset, count=1, code="d"):
        return [struct.unpack_from(f">{code}", frame, offset + 9 * n)[0] for n in range(count)]

    with arm_rig.client() as client:
        first_command(client, lambda command: command.clicks)
        whole = msgpack.unpackb(frame := newest_frame(arm_rig.ready["commands"]))
        ext = whole["ext"]
        assert (len(frame), frame[92], frame[217]) == (520, 3, 6)
        assert (at(226, 16), at(377, 16)) == (ext["pos"], ext["vel"])
        assert (at(99, 3), at(131, 3)) == (ext["pos"][:3], ext["vel"][:3])
        assert at(186, code="Q") + at(203) == [ext["clicks"], ext["p_click"]]

        client.load(plain_model(click=False))  # the count must not fall back to zero
        whole = msgpack.unpackb(frame := newest_frame(arm_rig.ready["commands"]))
    assert (len(frame), whole["dims"], whole["pos"][2]) == (211, 2, 0)
    assert at(186, code="Q") == [whole["ext"]["clicks"]] >= [ext["clicks"]]


def test_the_first_releases_client_reads_every_frame(arm_rig, tmp_path, monkeypatch):
    shutil.copy(ROOT / "tests/release/client-0.1.0.txt", tmp_path / "first_client.py")  # verbatim
    monkeypatch.syspath_prepend(tmp_path)
    old = importlib.import_module("first_client")
    endpoints = {name: arm_rig.ready[name] for name in ("commands", "control")}
    with old.Client(**endpoints, timeout_s=60, quiet_after_s=60) as client:
        wide = first_command(client, lambda command: any(command.vel))
        client.load(plain_model(click=True))
        flat = first_command(client, lambda command: len(command.vel) == 2 and any(command.vel))
    commands = recorded(arm_rig)
    assert wide.vel == (*commands["vel"][wide.seq, :3],)
    assert flat.pos == (*commands["pos"][flat.seq, :2],)
