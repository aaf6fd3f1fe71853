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
