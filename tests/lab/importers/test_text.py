"""Tables and configs, as people and spreadsheets save them."""

import codecs
import re

import numpy as np
import pytest

from spikeloop.core.errors import InputError
from spikeloop.daemon.config import load_config
from support.known import (
    CENTERS_S,
    CHANNEL,
    COUNTS,
    POSITION,
    SPIKES,
    T_NS,
    TRAINS_S,
    VELOCITY,
    assert_known,
    binned,
    opened,
    read_as,
    refusal,
    spikes_of,
)


def table(header, *columns):
    rows = np.column_stack(columns)
    return "".join([header + "\n", *(",".join(f"{v:.10g}" for v in row) + "\n" for row in rows)])


CHANNEL_NAMES = ",".join(f"ch{number}" for number in range(1, 17))
EVENTS = table("time (s),channel", T_NS / 1e9, CHANNEL)
BINNED = table(f"time,{CHANNEL_NAMES},pos_x,pos_y", CENTERS_S - 0.01, COUNTS, POSITION)
KINEMATICS = table("time_ms,x,y,vx,vy", CENTERS_S * 1000, POSITION, VELOCITY)

ENCODINGS = {
    "clean": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "code page": lambda text: ("# Müller's día\n" + text).encode("cp1252"),
    "shift-jis": lambda text: ("# 記録\n" + text).encode("shift_jis"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n", 5) + "\n").encode(),
}
LAYOUTS = {
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "all quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "capitals": str.upper,
    "title": lambda text: "Monkey J, day 3\nExported 2024-03-05\n\n" + text,
    "padded title": lambda text: "Session 3" + "," * text.split("\n")[0].count(",") + "\n" + text,
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "empty cells": lambda text: text.replace("\n", ",,\n") + ",,,\n",
    "spaces": lambda text: text.replace(",", " , "),
    "true minus": lambda text: text.replace("-", "\u2212"),
    "brackets": lambda text: re.sub(r"-([\d.]+)", r"(\1)", text),
    "trailing minus": lambda text: re.sub(r"-([\d.]+)", r"\1-", text),
    "notes": lambda text: text.replace("\n", ",note\n", 1).replace("5\n", '5,"two\n\nlines\n"\n'),
    "commented header": lambda text: "# " + text,
}
FORMS = ENCODINGS | {name: lambda text, f=f: f(text).encode() for name, f in LAYOUTS.items()}


@pytest.fixture
def write(tmp_path):
    def write(data, name="a.csv"):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_reads_as_the_clean_one(write, form):
    assert_known(binned(write(FORMS[form](BINNED), "b.TSV")), "position")
    spikes, moves = write(FORMS[form](EVENTS)), write(FORMS[form](KINEMATICS), "k.csv")
    assert spikes_of(opened(spikes)) == SPIKES
    assert_known(binned(spikes, behavior=moves), "position", "velocity")


def test_a_unit_in_a_code_page_or_a_row_of_its_own(write):
    micro = table("Time (µs),Channel", T_NS / 1000, CHANNEL).encode("cp1252")
    assert spikes_of(opened(write(micro))) == SPIKES
    assert spikes_of(opened(write(table("time,channel\nms,", T_NS / 1e6, CHANNEL)))) == SPIKES


def test_spikes_in_any_order_with_labels_or_in_a_column_each(write):
    rows = [f"elec{c + 1},{t!r},ok\n" for c, train in enumerate(TRAINS_S) for t in train.tolist()]
    assert spikes_of(opened(write("electrode,timestamp,note\n" + "".join(rows)))) == SPIKES
    longest = max(map(len, TRAINS_S))
    padded = [np.pad(t, (0, longest - len(t)), constant_values=np.nan) for t in TRAINS_S]
    path = write(table(CHANNEL_NAMES, *padded).replace("nan", ""))
    assert "--spike-times ch*" in refusal(path, bin_ms=20)
    assert spikes_of(opened(path, spike_times="ch*")) == SPIKES


def test_numbered_columns_are_ordered_by_number(write):
    header = ",".join(sorted(CHANNEL_NAMES.split(",")))
    order = [int(name[2:]) - 1 for name in header.split(",")]
    assert_known(binned(write(table(header, COUNTS[:, order])), bin_ms=20))


def test_a_row_for_each_channel_and_a_stray_unit_column(write):
    path = write(table("", np.tile(COUNTS.T, 20)))
    data = binned(path, counts="table", bin_ms=20)
    np.testing.assert_array_equal(data.counts, np.tile(COUNTS, (20, 1)))
    assert_known(
        binned(write(table(f"time,unit,{CHANNEL_NAMES}", CENTERS_S, COUNTS[:, 0], COUNTS)))
    )


def test_counts_in_long_form(write):
    bins, channels = np.indices(COUNTS.shape).reshape(2, -1)
    path = write(table("time_s,channel,count", bins * 0.02, channels, COUNTS.ravel()))
    assert "--bin-ms" in refusal(path)
    assert_known(binned(path, bin_ms=20))
    assert read_as(path, bin_ms=20, channels=8)["left_out"] == {
        "past_last_channel": COUNTS[:, 8:].sum()
    }


def test_a_table_without_a_header_is_picked_by_column(write):
    path = write(EVENTS.partition("\n")[2].replace(",", "  "), "a.txt")
    assert spikes_of(opened(path)) == SPIKES
    assert spikes_of(opened(path, spike_times="table[0]", channel_column="table[1]")) == SPIKES


def test_a_mark_that_may_be_decimal_or_thousands_is_asked_about(write):
    path = write("time_ms;channel\n1,234;0\n2,500;1\n")
    assert "'1,234' on line 2" in refusal(path)
    assert spikes_of(opened(path, decimal=",")) == [(1_234_000, 0), (2_500_000, 1)]
    assert spikes_of(opened(path, decimal=".")) == [(1234 * 10**6, 0), (2500 * 10**6, 1)]
    settled = write("time_ms;channel\n0,5;0\n1.234;1\n")
    assert spikes_of(opened(settled)) == [(500_000, 0), (1234 * 10**6, 1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows of numbers"),
        ("time,channel\n", "no rows of numbers"),
        (EVENTS.replace(".", ","), "decimal commas"),
        (EVENTS + "Total,7\n", f"line {len(T_NS) + 2} has 'Total'"),
        (EVENTS.replace("(s)", "(min)"), "--time-unit"),
        (EVENTS + "6.1\n", "has 1 cells"),
        (EVENTS + "6.1,\n", "nan as its channel"),
        (EVENTS + "6.1,2.5\n", "2.5 as its channel"),
        (EVENTS + "1e6,2\n" * 500 + "1000001,2\n", "limit of 72"),
        (EVENTS + "6.1,5000\n", "limit of 4096"),
        (EVENTS.replace("\n0.", "\n0:", 1), "line 2"),
        (EVENTS.replace("\n0.", "\n0:", 3), "line 2"),
        (EVENTS + "#DIV/0!,2\n", "has '#DIV/0!'"),
        ("time_s,channel,rate\n0,0,12\n0,1,30\n", "hold rate, not spikes"),
        (BINNED.replace("pos_y", "pos_x"), "two columns"),
        (b"PK\x03\x04" + bytes(100), "workbook"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_bad_table_names_its_cause(write, text, cause):
    assert cause in refusal(write(text))


CONFIG = 'bin_ms = 2.5\n\n[[source]]\ndriver = "simulator"\nchannels = 32\n'


@pytest.mark.parametrize("form", ENCODINGS)
def test_every_encoding_of_a_config_reads_as_the_clean_one(write, form):
    config = load_config(write(ENCODINGS[form](CONFIG), "a.toml"))
    assert (config.bin_ms, config.source[0].channels) == (2.5, 32)
    assert config.model_dump() == load_config(write(CONFIG, "a.toml")).model_dump()


def test_a_configs_names_and_choices_match_in_any_case(write):
    text = f'units = "mV"\n{CONFIG}cortex = "typical"\n[realtime]\nwait = "spin"\n'
    loud = text.title().replace("Mv", "mV")
    assert 'Driver = "Simulator"' in loud
    clean = load_config(write(text, "a.toml")).model_dump()
    assert load_config(write(loud, "a.toml")).model_dump() == clean


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CONFIG.replace("2.5", "2,5"), "write 2.5 rather than 2,5"),
        (CONFIG.replace("bin_ms", "bins_ms"), "did you mean 'bin_ms'"),
        ("BIN_MS = 5\n" + CONFIG, "given twice"),
        ("Rig 3\n" + CONFIG, "line 1"),
        (('model = "día.model"\n' + CONFIG).encode("cp1252"), "save the file as UTF-8"),
    ],
)
def test_an_ambiguous_config_names_its_cause(write, data, cause):
    with pytest.raises(InputError, match=cause):
        load_config(write(data, "a.toml"))
