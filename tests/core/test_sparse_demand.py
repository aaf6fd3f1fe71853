"""Sparse forecasts and their index, against dense tables and a dict."""

import numpy as np
import pytest

from cellcache.demand import LocalDemand, Outlook
from cellcache.key_index import KeyIndex
from cellcache.sparse_demand import SparseOutlook, totals_of


@pytest.mark.parametrize("seed", range(3))
def test_the_index_numbers_keys_as_a_dict_does(seed):
    random = np.random.default_rng(seed)
    index, numbers = KeyIndex(), {}
    for size in (0, 1, 50, 3000):
        keys = random.integers(40, size=size) << 32 | random.integers(40, size=size)
        assert index.find(keys).tolist() == [numbers.get(key, 0) for key in keys]
        wanted = [numbers.setdefault(key, len(numbers) + 1) for key in keys]
        assert index.enter(keys).tolist() == wanted


def outlook_with_tastes(seed, stations=300, items=60):
    """Every station asks as the network does, but for a few items."""
    random = np.random.default_rng(seed)
    layers = []
    for _ in range(2):
        rates = np.outer(random.uniform(0.5, 2, stations), 1 / np.arange(1, items + 1))
        rates *= np.where(random.random(rates.shape) < 0.02, random.choice([0, 5], rates.shape), 1)
        layers.append(rates)
    return Outlook(
        items=2 * np.arange(items),
        requests=layers[0],
        seconds=60,
        steady=layers[1],
        unlisted=np.ones(stations),
        steady_unlisted=np.ones(stations),
        memory=100,
        half_life=1,
        local=LocalDemand(np.array([3, 7]), np.array([1, 5]), np.array([2.0, 3]), np.ones(2)),
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_outlook_has_few_entries_and_every_rate_within_about_a_tenth(seed):
    dense = outlook_with_tastes(seed)
    sparse = SparseOutlook.from_dense(dense)
    assert len(sparse.cells.own.item) < 0.15 * dense.requests.size
    again = sparse.dense()
    np.testing.assert_allclose(again.requests, dense.requests, rtol=0.12)
    np.testing.assert_allclose(again.steady, dense.steady, rtol=0.12)
    np.testing.assert_allclose(totals_of(again), totals_of(dense))
    np.testing.assert_array_equal(again.local, dense.local)
    station, item, rate = again.entries()
    found, is_listed = sparse.rates(station, item, known=200)
    np.testing.assert_allclose(found, rate)
    assert is_listed.all()


def test_a_cell_keeps_the_entries_that_differ_most():
    dense = outlook_with_tastes(0)
    plain = SparseOutlook.from_dense(dense)
    plain = SparseOutlook.of(plain, plain.cells._replace(own=LocalDemand.none()))
    dense.requests[4, [10, 20, 30]] = 100, 300, 200
    own = plain.with_rows([(plain.cells.stations, dense)], most=2).cells.own
    assert np.bincount(own.station).max() == 2
    assert own.item[own.station == 4].tolist() == [40, 60]
