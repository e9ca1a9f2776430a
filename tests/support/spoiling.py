"""Strategies that spoil sound input, and what a parser may say to the result."""

import copy
import struct
from contextlib import contextmanager

from hypothesis import note
from hypothesis import strategies as st

from spikeloop.core.errors import InputError

NAN, INF = float("nan"), float("inf")
ODD_FLOATS = [0.0, -1.0, 0.5, 1e30, 1e150, 1e308, -1e308, 1e-320, NAN, INF]
ODD_INTEGERS = [0, -1, 1, 3, 5000, 2**31, 2**62, 2**63 - 1, -(2**63), 2**64 - 1]
ODD = [*ODD_FLOATS, *ODD_INTEGERS, None, True, "", "x", "a\nb", b"", b"x"]
ODD += [[], [[]], [0.5], [-1], [None], [NAN, 1e308], {}, {"a\nb": 1}]
GONE = ...
OUTCOMES = set()  # of `or_refused` in the running test, which conftest.py checks

_WORDS = [
    *(struct.pack("<d", value) for value in ODD_FLOATS),
    *(struct.pack("<Q", value % 2**64) for value in ODD_INTEGERS),
    *(struct.pack("<2f", value, value) for value in (NAN, -INF, 3e38, -3e38, -1e-44)),
]


@contextmanager
def or_refused():
    """Ends quietly on a refusal of one line with a cause and a remedy, and on nothing else."""
    try:
        yield
        OUTCOMES.add("accepted")
    except InputError as error:
        OUTCOMES.add("refused")
        assert "\n" not in str(error) and "; " in str(error), repr(str(error))


def edited(data, edits):
    """Each edit is a place, the number of bytes to take out there, and those to put in."""
    data = bytearray(data)
    for at, length, new in edits:
        at %= len(data) + 1
        data[at : at + length] = new
    return bytes(data)


def edits(places):
    """For `edited`: overwritten, lost and added bytes, and a cut."""
    new = st.binary(min_size=1, max_size=4) | st.sampled_from([b"\0", b"\1", bytes(4), b"\xff" * 4])
    overwrite = st.builds(lambda at, new: (at, len(new), new), places, new)
    other = st.tuples(places, st.sampled_from([0, 1, 7, 1 << 30]), st.just(b"") | new)
    return st.lists(overwrite | other, min_size=1, max_size=3)


def damaged(data):
    return edits(st.sampled_from(range(len(data)))).map(lambda some: edited(data, some))


def replaced(tree, path, value):
    """A copy of nested maps and lists with the part at `path` replaced, or else `GONE`."""
    if not path:
        return None if value is GONE else value
    tree = copy.copy(tree)
    if value is GONE and len(path) == 1:
        del tree[path[0]]
    else:
        tree[path[0]] = replaced(tree[path[0]], path[1:], value) if path[1:] else value
    return tree


def spoilt(tree, odd=ODD):
    """The tree with one part gone or odd. Bytes are taken for an array of numbers."""

    def in_place_of(path, part):
        values = st.sampled_from([GONE, *odd])
        if isinstance(part, bytes) and part:
            words = st.tuples(st.sampled_from(range(0, len(part), 8)), st.sampled_from(_WORDS))
            values |= st.sampled_from([part[:-1], part[:-8], part * 2])
            values |= words.map(lambda new: edited(part, [(new[0], 8, new[1])])[: len(part)])
        return values.map(
            lambda value: note(f"{path}: {value!r:.99}") or replaced(tree, path, value)
        )

    choices = [in_place_of(*each) for each in _parts(tree)]
    return st.sampled_from(choices).flatmap(lambda choice: choice)


def _parts(tree, path=()):
    yield path, tree
    if isinstance(tree, dict | list):
        for key, inner in tree.items() if isinstance(tree, dict) else enumerate(tree[:8]):
            yield from _parts(inner, (*path, key))
