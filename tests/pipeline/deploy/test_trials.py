"""Short versions of benchmarks/real_caches.py: the replay's gain, counted at a real origin."""

import numpy as np
import pandas as pd
import pytest
from trials import PAGE, Trial

HISTORY, PERIOD, PERIODS, WARM_UP, ITEMS = 9000, 400, 3, 600, 1500
NETWORKS = {
    "one cache": {"cells": 1, "cell_cache": 300 * PAGE, "macro_cache": 0},
    "two tiers": {
        "cells": 2,
        "cell_cache": 256 * PAGE,
        "macro_cache": 300 * PAGE,
        "cooperate": False,
    },
}


@pytest.fixture(scope="module")
def trial_in(tmp_path_factory):
    rng, rows, made = np.random.default_rng(0), HISTORY + PERIOD * PERIODS, {}
    popularity = 1 / np.arange(3, ITEMS + 3)
    item = rng.choice(ITEMS, rows, p=popularity / popularity.sum())
    log = {"time": 1.7e9 + 60 * np.arange(rows), "user": rng.integers(50, size=rows), "item": item}
    log = pd.DataFrame(log).assign(size=PAGE * rng.integers(2, 9, ITEMS)[item])

    def trial(network):
        overrides = {"network": NETWORKS[network], "strategies": ["steered:decayed"]}
        if network not in made:
            made[network] = Trial(tmp_path_factory.mktemp("trial"), log, HISTORY, PERIOD, overrides)
        return made[network]

    return trial


@pytest.mark.parametrize(
    ("network", "software"),
    [*(("one cache", each) for each in ("squid", "nginx", "varnish")), ("two tiers", "varnish")],
)
def test_real_caches_deliver_what_the_updates_promise(network, software, trial_in, plain_report):
    trial = trial_in(network)
    alone, steered = (trial.count(software, rules, WARM_UP) for rules in (False, True))
    assert steered.origin_bytes < 0.9 * alone.origin_bytes
    assert steered.hit_ratio == pytest.approx(trial.promised(), abs=0.03)
