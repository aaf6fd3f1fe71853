"""The learned forecaster finds what was planted in a log, and the backtest shows it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import poisson
from traces import START, make_trace, trace_from

from cellcache.datasets.trace import Phase
from cellcache.errors import InputError
from cellcache.evaluation.backtest import backtest
from cellcache.models.forecasting import create, start, walk
from cellcache.models.metrics import Scorecard
from cellcache.models.neural import cooccurrence
from cellcache.models.neural.mlp import MLP, forward
from cellcache.models.neural.state import FeatureState, release_times
from cellcache.models.settings import ModelSettings
from cellcache.records import Record

SETTINGS = ModelSettings(rating={"epochs": 5}, forecast={"stride": 1, "retrain_growth": 1})


def sessions(repeat):
    """One user at a time stays within one of ten series, and does or does not repeat episodes."""
    random = np.random.default_rng(0)
    user, item = [], []
    for person in range(50):
        episodes = random.choice(60, 6 if repeat else 60, replace=False)
        item += list(
            60 * random.integers(10) + (random.choice(episodes, 60) if repeat else episodes)
        )
        user += [person] * 60
    log = {
        "time": START + 10 * np.arange(len(user)),
        "user": map(str, user),
        "item": map(str, item),
    }
    return trace_from(log, cells=1, every="21 requests")


@pytest.mark.parametrize("repeat", [False, True])
def test_active_users_are_worth_more_than_counts(repeat):
    trace = sessions(repeat)
    share = (6 if repeat else 40) / len(trace.catalog)
    table = backtest(trace, SETTINGS, share, ["decayed", "learned"], ablations=not repeat)
    hits = table.set_index(["forecaster", "without"]).hit_ratio
    assert hits["learned", ""] > (0.9 if repeat else 2) * hits["decayed", ""]
    assert hits["learned", ""] > 0.45
    if not repeat:
        assert table.without.tolist() == ["", "", "ratings", "genres", "active-users"]
        assert hits["learned", "active-users"] < hits["learned", ""]
        assert hits["learned", "genres"] == hits["learned", ""], "this log has no genres"


def test_it_learns_to_expect_an_item_that_is_about_to_be_released():
    """Each day's requests are all for that day's release, which has no counts yet."""
    day = np.arange(3000) // 60
    log = {"time": START + 86400 * day + 60, "user": map(str, range(3000)), "item": map(str, day)}
    trace = trace_from(log, cells=1)
    days = np.arange(len(trace.catalog))
    catalog = replace(trace.catalog, release=START + 86400.0 * days, known_from=60 * days)
    table = backtest(replace(trace, catalog=catalog), SETTINGS, 0.02, ["decayed", "learned"], False)
    assert table.hit_ratio.tolist() == [0, 1]


def test_where_there_is_nothing_to_learn_it_does_as_well_as_counts():
    table = backtest(make_trace(3000, web=True), SETTINGS, 0.1, ["decayed", "learned"], False)
    assert table.log_loss[1] < table.log_loss[0] + 0.02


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


def test_numpy_and_torch_run_the_same_network():
    random = np.random.default_rng(0)
    features = random.normal(3, 2, (50, 7)).astype(np.float32)
    network = MLP.untrained(8, 2)
    network.initialise(features, random)
    weights = {k: v + np.float32(0.1) for k, v in network.weights.items()} | {
        "shape": np.array([8, 2])
    }
    expected = forward({k: torch.tensor(v) for k, v in weights.items()}, torch.tensor(features))
    np.testing.assert_allclose(MLP(weights)(features.T).T, expected, atol=1e-4)


def test_evidence_points_to_what_followed_for_others():
    log = {"time": START + 9000 * np.arange(9), "user": "aaaabbbcc", "item": "wxyzpqrwx"}
    items, evidence = FeatureState(trace_from(log, every="1 requests"), 1024).cooccurrence.evidence(
        2
    )
    found = dict(zip(("wxyzpqr"[item] for item in items), evidence, strict=True))
    assert {name for name, row in found.items() if row[cooccurrence.OWN]} == {"w", "x"}
    assert found["y"][cooccurrence.NEXT] > found["z"][cooccurrence.NEXT] > 0
    assert found.keys() == set("wxyz")


def test_a_year_in_a_title_stands_in_for_the_release_time():
    films = [("a", "Up (2009) ", "x"), ("b", "2012", "x"), ("c", None, "x")]
    log = {"time": START + 9000 * np.arange(6), "user": "uvuvuv", "item": "abcabc", "films": films}
    times = release_times(trace_from(log, every="1 requests").catalog)
    assert str(np.datetime64(int(times[0]), "s")).startswith("2009-07")
    assert np.isnan(times[1:]).all()
