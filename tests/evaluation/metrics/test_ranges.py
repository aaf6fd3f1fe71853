"""Range requests count for their own bytes, and a cache that keeps an item pays for all of it."""

import cellcache
from cellcache.datasets.store import load_trace

T, SIZE, PART = 1_700_000_000, 10_000_000, 100_000


def test_ranges_count_for_what_they_asked(tmp_path, caplog):
    # Each item is asked for three times, in an hour of its own.
    rows = [f"{T + n // 3 * 3600 + n},u{n},/f{n // 3},206,{PART},{SIZE}\n" for n in range(300)]
    (tmp_path / "log.csv").write_text("time,user,url,status,bytes,object_size\n" + "".join(rows))
    network = {"cells": 1, "cell_cache": "1MB", "macro_cache": 0}
    overrides = {"strategies": ["lru"], "network": network, "tracking.enabled": False}
    metrics = cellcache.run(tmp_path / "log.csv", out=tmp_path / "run", overrides=overrides)
    requests = metrics["lru"]["requests"]
    assert metrics["lru"]["origin_bytes"] == requests * PART
    assert metrics["infinite"]["origin_bytes"] == requests / 3 * SIZE
    assert metrics["infinite"]["byte_hit_ratio"] == 2 / 3
    assert "larger than every cache" in caplog.text
    assert set(load_trace(tmp_path / "run/trace").part) == {PART}
