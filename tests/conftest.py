import os
from collections import defaultdict

import pytest

from cellcache import plugins

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", DVC_NO_ANALYTICS="1", OMP_NUM_THREADS="1")
os.environ.pop("MLFLOW_TRACKING_URI", None)


@pytest.fixture
def register(monkeypatch):
    """`plugins.register`, for this test alone."""
    own = {kind: plugins.components(kind) for kind in plugins.KINDS}
    monkeypatch.setattr(plugins, "_registered", defaultdict(dict, own))
    return plugins.register


@pytest.fixture
def small_partitions(monkeypatch):
    """Call it to make a log of thousands of requests count as one that memory cannot hold."""

    def shrink(rows=256):
        monkeypatch.setattr("cellcache.columns.PARTITION_ROWS", rows)
        monkeypatch.setattr("cellcache.columns.MOST_ROWS_IN_MEMORY", rows * 3 // 2)
        monkeypatch.setattr("cellcache.datasets.readers.files.BLOCK_BYTES", rows * 16)

    return shrink
