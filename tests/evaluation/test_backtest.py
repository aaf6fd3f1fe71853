"""The backtest's figures, recounted."""

import numpy as np
import pytest
from scipy.stats import poisson
from traces import make_trace

from cellcache.datasets.trace import Phase
from cellcache.errors import InputError
from cellcache.evaluation.backtest import backtest
from cellcache.models.forecasting import create, start, walk
from cellcache.models.metrics import Scorecard
from cellcache.models.settings import ModelSettings
from cellcache.records import Record

SETTINGS = ModelSettings()


def test_the_backtest_counts_the_hits_of_the_top_items():
    trace = make_trace()
    table = backtest(trace, SETTINGS, 0.2, ["decayed"])
    outlooks = list(walk(start("decayed", trace, None, SETTINGS), trace, Record(), ""))
    size, test = len(trace.catalog) // 5, trace.start_of(Phase.TEST)
    hits = np.zeros(2)
    for row in range(test, len(trace)):
        outlook = outlooks[np.searchsorted(trace.plan_rows, row, side="right") - 1]
        demands = outlook.requests.sum(axis=0), outlook.requests[trace.station[row]]
        tops = (
            outlook.items[np.argsort(-d)[:n]]
            for d, n in zip(demands, (size, size // 3), strict=True)
        )
        hits += [trace.item[row] in top for top in tops]
    assert [table.hit_ratio[0], table.edge_hit_ratio[0]] == pytest.approx(
        hits / (len(trace) - test)
    )
    with pytest.raises(InputError, match="cache share"):
        backtest(trace, SETTINGS, 5)


def test_deviance_is_twice_the_poisson_log_likelihood_ratio():
    trace = make_trace(items=40, users=200)
    outlook = create("decayed", trace.head(1500), SETTINGS, {}).predict()
    observed = np.zeros_like(outlook.requests)
    np.add.at(observed, (trace.station[1500:1600], trace.item[1500:1600]), 1)
    ratio = poisson.logpmf(observed, observed) - poisson.logpmf(observed, outlook.requests)
    card = Scorecard()
    card.add(outlook, trace, 1500, 1600)
    assert card.metrics()["deviance"] == pytest.approx(2 * ratio.sum() / 100, rel=2e-3)
    assert card.metrics()["calibration"] == pytest.approx(outlook.requests.sum() / 100)
