"""The report of a wide lattice and of a long one, and the layout of its pictures."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import torchlattice as tl
from tests.lattice.examples import full, has_no_matrix, random_lattice, wide
from torchlattice.report.diagnostics import error_figure, pair_figure, transition_figure
from torchlattice.report.plot import variable_figure
from torchlattice.report.style import CHART_BYTES, data_url
from torchlattice.report.view import LatticeView


def test_a_wide_lattice_is_pooled_and_stays_sparse(tmp_path):
    lattice, _ = wide(widths=(600, 600))
    lattice.report(tmp_path / "page.html")
    assert "a cell pools" in (tmp_path / "page.html").read_text(encoding="utf-8")
    cells = transition_figure(LatticeView(lattice)).axes[0].images[0].get_array()
    assert cells.shape == (50, 50)
    np.testing.assert_allclose(cells.sum(1), 1)
    axes = lattice.plot("x0").axes[0]
    assert "neighbours pooled" in axes.get_title("left")
    assert len(axes.collections[-1].get_offsets()) < 200
    assert has_no_matrix(lattice)


def test_a_long_table_keeps_the_worst_stage(tmp_path):
    lattice = random_lattice(widths=[2] * 500, dim=1)
    lattice.forwards[123][0] += 1
    lattice.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "101 of 500 stages" in page
    assert "<tr><td>124</td>" in page
    assert "<tr><td>125</td>" not in page


@pytest.mark.parametrize("size", [1e-9, 1, 1e4, 1e12])
def test_every_text_is_within_the_picture_and_clear_of_the_next_panel(size):
    days = ["2020-01-01", "2020-01-02", "2020-01-03"]
    lattice = replace(full(), nodes=[size * nodes for nodes in full().nodes], dates=days)
    view = LatticeView(lattice)
    drawn = variable_figure(view, 0), pair_figure(view, (0, 1)), transition_figure(view)
    for figure in (*drawn, error_figure(view, tl.check(lattice))):
        data_url(figure, CHART_BYTES)
        boxes = [axes.get_tightbbox() for axes in figure.axes]
        assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
        assert all(left.x1 <= right.x0 for left, right in pairwise(boxes))
