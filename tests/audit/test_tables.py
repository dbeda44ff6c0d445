import pytest

import torchlattice as tl
from torchlattice.audit.tables import text_table


def test_columns_are_aligned_under_their_titles():
    table = text_table({"name": ["a", "longer"], "n": ["100", ""], "error": ["1", ""]}, left=1)
    assert table == "name      n  error\na       100      1\nlonger"


def test_wide_characters_take_two_places():
    assert text_table({"name": ["日経平均", "x"], "n": ["1", "2"]}, left=1) == "name      n\n日経平均  1\nx         2"


def test_a_tab_costs_no_text():
    assert text_table({"name": ["a\tb"], "n": ["1"]}, left=1).split() == ["name", "n", "a", "b", "1"]


@pytest.mark.parametrize(
    "name", ["[bold]x[/]", "[/unopened]", ":smile:", "a\\[b]", "日経 225", "long name " * 50 + "end"]
)
@pytest.mark.parametrize("terminal", ["xterm-256color", "dumb"])
def test_the_audit_is_plain_text_whatever_the_names_and_the_environment(name, terminal, monkeypatch):
    findings = tl.check(tl.Lattice(nodes=[[[100]], [[90], [110]]], transitions=[[[0.5, 0.5]]], names=[name]))
    expected = str(findings)
    for key, value in {"COLUMNS": "20", "FORCE_COLOR": "1", "TTY_COMPATIBLE": "1", "TERM": terminal}.items():
        monkeypatch.setenv(key, value)
    assert str(findings) == expected
    assert f"\n{name}  " in expected and expected.replace(name, "").isascii() and "\x1b" not in expected
