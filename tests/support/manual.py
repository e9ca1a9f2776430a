"""The manual's pages, and the code in them."""

import re

from . import ROOT

PAGES = {
    str(path.relative_to(ROOT)): path
    for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md")))
}


def examples(page, language):
    """Each block of code, with the output that the page shows right under it, or ""."""
    code, output = rf"^```{language}\n(.*?)^```\n", r"(?:\n```text\n(.*?)^```)?"
    return re.findall(code + output, PAGES[page].read_text(), re.M | re.S)


def blocks(page, language):
    return [block for block, _ in examples(page, language)]


def first_words(output):
    """The numbers of a run may differ from the page's, but not what it prints them as."""
    return {line.split()[0] for line in output.splitlines() if line.strip()} - {"…", "warn", "fix:"}
