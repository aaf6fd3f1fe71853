"""Traffic through Squid, its log into a run, the plan into an empty Squid, then later traffic."""

import numpy as np
from http_caches import SITE, squid
from warming import url, write_caches

import cellcache
from cellcache.pipeline.deploy.warm import warm
from cellcache.pipeline.runs.plan_file import read_plan

PATHS = [f"/page{rank}/{1000 + 37 * (rank % 11)}.bin" for rank in range(120)]


def send_traffic(cache, seed, requests):
    popularity = 1 / np.arange(1, len(PATHS) + 1)
    paths = np.random.default_rng(seed).choice(PATHS, requests, p=popularity / popularity.sum())
    for path in paths:
        cache.get(path)


def test_the_first_request_of_every_planned_item_is_a_hit(origin, tmp_path):
    overrides = {
        "network": {"cells": 1, "cell_cache": "25%", "macro_cache": 0},
        "update.every": "50 requests",
        "strategies": ["popular", "lru"],
        "tracking.enabled": False,
    }
    with squid(origin) as yesterday:
        send_traffic(yesterday, seed=0, requests=600)
        yesterday.logged(600)
        cellcache.run(yesterday.access_log, out=tmp_path / "run", overrides=overrides)
    plan = read_plan(tmp_path / "run" / "next" / "plan.csv")
    planned = set(plan["item"][plan["action"] != "evict"])
    assert len(planned) > 20 and "keep" in set(plan["action"])

    with squid(origin) as today:
        caches = write_caches(tmp_path, cell1=today.address)
        assert warm(tmp_path / "run", caches=caches, allow_hosts=SITE).complete
        for path in PATHS:
            today.get(path, client="127.0.0.2")
        lines = today.logged(len(PATHS), client="127.0.0.2")
    results = {fields[6]: fields[3] for fields in lines}
    assert set(results) == set(map(url, PATHS))
    assert {item for item, result in results.items() if result.endswith("HIT/200")} == planned
