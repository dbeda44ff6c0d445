"""docs/reference/config.md has a row for each key of conf/ and for no other, with the right default."""

import inspect
import re
from typing import NamedTuple

import pytest
import yaml

import torchlattice as tl
from tests.docs.snippets import ROOT
from torchlattice.cli.main import _MODEL_KEYS, _OWN_KEYS
from torchlattice.cli.settings import GROUPS, defaults, dotted, option, options

PAGE = ROOT / "docs" / "reference" / "config.md"
SUBCOMMANDS = "Subcommands"
# Where a key that is null in conf/ gets its default.
PYTHON_DEFAULTS = {
    ("model", "arima_garch"): lambda: tl.ArimaGarch.fit,
    ("model", "chronos"): lambda: tl.Chronos.fit,
    ("solver", "alternating"): lambda: tl.Alternating,
    ("solver", "parametric"): lambda: tl.ParametricDescent,
    ("solver", "sqp"): lambda: tl.SQP,
}


class Row(NamedTuple):
    section: str
    subsection: list[str]  # the words of its heading, which names the models or the subcommand
    key: str
    default: str


def read_rows():
    section, subsection = "", []
    for line in PAGE.read_text(encoding="utf-8").splitlines():
        if line.startswith("## "):
            section, subsection = line[3:], []
        elif line.startswith("### "):
            subsection = line.split()[1:]
        elif line.startswith("| `"):
            keys, *default, _ = line.strip("| ").split("|")
            for key in re.findall(r"`([^`]+)`", keys):
                yield Row(section, subsection, key, "".join(default).strip())


ROWS = list(read_rows())
JOB_ROWS = [row for row in ROWS if row.section != SUBCOMMANDS]


def keys_of(group, name):
    """An option's `name` only repeats the choice, but a market's also decides which columns are read."""
    return {f"{group}.{key}": value for key, value in option(group, name).items() if key != "name" or group == "market"}


def stated_default(key, name=None):
    """The value that begins the cell, or the one that follows it as in "100; 30 for `sqp`"."""
    (row,) = [row for row in JOB_ROWS if row.key == key and (not row.subsection or name in row.subsection)]
    usual, _, exception = row.default.partition("; ")
    text = exception.split()[0] if exception.endswith(f"for `{name}`") else usual
    return yaml.safe_load(text.strip("`")) if text.startswith("`") else float(text.replace(",", ""))


def test_the_rows_are_the_keys_of_conf():
    keys = {key for key in dotted(defaults()) if key.partition(".")[0] not in GROUPS} | set(GROUPS)
    keys |= {key for group in GROUPS for name in options(group) for key in keys_of(group, name)}
    assert {row.key for row in JOB_ROWS} == keys


@pytest.mark.parametrize("name", [name for name in options("model") if name != "auto"])
def test_each_model_has_its_own_keys_under_its_heading(name):
    assert {row.key for row in JOB_ROWS if name in row.subsection} == set(keys_of("model", name))


@pytest.mark.parametrize("group", GROUPS)
def test_every_option_is_named(group):
    page = PAGE.read_text(encoding="utf-8")
    headings = {word for row in JOB_ROWS for word in row.subsection}
    assert [name for name in options(group) if f"`{name}`" not in page and name not in headings] == []


def test_the_defaults_are_those_of_conf():
    expected = [(key, None, value) for key, value in defaults().items() if not isinstance(value, dict)]
    expected += [(group, None, defaults()[group]["name"]) for group in GROUPS]
    for group in ("model", "solver", "store"):
        expected += [(key, name, value) for name in options(group) for key, value in keys_of(group, name).items()]
    for key, name, value in expected:
        assert value is None or stated_default(key, name) == value, key


@pytest.mark.parametrize(("group", "name"), PYTHON_DEFAULTS)
def test_the_defaults_that_conf_leaves_open_are_those_of_python(group, name):
    parameters = inspect.signature(PYTHON_DEFAULTS[group, name]()).parameters
    for key in keys_of(group, name):
        value = parameters[key.partition(".")[2]].default
        assert value is None or stated_default(key, name) == value, key


@pytest.mark.parametrize("command", _OWN_KEYS)
def test_each_subcommand_has_its_keys(command):
    keys = {*_OWN_KEYS[command], *(_MODEL_KEYS if command == "check" else ())}
    assert {row.key for row in ROWS if row.section == SUBCOMMANDS and row.subsection == [command]} == keys
