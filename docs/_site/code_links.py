"""Inline code that names an entry of the Python reference, such as `tl.build` or `policy.decide(t)`, links to it."""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode
from sphinx.util.typing import ExtensionMetadata

from .entries import ALIAS
from .reference import PAGE

_INSTANCES = {"lattice": "Lattice", "noise": "Noise", "policy": "Policy", "s": "Stage"}  # as the manual names them
_NAME = re.compile(r"(\w+)((?:\.\w+)*)(?:\(.*\))?")
_UNLINKED = (nodes.reference, nodes.title, addnodes.desc_signature)


def _candidates(code: str, page: str) -> list[str]:
    """The entries that the code may mean. Outside the reference, a bare word such as `check` may be a command."""
    if not (match := _NAME.fullmatch(code)):
        return []
    first, rest = match.groups()
    name = _INSTANCES.get(first, first) + rest if rest else first
    return [name, f"{ALIAS}.{name}"] if name[0].isupper() or page == PAGE else [name]


def _may_link(node: nodes.Element) -> bool:
    return node.parent is None or (not isinstance(node.parent, _UNLINKED) and _may_link(node.parent))


def _link_code(app: Sphinx, tree: nodes.document, page: str) -> None:
    entries = app.env.domains.python_domain.objects
    for code in list(tree.findall(nodes.literal)):
        found = [entries[name] for name in _candidates(code.astext(), page) if name in entries]
        if found and _may_link(code):
            link = make_refnode(app.builder, page, found[0].docname, found[0].node_id, code.deepcopy())
            code.parent.replace(code, link)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("doctree-resolved", _link_code)
    return {"parallel_read_safe": True}
