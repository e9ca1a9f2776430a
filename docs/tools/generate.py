"""Write the manual's reference tables from the code.

    python docs/tools/generate.py

A page asks for one with a line such as `<!-- generate: keys realtime -->`. All that stands between
that line and the next `<!-- end -->` is replaced. The result is committed, so that the manual also
reads as plain files, and a test fails if it is out of date.
"""

import re
from pathlib import Path

from of_commands import commands, decoder_options
from of_config import keys
from of_python import names

DOCS = Path(__file__).parents[1]
WRITERS = {"commands": commands, "options": decoder_options, "keys": keys, "names": names}
_PART = re.compile(r"^(<!-- generate: (\w+)(.*?) -->\n).*?^(<!-- end -->)", re.M | re.S)


def regenerated(page: str) -> str:
    def written(match: re.Match[str]) -> str:
        return f"{match[1]}\n{WRITERS[match[2]](*match[3].split())}\n\n{match[4]}"

    return _PART.sub(written, page)


if __name__ == "__main__":
    for path in DOCS.rglob("*.md"):
        path.write_text(regenerated(path.read_text()))
