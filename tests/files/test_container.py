import numpy as np
import pytest

from torchlattice.errors import InputError
from torchlattice.files.container import FileKind

KIND = FileKind(key="test", noun="thing", format=1, writer="save", whole=("count",))


def save(path, **arrays):
    KIND.write(path, KIND.sealed({"format": 1}, arrays), arrays)


def test_arrays_of_any_layout_come_back_from_a_file_with_the_usual_permissions(tmp_path):
    arrays = {"turned": np.arange(6.0).reshape(2, 3).T, "one": np.array(2.0), "count": np.arange(6, dtype="i4")[::2]}
    save(tmp_path / "file", **arrays)
    np.testing.assert_equal(KIND.read(tmp_path / "file")[1], arrays)
    (tmp_path / "usual").touch()
    assert (tmp_path / "file").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_full_disk_is_reported_and_leaves_the_earlier_file(tmp_path):
    resource = pytest.importorskip("resource")
    save(tmp_path / "file", values=np.ones(2))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"Cannot write .*file: File too large.* free space"):
            save(tmp_path / "file", values=np.ones(1000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [len(KIND.read(file)[1]["values"]) for file in tmp_path.iterdir()] == [2]
