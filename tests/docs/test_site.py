"""Build the site once, with warnings as errors, and read the result as a browser without a network would."""

import json
import re
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup

import torchlattice as tl
from docs._site.entries import MEMBERS, RETURNED, shown
from tests.docs.snippets import FENCE, ROOT, anchor_of, blocks

DOCS = ROOT / "docs"
SOURCES = {
    file.relative_to(DOCS).with_suffix(".html").as_posix(): file.read_text(encoding="utf-8")
    for file in sorted(DOCS.rglob("*.md"))
}
ENTRIES = {
    *map(shown, [*tl.__all__, *RETURNED]),
    *(f"{shown(name)}.{member}" for name, members in MEMBERS.items() for member in members),
}
REFERENCE = "reference/python.html"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site").resolve()
    build = subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", DOCS, folder], capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    return folder


@pytest.fixture(scope="module")
def pages(site):
    return {
        file.relative_to(site).as_posix(): BeautifulSoup(file.read_text(encoding="utf-8"), "html.parser")
        for file in site.rglob("*.html")
    }


@pytest.fixture(scope="module")
def resolves(site, pages):
    """Whether an address on a page leads to a file of the site, and to an anchor in it."""
    anchors = {site / name: {tag["id"] for tag in page.select("[id]")} for name, page in pages.items()}

    def check(name, address):
        parts = urlsplit(address)
        file = ((site / name).parent / unquote(parts.path)).resolve() if parts.path else site / name
        found = file.is_file() and file.is_relative_to(site)
        return found and (not parts.fragment or unquote(parts.fragment) in anchors[file])

    return check


def addresses(page):
    for attribute in ("href", "src", "action"):
        for tag in page.select(f"[{attribute}]"):
            yield tag.name, tag[attribute]


def is_remote(address):
    return bool(urlsplit(address).netloc)


def test_links_anchors_pictures_and_assets_resolve(pages, resolves):
    broken = [
        (name, address)
        for name, page in pages.items()
        for _, address in addresses(page)
        if not is_remote(address) and not resolves(name, address)
    ]
    assert not broken


def test_nothing_is_loaded_from_another_host(site, pages):
    for name, page in pages.items():
        assert not [address for tag, address in addresses(page) if tag != "a" and is_remote(address)], name
    loads = re.compile(r"""(?:url\(|@import|\bimport\(?|\bfetch\()\s*["'`]?(?:https?:)?//""")
    for file in site.rglob("*"):
        if file.suffix in (".css", ".js", ".html", ".svg"):
            assert not loads.search(file.read_text(encoding="utf-8")), file


def test_every_page_is_in_the_sidebar(pages):
    sidebar = pages["index.html"].select_one(".sidebar-tree")
    assert sorted(link["href"] for link in sidebar.select("a")) == sorted(SOURCES.keys() - {"index.html"})
    groups = [caption.text for caption in sidebar.select(".caption-text")]
    assert groups == ["Start", "Tutorials", "Guides", "Reference", "Background"]


def test_headings_have_the_anchors_that_github_gives_them(resolves):
    for name, source in SOURCES.items():
        for heading in re.findall(r"^#+ (.*)", FENCE.sub("", source), re.M):
            assert resolves(name, "#" + anchor_of(heading)), (name, heading)


def test_mathematics_is_typeset(pages):
    assert any(page.select("math") for page in pages.values())
    for name, source in SOURCES.items():
        article = pages[name].article
        assert len(article.select("math[display=block]")) >= source.count("```math"), name
        prose = "".join(text for text in article.strings if not text.find_parent(["pre", "code"]))
        assert not re.findall(r"\\[A-Za-z(\[]+|[_^]\{|\$[^\s\d$][^$\n]*\$", prose), name


def test_the_reference_has_an_entry_for_each_public_name_and_no_other(pages):
    signatures = pages[REFERENCE].select("dt.sig")
    assert {signature.get("id") for signature in signatures} == ENTRIES
    assert all(signature.find_next_sibling("dd").text.strip() for signature in signatures)


def test_the_tables_of_the_reference_link_to_the_entries(pages):
    for code in pages[REFERENCE].select("section > .table-wrapper td:first-child code"):
        assert code.parent.get("href") == f"#{code.text}"


def test_the_reference_shows_no_private_path(pages):
    assert not re.findall(r"torchlattice\.\w+\.\w+", str(pages[REFERENCE]))


def test_search_knows_the_public_names(site):
    script = (site / "searchindex.js").read_text(encoding="utf-8")
    index = json.loads(script.removeprefix("Search.setIndex(").removesuffix(")"))
    known = {f"{owner}.{row[-1]}".lstrip(".") for owner, rows in index["objects"].items() for row in rows}
    assert known == ENTRIES


@pytest.mark.parametrize("name", [name for name in SOURCES if name.startswith("tutorials/")])
def test_a_tutorial_links_to_a_notebook_of_its_code(name, site, pages, resolves):
    link = pages[name].select_one("h1 + p a[download]")
    notebook = nbformat.read((site / name).parent / link["href"], as_version=4)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.language == "python"

    code = [block.code.rstrip("\n") for block in blocks((DOCS / name).with_suffix(".md")) if block.kind == "python"]
    assert code and [cell.source for cell in notebook.cells if cell.cell_type == "code"] == code

    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert "![" not in prose and "```text" not in prose
    for address in re.findall(r"\]\(([^)\s]+)\)", prose):
        assert is_remote(address) or resolves(name, address), address
