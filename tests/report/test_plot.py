import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import torchlattice as tl
from tests.lattice.examples import AWKWARD_NAMES, full, random_lattice, uneven
from torchlattice.lattice.lattice import with_context
from torchlattice.report.diagnostics import chosen_pairs
from torchlattice.report.plot import variable_figure
from torchlattice.report.view import LatticeView


def test_every_node_is_drawn_with_its_probability_as_area():
    (axes,) = uneven().plot("rate").axes
    arcs, dots = axes.collections
    assert dots.get_offsets().tolist() == [[0, 2], [1, 1], [1, 3], [2, 0], [2, 2], [2, 3], [2, 5]]
    np.testing.assert_allclose(dots.get_sizes()[3:] / dots.get_sizes()[3:].sum(), [0.25, 0.5, 0.125, 0.125])
    assert len(arcs.get_segments()) == 7


def test_names_are_literal_titles_and_a_notebook_gets_a_picture():
    names = [*AWKWARD_NAMES[:2], r"$\unknown$"]
    figure = random_lattice(dim=3, names=names).plot()
    assert [axes.get_title("left") for axes in figure.axes] == names
    assert Image.open(io.BytesIO(figure._repr_png_())).format == "PNG"


def test_a_long_lattice_is_thinned_and_says_so():
    (axes,) = random_lattice(widths=[2] * 365, dim=1).plot().axes
    assert axes.get_title("left") == "x0 (33 of 366 stages)"
    assert axes.collections[0].get_offsets()[[0, -1], 0].tolist() == [0, 365]


def test_plot_refuses_what_it_cannot_draw():
    with pytest.raises(tl.InputError, match="some of"):
        uneven().plot(["spot", "price"])
    with pytest.raises(tl.InputError, match="not finite"):
        tl.Lattice(nodes=[[1], [0, np.nan]], transitions=[[[0.5, 0.5]]]).plot()


@pytest.mark.parametrize("periods", [False, True])
def test_history_runs_into_the_fan_oldest_first_and_across_gaps(periods):
    days = pd.to_datetime(["2020-01-01", "2019-12-01", "2019-11-01"])
    history = pd.DataFrame({"курс": [2, 2, 2], "spot": [100, None, 96]}, index=days.to_period("M") if periods else days)
    fan = variable_figure(LatticeView(with_context(full(), history=history)), 0).axes[0]
    (line,) = [line for line in fan.lines if line.get_label() == "history"]
    assert line.get_ydata().tolist() == [96, 100]
    assert line.get_xdata()[-1] == np.datetime64("2020-01-01")


def test_the_most_correlated_pairs_are_chosen():
    nodes = np.random.default_rng(0).normal(size=(40, 8))
    nodes[:, 7] = -nodes[:, 6]
    pairs = chosen_pairs(LatticeView(tl.Lattice(nodes=[nodes[:1], nodes], transitions=[np.full((1, 40), 1 / 40)])))
    assert len(pairs) == 12
    assert (6, 7) in pairs


def test_the_notebook_view_gives_sizes_and_ranges_as_text():
    view = replace(full(AWKWARD_NAMES[:2]), notes=["<b>capped"])._repr_html_()
    assert "2020-01-31 to 2020-03-31 · 2 variables · 2 steps · 7 nodes · 7 arcs" in view
    assert "<td>parity</td><td>100.0</td><td>100.0</td><td>80.0</td><td>130.0</td>" in view
    assert "&lt;script&gt;" in view
    assert "<script>" not in view
    assert "<b>" not in view
