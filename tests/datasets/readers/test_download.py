import hashlib
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from traces import write_movielens

from cellcache.datasets.inspection import inspect_log
from cellcache.datasets.settings import TraceSettings
from cellcache.errors import InputError

SETTINGS = TraceSettings(source="ml-latest-small")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The zip that a server on loopback offers."""
    write_movielens(tmp_path / "ml-latest-small", requests=100)
    shutil.make_archive(tmp_path / "site/ml-latest-small", "zip", tmp_path, "ml-latest-small")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("CELLCACHE_MOVIELENS_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("CELLCACHE_DOWNLOADS", str(tmp_path / "kept"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "site/ml-latest-small.zip"
        server.shutdown()


@pytest.mark.parametrize(
    "form", [None, "{}  ml-latest-small.zip\n", "MD5 (ml-latest-small.zip) = {}\n"]
)
def test_an_edition_is_fetched_once(form, served):
    if form:
        served.with_suffix(".zip.md5").write_text(
            form.format(hashlib.md5(served.read_bytes()).hexdigest())
        )
    assert inspect_log(SETTINGS)["requests"] == 100
    served.unlink()
    assert inspect_log(SETTINGS)["requests"] == 100


@pytest.mark.parametrize("fault", ["checksum", "cut", "flipped", "absent"])
def test_a_failed_download_leaves_nothing_and_says_where_to_put_the_zip(fault, served, tmp_path):
    data = served.read_bytes()
    if fault == "checksum":
        served.with_suffix(".zip.md5").write_text("0" * 32)
    elif fault == "absent":
        served.unlink()
    else:
        served.write_bytes(data[:500] if fault == "cut" else data[:300] + bytes(8) + data[308:])
    with pytest.raises(InputError, match=r"put it at .*kept/ml-latest-small\.zip"):
        inspect_log(SETTINGS)
    assert not list((tmp_path / "kept").iterdir())
