"""The docstrings from which the Python reference is drawn, and the page that lists them."""

import doctest
import inspect
import re

import pytest
import torch

import torchlattice as tl
from docs._site.entries import MEMBERS, NOT_CONSTRUCTED, RETURNED, find, shown
from tests.docs.snippets import ROOT

PAGE = ROOT / "docs/reference/python.md"
NAMES = [*tl.__all__, *RETURNED]
ENTRIES = {name: find(name) for name in NAMES} | {
    f"{name}.{member}": getattr(find(name), member) for name, members in MEMBERS.items() for member in members
}
FUNCTIONS = [name for name, entry in ENTRIES.items() if inspect.isfunction(entry) or inspect.ismethod(entry)]
CONSTRUCTORS = [
    name
    for name in NAMES
    if inspect.isclass(find(name)) and not issubclass(find(name), Exception) and name not in NOT_CONSTRUCTED
]


def docstring(name):
    return inspect.cleandoc(ENTRIES[name].__doc__ or "")


def section(name, title):
    match = re.search(rf"^{title}:\n((?: +.*\n|\n)+)", docstring(name) + "\n", re.M)
    return match[1] if match else ""


def described(name, title):
    """The names that begin a section's items, of which one may be "lower, upper: ..."."""
    items = re.findall(r"^    ([\w*][\w*, ]*):", section(name, title), re.M)
    return {word.strip("* ") for item in items for word in item.split(",")}


def test_the_page_lists_each_name_once():
    listed = re.findall(r"^\| `([\w.]+)` \| \w", PAGE.read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(map(shown, NAMES))


@pytest.mark.parametrize("name", ENTRIES)
def test_each_entry_has_a_docstring(name):
    assert docstring(name)
    assert not docstring(name).startswith(f"{name}(")  # which Python makes up for a dataclass or a named tuple


@pytest.mark.parametrize("name", FUNCTIONS + CONSTRUCTORS)
def test_the_docstring_describes_each_parameter_and_no_other(name):
    parameters = set(inspect.signature(ENTRIES[name]).parameters) - {"self"}
    assert described(name, "Args") <= parameters
    assert parameters <= described(name, "Args") | described(name, "Attributes")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_says_what_is_returned(name):
    returns_something = inspect.signature(ENTRIES[name]).return_annotation not in (None, "None")
    assert bool(section(name, "Returns")) == returns_something


@pytest.mark.parametrize("name", [name for name in ENTRIES if ">>>" in docstring(name)])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(docstring(name), {"tl": tl}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with torch.random.fork_rng([]):
        assert not runner.run(examples).failed
