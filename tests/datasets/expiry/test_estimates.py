"""Lifetimes from the results of a plain-Python cache, against those that its site really has."""

import numpy as np
import pytest
from expiring_logs import nginx_lines, overrides, small_site, trace_of_lines, write_log
from expiring_site import DAY, KINDS
from traces import assert_same

from cellcache.datasets.expiry.spelling import UNSTORABLE, lifetime_in
from cellcache.datasets.extension import extend_trace
from cellcache.datasets.renumbering import without_expired
from cellcache.datasets.store import load_trace, save_trace
from cellcache.pipeline.params import load_params

ITEMS, REQUESTS = small_site()


def true_lifetimes(trace):
    paths = [url.removeprefix("http://www.example.org") for url in trace.catalog.ids.to_pylist()]
    return np.array([lifetime_in(ITEMS[path].control) for path in paths])


@pytest.mark.parametrize("cache", [{}, {"min_uses": 4}, {"names_staleness": False}])
def test_results_give_the_lifetimes_of_the_much_requested_items(cache, tmp_path):
    trace = trace_of_lines(tmp_path, nginx_lines(ITEMS, REQUESTS, headers=False, **cache)[0])
    found, true = trace.catalog.expiry.lifetime, true_lifetimes(trace)
    is_popular = np.bincount(trace.item) >= 40
    # A plain miss after half a day may as well be an eviction from this cache.
    telling = (1800, 43200) if cache.get("names_staleness", True) else (1800,)
    refused, expiring = is_popular & (true == UNSTORABLE), is_popular & np.isin(true, telling)
    assert refused.any() and (found[refused] == UNSTORABLE).all()
    assert expiring.sum() >= 3
    np.testing.assert_allclose(found[expiring], true[expiring], rtol=0.35)
    wrongly_refused = (found == UNSTORABLE) & (true > 1800)
    assert wrongly_refused[trace.item].mean() < 0.01
    assert np.isinf(found[is_popular & (true > 30 * DAY)]).all()


def test_revalidations_give_the_rates_of_change(tmp_path):
    trace = trace_of_lines(tmp_path, nginx_lines(ITEMS, REQUESTS)[0])
    rate, true = trace.catalog.expiry.change_rate[trace.item], true_lifetimes(trace)[trace.item]
    for _, control, period in KINDS[2:4]:  # The others change once or twice in the log.
        assert 0.5 < np.median(rate[true == lifetime_in(control)]) * period < 2


@pytest.mark.parametrize("headers", [True, False])
def test_what_is_known_at_a_request_does_not_depend_on_later_ones(headers, tmp_path):
    lines = nginx_lines(ITEMS, REQUESTS, headers=headers)[0]
    changed = [
        x.replace("HIT", "EXPIRED").replace("max-age=", "max-age=1") for x in lines[3000:-99]
    ]
    first, second = (trace_of_lines(tmp_path, x) for x in (lines, lines[:3000] + changed))
    for name in ("known_lifetime", "known_change_rate"):
        np.testing.assert_array_equal(getattr(first, name)[:3000], getattr(second, name)[:3000])
    assert not np.array_equal(first.known_lifetime[3000:-99], second.known_lifetime[3000:])
    assert (first.known_lifetime[:3000] == UNSTORABLE).any()


@pytest.mark.parametrize("is_long", [False, True])
def test_lifetimes_outlast_saving_updates_and_retention(is_long, tmp_path, small_partitions):
    lines = nginx_lines(ITEMS, REQUESTS, headers=False)[0]
    in_memory = trace_of_lines(tmp_path, lines[:3500])
    if is_long:
        small_partitions(512)
    save_trace(trace_of_lines(tmp_path, lines[:3500]), tmp_path / "trace")
    trace = load_trace(tmp_path / "trace")
    assert_same(trace, in_memory)
    for new in (lines[3500:4000], lines[4000:]):
        log = write_log(tmp_path / "new.csv", new)
        trace, record = extend_trace(trace, [log], load_params(None, overrides()))
        assert record.metrics["new_requests"] == len(new)
        trace = without_expired(trace, DAY / 2, np.arange(len(trace.catalog))).trace
    before = in_memory.catalog.expiry.lifetime
    after = trace.catalog.expiry.lifetime[: len(before)]
    # Misses under cellcache's own rules show nothing, so they neither add a refusal nor lift one.
    assert (after[true_lifetimes(in_memory) == UNSTORABLE] == UNSTORABLE).any()
    assert not ((after == UNSTORABLE) & (before != UNSTORABLE)).any()
    assert len(trace.known_lifetime) == len(trace.result) == len(trace) < 1000
