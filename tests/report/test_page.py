import base64
import io
import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import yaml
from PIL import Image

import torchlattice as tl
from tests.lattice.examples import AWKWARD_NAMES, full, random_lattice, uneven
from torchlattice.lattice.lattice import with_context
from torchlattice.report import diagnostics, page, style

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


class Page(HTMLParser):
    """The tags of a page, and the texts inside each kind of tag."""

    def __init__(self, path):
        super().__init__()
        self.path, self.tags, self.texts = path, [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip() and self.tags[-1][0] != "style":
            self.texts.append((self.tags[-1][0], data.strip()))

    def within(self, *tags):
        return [text for tag, text in self.texts if tag in tags]

    def attribute(self, name, tag=None):
        return [values[name] for found, values in self.tags if name in values and tag in (None, found)]

    @property
    def text(self):
        return " ".join(text for _, text in self.texts)


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.setattr(style, "_RESOLUTIONS", (20,))

    def write(lattice, **options):
        lattice.report(tmp_path / "report.html", **options)
        return Page(tmp_path / "report.html")

    return write


@pytest.fixture
def undrawn(report, monkeypatch):
    """For tests of the words, which need not pay for pictures."""
    monkeypatch.setattr(page, "data_url", lambda figure, max_bytes: "data:,")
    return report


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The report of a saved lattice, made from the file alone."""
    folder = tmp_path_factory.mktemp("report")
    with_context(full(AWKWARD_NAMES[:2]), audit={}).save(folder / "saved")
    tl.load(folder / "saved").report(folder / "report.html")
    return Page(folder / "report.html")


def test_it_opens_with_the_verdict_and_has_every_section(whole):
    sections = ["verdict", "variables", "pairs", "transitions", "errors", "model", "config"]
    assert whole.attribute("id", "section") == sections
    assert whole.within("h2")[0] == "Arbitrage-free in 1 of 2 variables, mean-preserving in the rest"
    assert whole.within("span")[:2] == ["arbitrage-free", "mean-preserving"]
    assert "A cap was applied." in whole.within("li")
    assert "0.97" in whole.within("td")
    assert yaml.safe_load(whole.within("pre")[0]) == full().config


def test_variance_kept_is_the_lattices_over_the_models(whole):
    # The last stage has the variances 225 and 2.25, and the model's two paths 400 and 4.
    assert whole.within("td").count("56.2%") == 2


def test_it_needs_nothing_outside_itself(whole):
    assert not {"script", "iframe", "object"} & {tag for tag, _ in whole.tags}
    anchors = {f"#{name}" for name in whole.attribute("id")}
    assert set(whole.attribute("href")) <= anchors | {"data:,"}
    assert "url(" not in whole.path.read_text(encoding="utf-8")
    assert len(whole.attribute("src")) == 5
    for source in whole.attribute("src"):
        picture = Image.open(io.BytesIO(base64.b64decode(source.removeprefix("data:image/webp;base64,"))))
        assert np.array(picture).std() > 5


def test_names_stay_text(whole):
    assert set(AWKWARD_NAMES[:2]) <= set(whole.within("a")) & set(whole.within("h3")) & set(whole.within("b"))


def test_notes_settings_and_the_model_stay_text(undrawn):
    text = "</pre><marquee>{{ 7 * 7 }}"
    lattice = replace(uneven(), notes=[text], rules=[text] * 2, dates=[text] * 3, config={"command": text, text: 1})
    found = undrawn(with_context(lattice, model={text: [{text: text}]}))
    assert "marquee" not in {tag for tag, _ in found.tags}
    assert all(text in found.within(tag) for tag in ("li", "td", "th", "h3", "pre"))


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_browser_opens_it_without_complaint(whole, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}", "--enable-logging=stderr"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [BROWSER, *flags, "--dump-dom", whole.path.as_uri()]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True)
    assert "The config that reproduces it" in result.stdout
    assert "CONSOLE" not in result.stderr  # where the page's own policy would report any request


def test_without_market_forwards_nothing_is_called_arbitrage_free(undrawn):
    bare = random_lattice(dim=1)
    for lattice, headline in [
        (bare, "Untested"),
        (replace(bare, forwards=list(bare.forwards)), "Mean-preserving only"),
    ]:
        found = undrawn(lattice)
        assert found.within("h2")[0].startswith(headline)
        assert "arbitrage-free" not in found.text.lower()


def test_a_process_sets_the_forwards_and_the_yardstick(undrawn):
    lattice = tl.Lattice(nodes=[[100], [90, 110]], transitions=[[[0.5, 0.5]]])
    fair = undrawn(lattice, process=tl.GeometricBrownian(100, 0.2, dt=0.25))
    assert fair.within("h2")[0] == "Arbitrage-free"
    assert float(next(cell for cell in fair.within("td") if cell.endswith("%"))[:-1]) == pytest.approx(99.5, abs=4)
    unfair = undrawn(lattice, process=tl.GeometricBrownian(100, 0.2, 0.08, dt=0.25))
    assert unfair.within("h2")[0] == "This lattice fails its check"


def test_a_fitted_process_brings_its_dates_notes_and_parameters(undrawn):
    process = tl.GeometricBrownian(100, 0.2, dt=0.25)
    vars(process).update(summary={"fit": {"rows": 77}}, notes=["Capped."], dates=lambda _: ["2020-01-01", "2020-04-01"])
    found = undrawn(tl.Lattice(nodes=[[100], [90, 110]], transitions=[[[0.5, 0.5]]]), process=process)
    assert "2020-01-01 to 2020-04-01" in found.text
    assert "Capped." in found.within("li")
    assert "77" in found.within("td")


@pytest.mark.parametrize(
    ("nodes", "row", "ok"),
    [
        ([[0, 0]], [1], True),
        ([[1e-200, 1e150], [3e-200, 3e150]], [0.5, 0.5], True),
        ([[1, 1], [2, 2]], [0, 0], False),
        ([[1, 1], [2, 3]], [1.5, -0.5], False),
        ([[1, 1], [np.nan, np.inf]], [0.5, 0.5], False),
        ([[1, 1], [2, 2]], [np.nan, 0.5], False),
    ],
    ids=["constant", "extreme", "empty row", "negative", "nan node", "nan arc"],
)
def test_degenerate_and_faulty_lattices_get_a_page(report, nodes, row, ok):
    found = report(tl.Lattice(nodes=[nodes[:1], nodes], transitions=[[row]]))
    assert ("fails its check" not in found.text) == ok
    assert not {"nan", "inf"} & set(found.within("td"))


def test_what_is_left_out_is_said(undrawn, monkeypatch):
    monkeypatch.setattr(page, "MAX_DRAWN", 1)
    monkeypatch.setattr(diagnostics, "MAX_PAIRS", 2)
    notes = [f"Note {number}." for number in range(20)]
    found = undrawn(random_lattice(dim=4, notes=notes))
    assert "The first 1 of 4 variables" in found.text
    assert "the 2 most correlated of 6 pairs" in found.text
    assert set(notes) <= set(found.within("li"))


def test_a_picture_is_coarsened_to_fit():
    figure, _ = style.panels(1, 1, (2, 2))
    sharp = style.data_url(figure, 10**6)
    assert len(style.data_url(figure, len(sharp) // 2)) < len(sharp)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (np.ones((3, 2)), "must be a DataFrame"),
        (pd.DataFrame({"spot": [1]}), "no columns named 'rate'"),
        (pd.DataFrame([[1, 2, 3]], columns=["spot", "spot", "rate"]), "2 columns named 'spot'"),
        (pd.DataFrame({"spot": ["high"], "rate": [1]}), "must hold numbers"),
    ],
)
def test_a_wrong_history_is_refused(report, history, message):
    with pytest.raises(tl.InputError, match=message):
        report(uneven(), history=history)


def test_an_unwritable_place_is_refused(undrawn, tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(tl.InputError, match="Cannot write"):
        undrawn(uneven())
