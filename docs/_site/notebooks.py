"""A notebook of each tutorial. It lies beside the tutorial's page on the site, which links to it under its title."""

import re
from pathlib import Path

import jupytext
import nbformat
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

FOLDER = "tutorials"
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
_PICTURE_OR_COMMENT = re.compile(r"^(?:!\[[^\]]*\]\([^)]*\)|<!--.*-->)\n", re.M)
_PAGE_LINK = re.compile(r"(\]\([\w./-]+)\.md(?=[#)])")


def _block(fence: re.Match[str]) -> str:
    language, body = fence.groups()
    if language == "python":
        return fence[0]
    if language == "text":
        return ""  # stored output, which running the notebook makes afresh
    if language == "math":
        return f"$$\n{body}$$"
    return f"<!-- #region -->\n{fence[0]}\n<!-- #endregion -->"  # or jupytext would make a shell's block a code cell


def _notebook(page: str) -> nbformat.NotebookNode:
    text = _FENCE.sub(_block, _PICTURE_OR_COMMENT.sub("", page))
    notebook = jupytext.reads(_PAGE_LINK.sub(r"\1.html", text), fmt="md")
    notebook.cells = [cell for cell in notebook.cells if cell.source.strip()]
    notebook.metadata = {"kernelspec": _KERNEL, "language_info": {"name": "python"}}
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # in place of a random one, so that builds repeat
        cell.metadata = {}
    return notebook


def _write_and_link(app: Sphinx, tree: nodes.document, page: str) -> None:
    if not page.startswith(f"{FOLDER}/"):
        return
    file = Path(app.outdir, f"{page}.ipynb")
    file.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(_notebook(app.env.doc2path(page).read_text(encoding="utf-8")), file)

    link = f'<p class="notebook">This tutorial is also a notebook: <a href="{file.name}" download>{file.name}</a></p>'
    if title := tree.next_node(nodes.title):  # Sphinx itself warns of a page that has none
        title.parent.insert(title.parent.index(title) + 1, nodes.raw("", link, format="html"))


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("doctree-resolved", _write_and_link)
    return {"parallel_read_safe": True}
