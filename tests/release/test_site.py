"""The manual agrees with the code and with itself. `make site` builds it, strictly."""

import re
import runpy

import pytest

from support import ROOT
from support.manual import PAGES
from surface import public_names

TOOLS = ROOT / "docs" / "tools"


def test_the_generated_reference_is_up_to_date(monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    regenerated = runpy.run_path(str(TOOLS / "generate.py"))["regenerated"]
    texts = {page: path.read_text() for page, path in PAGES.items()}
    stale = [page for page, text in texts.items() if regenerated(text) != text]
    assert stale == [], "run `make reference`"


def test_the_reference_has_every_flag_and_config_key():
    def rows_of(*pages):
        texts = (PAGES[f"docs/reference/{page}.md"].read_text() for page in pages)
        return " ".join(re.findall(r"^(?:\||#+) ([^|\n]*)", "\n".join(texts), re.M))

    flags, keys = rows_of("commands", "decoders", "recurrent", "cycling"), rows_of("config")
    tables = {"analog", "conditions"}  # each has a table of its own
    for name in public_names():
        last = re.split(r"[ .]", name)[-1]
        if name.startswith("spikeloop ") and last != "--json":
            assert re.search(rf"{last}(?![\w-])", flags), name
        elif name.startswith("config ") and last not in tables:
            assert re.search(rf"`\[*{last}\]*`", keys), name


def test_the_readmes_figures_are_those_of_the_results():
    def numbers(text):
        return set(re.findall(r"\d[\d,.]*\d", text))

    headlines = PAGES["README.md"].read_text().partition("## Figures")[2].partition("## ")[0]
    assert numbers(headlines) <= numbers(PAGES["docs/results.md"].read_text())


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
