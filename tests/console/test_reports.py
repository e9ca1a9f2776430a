"""What the display makes of the messages from its page."""

import asyncio
import json
import math
import time
from contextlib import closing

import aiohttp
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spikeloop.console.auth import Auth
from spikeloop.console.display.server import Sent, SubjectDisplay
from spikeloop.simulation.subjects.mouse import Mouse
from support.spoiling import ODD, damaged, spoilt

START = '{"sent_ms": 0, "started_ms_ago": 0}'


@pytest.fixture(scope="module")
def told():
    """The mouse and the behaviour to record, once a new page has sent these texts."""
    guard = Auth("127.0.0.1", None)
    with closing(SubjectDisplay(guard, print, True)) as display:
        address = f"http://127.0.0.1:{display.open('127.0.0.1', 0)}/stream?token={guard.token}"
        for seq in range(4):
            display.timeline.note(seq, Sent(0, (seq, 1.0), (2.0, seq)))

        async def tell(texts):
            display.mouse = Mouse()
            async with (
                aiohttp.ClientSession() as session,
                session.ws_connect(address, autoping=False) as page,
            ):
                for text in texts:
                    await page.send_str(text)
                await page.ping()  # answered only after the texts, and only if the page is kept
                kinds = {(await page.receive()).type for _ in range(2)}  # the view comes too
                assert kinds == {aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.PONG}
                found = display.mouse, list(display.timeline.take(0))
            while display._pages:
                await asyncio.sleep(0.001)
            return found

        yield lambda *texts: asyncio.run(tell(texts))


MOUSE = st.tuples(
    st.integers(-1000, 1000), st.integers(-1000, 1000), st.floats(-1, 1), st.integers(0, 7)
)
REPORTS = st.tuples(st.integers(0, 5), st.sampled_from(["right", "wrong", "click"]), MOUSE)


@settings(max_examples=15)
@given(st.lists(REPORTS, min_size=1, max_size=4))
def test_reports_count_as_sent_but_only_from_the_page_that_was_started(told, reports):
    texts = [json.dumps({"sent_ms": 1, "drew": d, "sound": s, "mouse": m}) for d, s, m in reports]
    mouse, behavior = told(*texts, START, *texts)
    *_, across, buttons = reports[-1][2]
    travelled = sum(complex(*moved[:2]) for _, _, moved in reports)
    assert mouse == (travelled, across, buttons % 2 == 1, buttons % 4 > 1)
    assert [b["event"] for b in behavior if "event" in b] == [f"sound {r[1]}" for r in reports]
    drawn = [(b["drawn_seq"], b["drawn"]) for b in behavior if "drawn" in b]
    assert drawn == [(seq, (seq, 1)) for seq, _, _ in reports if seq < 4]


REPORT = {"sent_ms": 5.0, "at_ms": 4.0, "drew": 1, "sound": "click", "mouse": [1.0, 2.0, 0.5, 1]}
TEXTS = spoilt(REPORT, [value for value in ODD if not isinstance(value, bytes)]).map(json.dumps)
TEXTS |= damaged(json.dumps(REPORT).encode()).map(lambda data: data.decode("latin-1"))


@settings(max_examples=25)
@given(st.lists(TEXTS, min_size=3, max_size=6))
@example(['{"sent_ms": 2e9}'])
def test_any_other_text_is_sound_or_dropped_and_the_page_goes_on(told, texts):
    mouse, behavior = told(START, *texts, '{"sent_ms": 9, "at_ms": 9, "sound": "right"}')
    assert math.isfinite(abs(mouse.travelled)) and -1 <= mouse.across <= 1
    assert behavior[-1]["event"] == "sound right"
    assert all(-(2**62) < each["t_ns"] <= time.monotonic_ns() for each in behavior)
