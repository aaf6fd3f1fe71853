import shutil

import pytest
from reports import MARKUP, write_log

import cellcache


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """A small run whose titles, cells and file are all named with markup."""
    folder = tmp_path_factory.mktemp("report")
    overrides = {
        "strategies": ["popular", "collaborative:decayed", "lru", "fifo", "lru-pooled"],
        "network": {"cell_cache": "5%", "macro_cache": "5%"},
        "tracking.enabled": False,
    }
    log = write_log(folder / f"{MARKUP.replace('/', '')}.csv", slice(0, 2400))
    cellcache.run(log, out=folder / "run", overrides=overrides)
    return folder / "run"


@pytest.fixture
def run(finished_run, tmp_path):
    """A copy to alter."""
    return shutil.copytree(finished_run, tmp_path / "run")
