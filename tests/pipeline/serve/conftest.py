import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from served_sites import make_run

from cellcache.pipeline.serve.learning import Learner


@pytest.fixture(scope="session")
def prefetching_run(tmp_path_factory):
    return make_run(tmp_path_factory.mktemp("served"), "prefetching")


@pytest.fixture
def site(prefetching_run, tmp_path, quick_learning):
    return shutil.copytree(prefetching_run, tmp_path / "site", symlinks=True)


@pytest.fixture
def quick_learning(monkeypatch, plain_report):
    """On a thread, since a second process takes seconds to start. The test of kills has one."""
    with ThreadPoolExecutor(1) as thread:
        monkeypatch.setattr(Learner, "_submit", lambda self, job: thread.submit(job))
        yield
