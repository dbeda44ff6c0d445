import gzip
import io
import json
import tarfile
import zipfile

import pytest

import torchlattice as tl
from tests.export.test_importing import node, written
from torchlattice.export import unpacking

LATTICE = json.dumps({"a": node(0, {"x": 1}, {"b": 1}), "b": node(1, {"x": 2})}).encode()

each_kind = pytest.mark.parametrize("kind", ["zip", "w", "w:gz"])


def packed(folder, kind, files):
    """A zip, or a tar of the given mode, that is always named `.tar.gz`."""
    path = folder / "download.tar.gz"
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, kind) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


@each_kind
@pytest.mark.parametrize(
    "files",
    [
        {"p/(1).lattice.json": LATTICE, "__MACOSX/p/._(1).lattice.json": b"\0", "p/about.json": b"{}"},
        {"a.problem.json": b"{}", "other.JSON": LATTICE},
        {"a.lattice.json.gz": gzip.compress(LATTICE, mtime=0)},
    ],
)
def test_the_one_lattice_of_an_archive_is_read(tmp_path, kind, files):
    path = packed(tmp_path, kind, files)
    assert tl.import_lattice(path).nodes[1].tolist() == [[2]]
    assert list(tmp_path.iterdir()) == [path]


@each_kind
@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({f"{n}.lattice.json": LATTICE for n in range(5)}, "5 lattices: 0.lattice.json, .* and 2 more. Unpack it"),
        ({"p/inner.zip": b""}, "another inside: p/inner.zip. Unpack it"),
        ({"a.problem.json": b"{}"}, r"no \*.lattice.json file; it holds a.problem.json"),
    ],
)
def test_other_archives_are_refused_with_a_remedy(tmp_path, kind, files, message):
    with pytest.raises(tl.InputError, match=message):
        tl.import_lattice(packed(tmp_path, kind, files))


@each_kind
def test_a_download_that_broke_off(tmp_path, kind):
    path = packed(tmp_path, kind, {"a.lattice.json": LATTICE + b" " * 20_000})
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(tl.InputError, match="Download it again"):
        tl.import_lattice(path)


@each_kind
def test_the_limit_is_on_the_unpacked_size(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(unpacking, "MAX_BYTES", 20_000)
    with pytest.raises(tl.InputError, match="limit of 20,000"):
        tl.import_lattice(packed(tmp_path, kind, {"a.lattice.json": LATTICE + b" " * 20_000}))


def test_json_is_not_taken_for_a_tar(tmp_path):
    text = LATTICE.decode().replace('"x"', '"mustard"')
    assert tl.import_lattice(written(tmp_path, " " * (257 - text.index("ustar")) + text)).names == ["mustard"]
