"""The planner for many cells that stand alone, against sorting each cell's forecast."""

import numpy as np
import pytest

from cellcache.demand import LocalDemand, Outlook
from cellcache.placement.contents import Contents
from cellcache.placement.network import SparseNetwork
from cellcache.placement.planner.lone.planner import LoneCellPlanner
from cellcache.placement.planner.lone.state import SPARE_LINES
from cellcache.placement.planner.planner import Pricing
from cellcache.placement.planner.popularity import Tuning
from cellcache.sparse_demand import CellDemand, SparseOutlook

NO_PAST = np.zeros((2, 0), int)
ITEMS = 40


def planner_of(capacity, size=None, caution=None, **pricing):
    delays = np.outer([2e-9, 1e-9, 2e-9], np.ones(len(capacity)))
    size = np.ones(ITEMS, int) if size is None else size
    network = SparseNetwork(np.array(capacity), size, False, np.zeros((0, 0)), delays, 1.0)
    tuning = Tuning(memory=100, burst_memory=10, stay=1e-9, caution=caution)
    return LoneCellPlanner(network, Pricing(**pricing), tuning, NO_PAST)


def forecast(random, stations):
    """A sparse outlook that renews these stations, and each one's rate for every item."""
    shares = random.dirichlet(np.ones(ITEMS))[None]
    spread = random.uniform(1, 3, len(stations))
    rates = spread[:, None] * shares
    row, item = np.nonzero(random.random(rates.shape) < 0.2)
    rates[row, item] = random.exponential(0.1, len(row))
    own = LocalDemand(stations[row], item, rates[row, item], rates[row, item])
    nothing = {"unlisted": np.zeros(1), "steady_unlisted": np.zeros(1)}
    network = Outlook(np.arange(ITEMS), shares, 60, steady=shares, memory=9, half_life=1, **nothing)
    both = np.array([spread, spread])
    return SparseOutlook.of(network, CellDemand(stations, both, both, own)), rates


def held_by(planner, station):
    return set(planner.contents().items_at(station).tolist())


@pytest.mark.parametrize("seed", range(5))
def test_renewed_cells_get_their_best_items_and_the_others_stay_as_they_are(seed):
    random = np.random.default_rng(seed)
    capacity = [0, *random.integers(8, size=20)]
    planner = planner_of(capacity, price=0, cache_price=0)
    wanted = [set() for _ in capacity]
    replayed = set()
    for _ in range(6):
        stations = np.flatnonzero(random.random(len(capacity)) < 0.5)
        outlook, rates = forecast(random, stations)
        planner.plan(outlook)
        for station, own in zip(stations, rates, strict=True):
            wanted[station] = set(np.argsort(-own)[: capacity[station]].tolist())
        assert [held_by(planner, station) for station in range(len(capacity))] == wanted
        for _, station, item, step in planner.take_journal().tolist():
            assert ((station, item) in replayed) == (step < 0)
            replayed ^= {(station, item)}
        assert replayed == {(at, item) for at, items in enumerate(wanted) for item in items}


def test_a_journal_that_fills_up_loses_no_change():
    cells = SPARE_LINES // 10
    planner = planner_of([0] + [30] * cells)
    planner.plan(forecast(np.random.default_rng(0), np.arange(cells + 1))[0])
    assert len(planner.take_journal()) == len(planner.contents().item) == 30 * cells


@pytest.mark.parametrize(("price", "fills"), [(0, True), (10, False)])
def test_only_the_first_load_is_free(price, fills):
    random = np.random.default_rng(0)
    planner = planner_of([0, 5], price=price)
    planner.plan(forecast(random, np.array([1]))[0])
    assert len(planner.take_journal()) == 5
    planner.plan(forecast(random, np.array([1]))[0])
    assert bool(len(planner.take_journal())) == fills


def test_a_plan_keeps_to_its_budget_of_origin_bytes():
    planner = planner_of([0] + [10] * 5, price=0, budget=7)
    planner.plan(forecast(np.random.default_rng(0), np.arange(6))[0])
    assert len(set(planner.contents().item.tolist())) == 7
    assert len(planner.contents().item) > 7


@pytest.mark.parametrize("seed", range(5))
def test_items_of_any_size_never_overfill_a_cache(seed):
    random = np.random.default_rng(seed)
    size = random.integers(0, 30, ITEMS)
    capacity = np.array([0, *random.integers(60, size=9)])
    planner = planner_of(capacity, size, caution=0.0, price=0)
    planner.resume(Contents.of_whole_items([np.arange(ITEMS)] * len(capacity)))
    for _ in range(10):
        held = planner.contents()
        assert (np.bincount(held.station, size[held.item], len(capacity)) <= capacity).all()
        planner.plan(forecast(random, np.arange(len(capacity)))[0])
        planner.follow(random.integers(len(capacity), size=50), random.integers(ITEMS, size=50))
    assert len(planner.take_journal()) > 100
