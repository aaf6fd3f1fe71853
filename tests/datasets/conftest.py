import pytest

from cellcache.datasets.readers.reading import read_usable
from cellcache.datasets.settings import TraceSettings


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file, and gives its path."""

    def write(content, name="log"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Reads a file's content, with `reading` parameters, to a `Log`."""

    def read(content, name="log", **reading):
        return read_usable(TraceSettings(source=write(content, name), reading=reading))

    return read
