"""The manual agrees with the code and with itself. `make site` builds it, strictly."""

import re
import runpy

import pytest
import typer

from spikeloop.cli.fitting import described
from spikeloop.cli.main import app
from spikeloop.daemon.config import Config
from spikeloop.decoders.registry import DECODERS
from spikeloop.drivers.base import DRIVERS, find_driver
from support import ROOT
from support.manual import PAGES

TOOLS = ROOT / "docs" / "tools"


def test_the_generated_reference_is_up_to_date(monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    regenerated = runpy.run_path(str(TOOLS / "generate.py"))["regenerated"]
    texts = {page: path.read_text() for page, path in PAGES.items()}
    stale = [page for page, text in texts.items() if regenerated(text) != text]
    assert stale == [], "run `make reference`"


def flags_of(command):
    for parameter in command.params:
        if not getattr(parameter, "hidden", False):
            yield from (flag for flag in parameter.opts if flag.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        if not inner.hidden:
            yield name
            yield from flags_of(inner)


def keys_of(table):
    for key, field in table.model_fields.items():
        yield key
        if hasattr(field.annotation, "model_fields"):
            yield from keys_of(field.annotation)


def rows_of(*pages):
    """The headings and the tables' first columns."""
    texts = (PAGES[f"docs/reference/{page}.md"].read_text() for page in pages)
    return " ".join(re.findall(r"^(?:\||#+) ([^|\n]*)", "\n".join(texts), re.M))


def test_the_reference_has_every_flag():
    flags = set(flags_of(typer.main.get_command(app))) - {"--json"}
    for name in (*DECODERS, "auto"):
        flags |= {f"--{option.replace('_', '-')}" for option in described(name)[1].model_fields}
    rows = rows_of("commands", "decoders", "recurrent", "cycling")
    assert {flag for flag in flags if not re.search(rf"{flag}(?![\w-])", rows)} == set()


def test_the_reference_has_every_config_key():
    tables = [Config, *(find_driver(name).Settings for name in DRIVERS)]
    keys = {key for table in tables for key in keys_of(table)}
    keys -= {"analog", "conditions"}  # each has a table of its own
    rows = rows_of("config")
    assert {key for key in keys if not re.search(rf"`\[*{key}\]*`", rows)} == set()


def test_the_readmes_figures_each_come_from_one_section_of_the_results():
    def numbers(text):
        return set(re.findall(r"\d[\d,.]*\d", text))

    headlines = PAGES["README.md"].read_text().partition("## Figures")[2].partition("## ")[0]
    rows = [line for line in headlines.splitlines() if numbers(line)]
    sections = re.split(r"^## ", PAGES["docs/results.md"].read_text(), flags=re.M)
    assert rows
    for row in rows:
        assert any(numbers(row) <= numbers(section) for section in sections), row


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", PAGES[page].read_text()):
        name, _, anchor = link.partition("#")
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in (re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings), link


def test_the_code_names_only_pages_that_exist():
    folders = [marker.parent for marker in ROOT.glob("*/py.typed")]
    folders += [ROOT / "benchmarks", ROOT / "examples"]
    for path in (path for folder in folders for path in folder.rglob("*")):
        if path.suffix in (".py", ".toml", ".c", ".m", ".service"):
            assert set(re.findall(r"docs/[\w/-]+\.md", path.read_text())) <= set(PAGES), path


def test_the_architectures_ways_through_the_code_have_their_real_names():
    page = PAGES["docs/reference/architecture.md"].read_text()
    places = re.findall(r"`(\w+)` (?:in|of) `(\w+/[\w/]+\.py)`", page)
    assert len(places) > 12
    for name, path in places:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / path).read_text(), re.M), name
