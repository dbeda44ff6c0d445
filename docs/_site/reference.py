"""The entries of reference/python.md. They follow the page's tables, one for each name that begins a row."""

import inspect
import re
from typing import Any

from docutils.nodes import Node
from sphinx.application import Sphinx
from sphinx.domains.python import PythonDomain
from sphinx.util.typing import ExtensionMetadata

from .entries import ALIAS, MEMBERS, NOT_CONSTRUCTED, RETURNED, find

PAGE = "reference/python"
_ROW = re.compile(rf"^\| `(?:{ALIAS}\.)?(\w+)` \|", re.M)
_DIRECTIVES = ("function", "class", "exception", "method", "property")


def _entry(name: str) -> str:
    target = find(name)
    kind = "function"
    if inspect.isclass(target):
        kind = "exception" if issubclass(target, Exception) else "class"
    lines = [f".. auto{kind}:: {target.__module__}.{name}"]
    for member in MEMBERS.get(name, []):
        member_kind = "method" if callable(getattr(target, member)) else "property"
        lines += ["", f".. auto{member_kind}:: {target.__module__}::{name}.{member}"]
    return "\n".join(["", "```{eval-rst}", *lines, "```", "", ""])


def _add_entries(app: Sphinx, page: str, source: list[str]) -> None:
    if page == PAGE:
        sections = re.split(r"^## ", source[0], flags=re.M)[1:]
        source[0] += "\n## Full entries\n\n"
        for section in sections:
            title = section.partition("\n")[0]
            source[0] += f"### {title}\n" + "".join(map(_entry, _ROW.findall(section)))


def _hide_private_constructor(app: Sphinx, kind: str, path: str, *details: Any) -> tuple[str, None] | None:
    return ("", None) if kind == "class" and path.rpartition(".")[2] in NOT_CONSTRUCTED else None


def _under_public_name(directive: Any) -> type:
    """The directive, but filing its object under `tl` or under no module, since module paths are private."""

    class Renamed(directive):
        def run(self) -> list[Node]:
            owner = re.split(r"[.(]", self.arguments[0])[0]
            self.options["module"] = "" if owner in RETURNED else ALIAS
            for option in ("canonical", "abstractmethod"):
                self.options.pop(option, None)
            return super().run()

    return Renamed


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("source-read", _add_entries)
    app.connect("autodoc-process-signature", _hide_private_constructor)
    for name in _DIRECTIVES:
        app.add_directive_to_domain("py", name, _under_public_name(PythonDomain.directives[name]), override=True)
    return {"parallel_read_safe": True}
