"""docs/warnings.md quotes only messages that the source has, and leaves out no warning."""

import ast
import re
from functools import cache

import pytest

from tests.docs.snippets import ROOT
from torchlattice import errors

PAGE = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
VARIES = "..."  # on the page, for a name or a number
# These modules warn with sentences that another module words.
WORDED_IN = {
    "construction/fitted.py": "processes/choice/plausibility.py",
    "construction/from_paths.py": "construction/given_paths.py",
}


def quotations():
    """An item of a list begins with the messages that it explains, each in backticks."""
    heads = re.findall(r"^- ((?:`[^`]+`,?\s*)+):", PAGE, re.MULTILINE)
    assert len(heads) == len(re.findall(r"^- ", PAGE, re.MULTILINE)), "an item does not begin with its messages"
    return [quoted for head in heads for quoted in re.findall(r"`([^`]+)`", head)]


def strings(node):
    """The strings under a node, but for docstrings, which no user is shown as a message."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else VARIES for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    if not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


@cache
def modules():
    package = ROOT / "torchlattice"
    return {path.relative_to(package).as_posix(): ast.parse(path.read_bytes()) for path in package.rglob("*.py")}


def occurs(quoted, texts):
    pattern = re.compile(".+".join(re.escape(part.strip()) for part in quoted.split(VARIES)))
    return any(pattern.search(text) for text in texts)


def test_every_quoted_message_is_in_the_source():
    texts = [text for tree in modules().values() for text in strings(tree)]
    assert quotations()
    assert [quoted for quoted in quotations() if not occurs(quoted, texts)] == []


def test_every_python_warning_is_quoted():
    calls = [
        (module, node)
        for module, tree in modules().items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("warnings.warn", "warn")
    ]
    assert calls
    unexplained = []
    for module, call in calls:
        texts = list(strings(modules()[WORDED_IN[module]] if module in WORDED_IN else call))
        if not any(occurs(quoted, texts) for quoted in quotations()):
            unexplained.append(f"{module}:{call.lineno}")
    assert unexplained == []


@pytest.mark.parametrize("name", [name for name in vars(errors) if name.endswith("Error")])
def test_every_class_of_error_has_its_row(name):
    assert f"| `tl.{name}` |" in PAGE
