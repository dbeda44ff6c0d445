"""The sidebar. Each `##` heading of index.md is a group, whose pages are the links that begin its rows."""

import re

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

_SECTION = re.compile(r"^## +(.+)\n((?:(?!## ).*\n?)*)", re.M)
_ROW = re.compile(r"^(?:[|*-]|\d+\.) *\**\[([^\]]+)\]\(([\w/-]+)\.md\)", re.M)


def _toctrees(index: str) -> str:
    trees = []
    listed = set()
    for caption, body in _SECTION.findall(index):
        rows = []
        for title, page in _ROW.findall(body):
            if page not in listed:
                listed.add(page)
                rows.append(f"{title.replace('`', '')} <{page}>")
        if rows:
            trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *rows, "```"]))
    return "\n\n".join(trees)


def _add_toctrees(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        source[0] += f"\n\n{_toctrees(source[0])}\n"


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("source-read", _add_toctrees)
    return {"parallel_read_safe": True}
