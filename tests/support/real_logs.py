"""Real logs that are too large, or not ours, to keep in the repository."""

import os
from pathlib import Path

import pytest


def real_log(name):
    """The path of `name` in the folder CELLCACHE_TEST_DATA; skips the test where it is absent."""
    folder = os.environ.get("CELLCACHE_TEST_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"set CELLCACHE_TEST_DATA to a folder that holds {name}")
    return Path(folder) / name
