"""An update's verdict, for logs of a plain LRU cache with and without the list."""

from collections import OrderedDict
from pathlib import Path

import pandas as pd
import pytest
from commands import cli
from traces import draw_requests

import cellcache

ROOM, HISTORY = 40, 6000


@pytest.mark.parametrize("has_rules", [True, False])
def test_the_logged_hits_are_held_against_the_promise(has_rules, plain_report):
    log = pd.DataFrame(draw_requests(7000, items=1000, days=35, web=True)).assign(size=100)
    log[:HISTORY].to_csv("old.csv", index=False)
    network = {"cells": 1, "cell_cache": 100 * ROOM, "macro_cache": 0}
    overrides = {"network": network, "strategies": ["steered:decayed"], "tracking.enabled": False}
    cellcache.run("old.csv", out="run", overrides=overrides)
    plan, cache, results = pd.read_csv("run/next/plan.csv"), OrderedDict(), []
    for row, item in enumerate(log["item"]):
        if has_rules and row == HISTORY:
            cache = OrderedDict.fromkeys(plan["item"][plan["action"] == "keep"])
        results.append("HIT" if item in cache else "MISS")
        if item in cache or not has_rules or item in plan["item"].to_numpy():
            cache[item] = cache.pop(item, None)
        if len(cache) > ROOM:
            cache.popitem(last=False)
    log.assign(cache_status=results)[HISTORY:].to_csv("new.csv", index=False)
    done = cli("update", "new.csv", "--out", "run")
    shown = {line[:20].strip(): line.split()[-1] for line in done.out.splitlines()[-5:-2]}
    logged = f"{results[HISTORY:].count('HIT') / 1000:.1%}"
    assert shown["logged by the caches"] == logged
    assert (shown["stock policy alone"] == logged) != has_rules
    assert done.out.endswith("keep the promise.\n" if has_rules else "fall short of the promise.\n")
    assert ("The caches fall short" in done.err) != has_rules
    assert "admit" in set(pd.read_csv("run/next/plan.csv")["action"])
    assert Path("run/next/rules.json").exists()
