"""Blackrock .cmp files, as labs save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.daemon.config import parse_config
from spikeloop.lab.reports import write_report
from spikeloop.protocol.array_map import read_maps

HEAD = "// Ours\t\t\n// col - from 0\n8 x 8 array, 2 of 3\n//col\trow\tbank\telec\tlabel\n"
ROWS = [(0, 1, "B", 2, "elec-7"), (1, 1, "A", 1, "elec-3"), (2, 0, "A", 32, "µ 1")]
SITES = [(33, 0, 1, "elec-7"), (0, 1, 1, "elec-3"), (31, 2, 0, "µ 1")]


def text_of(rows=ROWS, mark="\t", head=HEAD):
    return head + "".join(mark.join(map(str, row)) + "\n" for row in rows)


def read(tmp_path, content, ids=range(1, 97)):
    (tmp_path / "a.cmp").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_maps({1: tmp_path / "a.cmp"}, ids)


@pytest.mark.parametrize(
    "content",
    [
        text_of(),
        text_of(mark="  ", head=""),
        text_of(
            mark=",", head='"// saved, from a sheet",,,,\nMap,,,,\ncol,row,bank,elec,label\n,,,,\n'
        ),
        text_of(mark=";").replace("elec-7", '"elec-7"'),
        text_of().replace("\n", "\t\t\r\n").encode() + b"\x1a",
        text_of().replace("\n", "\r").encode("utf-16"),
        text_of().replace("elec-3", "elec-3 // loose").encode("utf-8-sig"),
        text_of(
            [(b.lower(), e, 400 * r + 200, 400.0 * c, 50, n) for c, r, b, e, n in ROWS],
            head="// bank elec row col size label\nµm\n",
        ),
        text_of([(r, c, b, e, n) for c, r, b, e, n in ROWS], head="//y x bank terminal label\n"),
        text_of([(b, e, c, r, 1, n) for c, r, b, e, n in ROWS], head="//bank elec x y sz name\n"),
        text_of([*ROWS, ROWS[0]]),
    ],
)
def test_each_way_of_saving_gives_the_same_sites(tmp_path, content):
    (array,) = read(tmp_path, content)
    assert (array.name, array.sites) == ("a", SITES)


@pytest.mark.parametrize("shift", [0, 5])
def test_arrays_in_one_file_are_told_apart_by_a_gap_or_by_their_labels(tmp_path, shift):
    rows = [
        (i % 2, i // 2 + shift * n, "AB"[n], i + 1, f"elec{n}-{i}")
        for n in (1, 0)
        for i in range(4)
    ]
    first, second = read(tmp_path, text_of(rows))
    assert [site[:3] for site in first.sites] == [(0, 0, 0), (1, 1, 0), (2, 0, 1), (3, 1, 1)]
    assert (second.name, second.sites[3]) == ("a 2", (35, 1, 1, "elec1-3"))


def test_a_sources_selection_and_headstages_decide_the_channels(tmp_path):
    (tmp_path / "a.cmp").write_text(text_of([row[:4] for row in ROWS]))
    table = {"driver": "cerebus", "device": "hub1", "channels": [129, 34, 5, 1]}
    (source,) = parse_config(
        {"source": [table | {"map": {"1": "a.cmp", "129": "a.cmp"}}]}, tmp_path
    ).source
    one, other = source.array_maps(4, first_channel=10)
    assert (one.sites, other.sites) == ([(11, 0, 1, "B2"), (13, 1, 1, "A1")], [(10, 1, 1, "A1")])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([], "lists no electrode"),
        ([(0, 0, "A", 33)], "line 5 is not col row bank elec"),
        ([*ROWS, ("see", "notes")], "line 8 is not"),
        ([*ROWS, (5, 5, "A", 1)], "line 8 places"),
        ([(0, 0, "A", 1), (0, 0, "A", 2)], "A1 and A2 are in one place"),
        ([(0, 0, "H", 1)], "225 to 225, are none of the source's"),
    ],
)
def test_a_map_that_cannot_be_right_is_refused(tmp_path, rows, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text_of(rows))


@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 95), min_size=1, max_size=12, unique=True),
    st.integers(1, 4),
    st.sampled_from([1, 400]),
    st.sampled_from(["\t", " ", ",", ";"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.text("aZ09-_µ", min_size=1, max_size=8),
)
def test_any_wiring_is_read_back(tmp_path_factory, channels, width, pitch, mark, encoding, prefix):
    sites = [(c, i % width, i // width, f"{prefix}{i}") for i, c in enumerate(channels)]
    rows = [(pitch * x, pitch * y, "ABC"[c // 32], c % 32 + 1, name) for c, x, y, name in sites]
    (array,) = read(tmp_path_factory.getbasetemp(), text_of(rows, mark).encode(encoding))
    if encoding == "cp1252":  # what is not ASCII is replaced, and the wiring stays
        sites = [(*site[:3], site[3].replace("µ", "\ufffd")) for site in sites]
    assert array.sites == sites


def test_damage_gives_a_sound_map_or_a_refusal(tmp_path):
    @given(st.integers(0, 150), st.binary(max_size=6) | st.text('019 \t\n",;/A-.').map(str.encode))
    def check(at, junk):
        data = text_of().encode()
        try:
            sites = [
                site
                for array in read(tmp_path, data[:at] + junk + data[at:])
                for site in array.sites
            ]
        except InputError as error:
            assert "; " in str(error)
        else:
            assert len({site.channel for site in sites}) == len(sites) > 0

    check()


def test_an_imported_map_is_kept_and_reported_with_its_labels_as_text(tmp_path):
    np.savez(
        tmp_path / "day.npz", counts=np.random.default_rng(0).poisson(1, (200, 40)), bin_s=0.02
    )
    (tmp_path / "m1.cmp").write_text(text_of([*ROWS, (0, 0, "A", 9, "<b>$\\x$")]))
    api.read(tmp_path / "day.npz", map=tmp_path / "m1.cmp").save(tmp_path / "day.mcap")
    assert "Array m1" in write_report([tmp_path / "day.mcap"], tmp_path / "day.html")
    assert "<b>$" not in (tmp_path / "day.html").read_text()
