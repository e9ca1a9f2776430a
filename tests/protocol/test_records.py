"""A session's power, thresholds, outline and parts, written from the format's description."""

import json
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spikeloop.core.limits import MS, SECOND
from spikeloop.lab.analysis.describe import describe_recording
from spikeloop.protocol.array_map import stored_maps
from spikeloop.protocol.recording import RecordingInfo, spans
from spikeloop.protocol.session import reader as reading
from spikeloop.protocol.session import writer as writing
from spikeloop.protocol.session.reader import Session, join_parts, power_grid
from spikeloop.protocol.session.writer import SessionWriter
from support.spoiling import NAN, or_refused, replaced, spoilt

CHANNELS, BLOCK_NS = 3, 20 * MS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "_QUICK_BYTES", 0)  # or the outline of so small a file goes unread
        yield tmp_path_factory.mktemp("records")


def packed(code, *values):
    return struct.pack(f"<{len(values)}{code}", *values)


def info_of(number=1, start_ns=0):
    part = {"number": number, "start_ns": start_ns, "previous": "a.mcap", "held": {"trial": [4.0]}}
    origin = {"run": 7, "arrays": [{"name": "m1", "sites": [[0, 0, 0, "A1"]]}]}
    return {"version": 1, "channels": CHANNELS, "features": "both", "part": part, "origin": origin}


def block_of(start_ns, channel=0, **more):
    block = {"start_ns": start_ns, "end_ns": start_ns + BLOCK_NS, "dt_ns": packed("q", 5)}
    block |= {"channel": packed("H", channel), "count": packed("H", 1)}
    return block | {"behavior": [], "commands": {}, "expired_rows": [], "changes": [], **more}


def power_of(widths_ns, values):
    starts_ns = np.cumsum([0, *widths_ns[:-1]]).tolist()
    columns = packed("q", *starts_ns), packed("q", *widths_ns), packed("f", *values)
    return dict(zip(("t_ns", "width_ns", "values"), columns, strict=True))


def thresholds_of(levels_uv, sizes, weights=()):
    method = {"reference": "regression" if weights else "average", "array_channels": sizes}
    method |= {"band_hz": [250.0, 5000.0], "saturation_uv": 8000.0}
    arrays = {"levels_uv": levels_uv, "used": [0] + [1] * (len(levels_uv) - 1), "weights": weights}
    stored = {name: packed("f", *values) for name, values in arrays.items()}
    return {"first_channel": CHANNELS - len(levels_uv), "method": method, **stored}


def written(path, info, blocks, summary=None):
    with path.open("wb") as stream:
        mcap = writing.Container(stream.fileno(), sync=False)
        mcap.append(writing.INFO, 0, msgpack.packb(info))
        for block in blocks:
            mcap.append(writing.BLOCK, 0, msgpack.packb(block))
        if summary is not None:
            mcap.append(writing.SUMMARY, 0, msgpack.packb(summary))
            mcap.finish()
    return path


@settings(max_examples=30)
@given(st.data())
def test_power_thresholds_and_state_are_read_back_exactly(folder, data):
    def floats(count, **limits):
        one = st.floats(width=32, allow_infinity=False, **limits)
        return data.draw(st.lists(one, min_size=count, max_size=count))

    widths_ns = data.draw(st.lists(st.integers(1, 5 * MS), min_size=1, max_size=4))
    values = floats(len(widths_ns) * CHANNELS)
    sizes = data.draw(st.sampled_from([[3], [1, 2], [2], [1]]))
    levels_uv = floats(sum(sizes), min_value=-1e6, max_value=-1)
    weights = floats(sum(n * n for n in sizes) * data.draw(st.booleans()), allow_nan=False)
    state = {"outputs": [data.draw(st.binary(max_size=16))]}
    records = {
        "power": power_of(widths_ns, values),
        "thresholds": [thresholds_of(levels_uv, sizes, weights)],
    }
    path = written(folder / "a.mcap", info_of(), [block_of(0, state=state, later=1, **records)])
    (block,) = Session(path).blocks()
    (found,) = block.thresholds
    np.testing.assert_array_equal(block.power.values, np.reshape(values, (-1, CHANNELS)))
    assert block.power.width_ns.tolist() == widths_ns
    assert block.power.t_ns.tolist() == np.cumsum([0, *widths_ns[:-1]]).tolist()
    assert (found.levels_uv.tolist(), found.method.array_channels) == (levels_uv, sizes)
    assert [value for matrix in found.matrices() for value in matrix.ravel().tolist()] == weights
    assert (found.first_channel, block.state) == (CHANNELS - sum(sizes), state)
    with path.open("wb") as stream:
        writer = SessionWriter(stream.fileno(), RecordingInfo(channels=CHANNELS, software={"": ""}))
        writer.add_block(block)
        writer.finish(2 * BLOCK_NS, {})
    assert reading.SessionFile(path).trusted_outline(False) == reading.SessionFile(path).outline(
        True
    )


@settings(max_examples=30)
@given(st.lists(st.integers(0, 4), min_size=1, unique=True))
def test_any_parts_in_any_order_lie_where_they_did_in_the_run(folder, given_parts):
    paths = [
        written(folder / f"{n}.mcap", info_of(n + 1, n * BLOCK_NS), [block_of(0, n % CHANNELS)])
        for n in given_parts
    ]
    session, first = Session(*paths), min(given_parts)
    found = [(*b.crossings.t_ns.tolist(), *b.crossings.channel.tolist()) for b in session.blocks()]
    assert found == [((n - first) * BLOCK_NS + 5, n % CHANNELS) for n in sorted(given_parts)]
    absent = max(given_parts) + 1 - first - len(given_parts)
    for missing in (session.missing, session.outline().missing):
        assert sum(end - start for start, end in missing) == absent * BLOCK_NS
    assert len(join_parts(paths)) == sum(n - 1 not in given_parts for n in given_parts)


RECORDS = {
    "power": power_of([10 * MS] * 2, range(2 * CHANNELS)),
    "thresholds": [thresholds_of([-50, -60, -70], [2, 1], [0, 0.5, 0.5, 0, 0])],
    "state": {},
}


@settings(max_examples=100)
@given(spoilt(RECORDS).filter(lambda records: isinstance(records, dict)))
@example(replaced(RECORDS, ("thresholds", 0, "first_channel"), 1))
@example(replaced(RECORDS, ("thresholds", 0, "first_channel"), 1e30))
@example(replaced(RECORDS, ("power", "t_ns"), packed("q", 0, 2**62)))
def test_spoilt_power_or_thresholds_cost_at_most_their_block(folder, records):
    power = power_of([BLOCK_NS], [7] * CHANNELS) | {"t_ns": packed("q", 2 * SECOND)}
    blocks = [block_of(0, **records), block_of(2 * SECOND, power=power)]
    session = Session(written(folder / "a.mcap", info_of(), blocks))
    *others, last = session.blocks()
    assert last.start_ns == 2 * SECOND
    for block in others:
        for each in block.thresholds:
            assert each.first_channel + len(each.levels_uv) <= CHANNELS
    json.dumps(describe_recording(session), allow_nan=False)
    (span,) = spans(session, BLOCK_NS, power=True)
    assert span.power[-1].tolist() == [7] * CHANNELS and not np.isinf(span.power).any()


OUTLINE = {
    **{"events": [1, 0, 0], "end_ns": BLOCK_NS, "observed_ns": BLOCK_NS, "commands": 0},
    **{"signals": {"trial": 1}, "marks": [[0, "a", True]], "missing": [[0, 1]], "models": {"m": 9}},
    **{"states": packed("q", 0, 0), "last_power_ns": [0, MS], "thresholds": [{"id": "a"}]},
}
SUMMARY = {"end_ns": BLOCK_NS, "outline": OUTLINE}


@settings(max_examples=100)
@given(spoilt(SUMMARY))
@example(replaced(SUMMARY, ("outline", "last_power_ns", 1), 2**31))
@example(replaced(SUMMARY, ("outline", "events", 0), 2**64 - 1))
@example(replaced(SUMMARY, ("outline", "observed_ns"), SECOND))
@example(replaced(SUMMARY, ("outline", "states"), packed("q", 0, 2**63 - 1)))
@example(replaced(SUMMARY, ("outline", "models", "m"), 2**61))
@example(replaced(SUMMARY, ("outline", "thresholds", 0, "id"), NAN))
def test_a_spoilt_outline_costs_no_block_and_describes_a_possible_session(folder, summary):
    path = written(folder / "a.mcap", info_of(), [block_of(0, state={"a": 1})], summary)
    described = describe_recording(Session(path))
    json.dumps(described, allow_nan=False)
    assert min(described[name] or 0 for name in ("events", "duration_s", "unobserved_s")) >= 0
    assert 0 <= power_grid(Session(path)).width_ns <= SECOND
    assert Session(path).model("m") is None
    assert [block.start_ns for block in Session(path).blocks()] == [0]
    assert [block.start_ns for block in Session(path).blocks(SECOND)] in ([0], [])


@settings(max_examples=80)
@given(spoilt(info_of(2, BLOCK_NS)))
@example(info_of(2, 2**61))
def test_a_part_with_a_spoilt_header_is_read_in_order_or_refused(folder, info):
    first = written(folder / "a.mcap", info_of(), [block_of(0)])
    second = written(folder / "b.mcap", info, [block_of(0)])
    for opened in (lambda: [Session(second, first)], lambda: join_parts([second], ["a"])):
        with or_refused():
            for session in opened():
                json.dumps(describe_recording(session), allow_nan=False)
                edges_ns = [t for block in session.blocks() for t in (block.start_ns, block.end_ns)]
                assert edges_ns[0] >= 0 and edges_ns == sorted(edges_ns)
                assert edges_ns[-1] < 100 * 86_400 * SECOND  # a gap is cut into bins too
                for array in stored_maps(session.info.origin, session.info.channels):
                    assert all(0 <= site.channel < session.info.channels for site in array.sites)
