"""For MkDocs: a file that a page links to outside the manual becomes a page of its own."""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

DOCS = Path(__file__).absolute().parents[1]
_LINK = re.compile(r"\]\((\.\./[^)#]+)\)")
_LANGUAGES = {".py": "python", ".m": "matlab"}


def on_files(files: Files, config: Any) -> Files:
    for page in files.documentation_pages():
        for link in _LINK.findall(page.content_string):
            if (name := _outside(page, link)) and not files.get_file_from_path(_page_of(name)):
                language = _LANGUAGES.get(name.suffix, name.suffix[1:])
                text = f"# `{name}`\n\n````{language}\n{(DOCS.parent / name).read_text()}````\n"
                files.append(File.generated(config, _page_of(name), content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def inside(match: re.Match[str]) -> str:
        name, folder = _outside(page.file, match[1]), Path(page.file.src_uri).parent
        return f"]({os.path.relpath(_page_of(name), folder)})" if name else match[0]

    return _LINK.sub(inside, markdown)


def _outside(page: File, link: str) -> Path | None:
    """The linked file, from the root of the checkout."""
    target = Path(os.path.normpath((DOCS / page.src_uri).parent / link))
    return None if target.is_relative_to(DOCS) else target.relative_to(DOCS.parent)


def _page_of(name: Path) -> str:
    return f"source/{name}.md"
