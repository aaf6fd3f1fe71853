import shutil

import pytest
from reports import MARKUP, write_log, write_tastes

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


@pytest.fixture(scope="session")
def chain_run(tmp_path_factory):
    """A run with every step of the chain, on a log in which the cells' tastes differ."""
    folder = tmp_path_factory.mktemp("chain")
    planned = ["proactive", "preference", "hierarchical", "mds-multicast-cooperative", "mds-whole"]
    overrides = {
        "strategies": [*planned, "preference:decayed", "hierarchical:decayed", "s3fifo"],
        "network": {"cell_cache": "2.5GB", "macro_cache": "2GB"},
        "update.every": "14 requests",
        "forecast": {"stride": 1, "retrain_growth": 9},
        "tracking.enabled": False,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cellcache.models.forecasting._FEWEST_REQUESTS_TO_PROBE", 0)
        patch.setattr("cellcache.models.gain.measuring._FEWEST_REQUESTS", 0)
        patch.setattr("cellcache.models.gain.measuring._FEWEST_USERS", 0)
        log = write_tastes(folder / "tastes.csv", slice(0, 1080))
        cellcache.run(log, out=folder / "run", overrides=overrides)
    return folder / "run"
