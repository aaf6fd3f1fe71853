import numpy as np
import pytest
from traces import START, draw_requests, make_trace, trace_from

from cellcache.models.counting import counter
from cellcache.models.counting.counts import DecayedCounts, TopKeys, Volume, slot_seconds
from cellcache.models.counting.history import Lists
from cellcache.models.forecasting import create
from cellcache.models.settings import ModelSettings


def pieces(length, seed):
    return np.split(
        np.arange(length), np.sort(np.random.default_rng(seed).integers(length, size=40))
    )


@pytest.mark.parametrize("half_life", [2, 30.5, 1e6])
def test_counts_and_leaders_match_the_closed_form(half_life):
    keys = np.random.default_rng(0).zipf(1.3, 3000) % 50
    counts = DecayedCounts(50, half_life)
    leaders, now = TopKeys(counts), 0
    for clock in pieces(3000, 1):
        now += len(clock)
        counts.add(keys[clock], clock, now)
        leaders.update(keys[clock], 50)
        expected = np.bincount(keys[:now], 0.5 ** ((now - np.arange(now)) / half_life), 50)
        np.testing.assert_allclose(counts[:], expected, atol=1e-200)
        assert counts.total == pytest.approx(expected.sum())
        size = 3 + now // 1000
        np.testing.assert_allclose(np.sort(expected[leaders.top(size)]), np.sort(expected)[-size:])


def test_lists_keep_every_entry_in_order():
    keys, lists = np.random.default_rng(0).zipf(1.5, 2000) % 70, Lists()
    places = np.concatenate([lists.append(keys[rows], rows, -rows) for rows in pieces(2000, 2)])
    for key in np.unique(keys):
        rows = np.flatnonzero(keys == key)
        assert lists.entries[lists.start[key] :][: lists.length[key]].tolist() == [
            [r, -r] for r in rows
        ]
        assert places[rows].tolist() == list(range(len(rows)))


def test_volume_is_the_same_when_an_update_splits_a_slot():
    trace = make_trace(600)
    whole, split = Volume(4), Volume(4)
    whole.observe(trace)
    for rows in [*range(0, 600, 7), 600]:
        split.observe(trace.head(rows))
    np.testing.assert_allclose(split.rates(), whole.rates())
    assert split.slots == whole.slots == len(trace.slot_bounds) - 1


def test_a_slot_that_counts_requests_is_timed_by_the_past():
    trace = trace_from(
        draw_requests(400) | {"time": START + 3 * np.arange(400)}, every="20 requests"
    )
    assert slot_seconds(trace.head(200)) == pytest.approx(60)


def test_the_half_life_follows_how_fast_tastes_change():
    log = draw_requests(8000, items=300, web=True)
    fashions = [f"{item}{row // 400}" for row, item in enumerate(log["item"])]
    steady, fickle = (
        trace_from(log | {"item": i}, every="50 requests") for i in (log["item"], fashions)
    )
    assert counter.best_half_life(fickle, 6000) <= 256
    assert counter.best_half_life(steady, 6000) >= 2048


def test_cells_are_shrunk_to_the_network_unless_they_differ():
    log = draw_requests(4000, users=600, web=True)
    alike = trace_from(log)
    own_items = [f"{item}{cell}" for item, cell in zip(log["item"], alike.station, strict=True)]
    apart = trace_from(log | {"item": own_items})
    assert counter.best_shrinkage(alike, 3000, 4096) >= 1000
    assert counter.best_shrinkage(apart, 3000, 4096) <= 64


def test_global_counts_rank_alike_in_every_cell():
    trace = make_trace()
    outlook = create("global-counts", trace, ModelSettings(), {}).predict()
    counts = np.bincount(trace.item, 0.5 ** ((2000 - np.arange(2000)) / 8192))[outlook.items]
    for requests in outlook.requests[1:]:
        np.testing.assert_allclose(requests / requests.sum(), counts / counts.sum(), rtol=0.01)
