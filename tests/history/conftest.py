import pytest

from torchlattice import read_history


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read text or bytes as a file, and return {column: {date: value}} without the gaps."""

    def read(content, columns=None, **settings):
        table = read_history(write(content), columns, **settings)
        return {
            name: {str(moment).removesuffix(" 00:00:00"): value for moment, value in table[name].dropna().items()}
            for name in table
        }

    return read
