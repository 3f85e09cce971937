import pytest

from genroutd.topology import load


@pytest.fixture
def read(tmp_path):
    """Load a map from text or bytes, as a file with the given suffix."""

    def read(content, suffix="", **reading):
        path = tmp_path / f"map{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, **reading)

    return read
