import pytest
from http_caches import Origin, serving


@pytest.fixture(autouse=True)
def journals(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state" / "cellcache" / "warm"


@pytest.fixture
def origin():
    with serving(Origin()) as server:
        yield server
        server.recovered.set()
