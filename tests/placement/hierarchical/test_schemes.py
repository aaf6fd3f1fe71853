from dataclasses import replace

import numpy as np
import pytest

from cellcache.demand import Demand
from cellcache.placement.contents import Contents
from cellcache.placement.fill import fill_by_score
from cellcache.placement.network import Network
from cellcache.placement.schemes.hierarchical import COLLABORATIVE, FEMTOCACHING
from cellcache.placement.schemes.preference import POPULAR, PREFERENCE

every_scheme = pytest.mark.parametrize("scheme", [POPULAR, PREFERENCE, COLLABORATIVE, FEMTOCACHING])


def network(capacity, size, cooperate=True, link_rate=np.inf, origin_delay=20.0):
    stations = len(capacity)
    byte_delay = np.full((stations + 1, stations), 0.02)
    np.fill_diagonal(byte_delay, 0.01)
    links = np.full((stations, stations), link_rate)
    return Network(np.array(capacity), np.array(size), cooperate, links, byte_delay, origin_delay)


def demand(requests, recent=None, seconds=1.0):
    requests = np.array(requests, float)
    return Demand(np.arange(requests.shape[1]), requests, seconds, recent)


def holding(*items):
    return Contents.of_whole_items([np.array(each, int) for each in items])


def planned(scheme, demand, network, held=None):
    contents = scheme.plan(demand, held or Contents.empty(), network)
    return [sorted(contents.items_at(station).tolist()) for station in range(network.stations)]


@pytest.mark.parametrize("seed", range(20))
def test_the_fill_is_a_plain_walk_down_the_ranking(seed):
    random = np.random.default_rng(seed)
    score, size = random.integers(0, 200, 900) * 1.0, random.integers(0, 60, 900) * 1.0
    held, room = random.random(900) < 0.02, float(random.integers(1, 30_000))
    taken = fill_by_score(score, size, room, held).tolist()
    expected = []
    for item in sorted(range(900), key=lambda item: (-score[item], not held[item])):
        if size[item] <= room and (score[item] or held[item]):
            expected.append(item)
            room -= size[item]
    assert taken == expected


def test_popular_ranks_the_whole_networks_requests_per_byte():
    requests = demand([[0, 0, 0, 0], [5, 3, 0, 1], [0, 0, 4, 0]])
    assert planned(POPULAR, requests, network([4, 2, 1], [2, 1, 1, 1])) == [[0, 1, 2], [1, 2], [2]]


def test_the_update_of_wus_figure_2():
    a, b, c, d, e, f, _, _, i = range(9)
    size = [3, 3, 3, 3, 3, 2, 3, 2, 1]
    score = [9, 8, 5, 4, 7, 6, 3, 2, 1]
    recent = np.array([[1] * 5, range(e, 9)])
    requests, held = demand([[0] * 9, score], recent), holding([], [a, b, c, d])
    assert planned(PREFERENCE, requests, network([0, 12], size), held) == [[], [a, b, e, f, i]]


def test_an_update_takes_only_what_the_cell_asked_for_and_a_placement_takes_anything():
    requests = demand([[0] * 5, [9, 5, 2, 1, 0], [9, 5, 2, 1, 0]], np.array([[1, 2], [2, 1]]))
    caches = network([1, 1, 1], [1] * 5)
    assert planned(PREFERENCE, requests, caches) == [[1], [0], [0]]
    assert planned(PREFERENCE, requests, caches, holding([4], [3], [3])) == [[4], [2], [1]]
    assert planned(PREFERENCE, requests, caches, holding([4], [0], [0])) == [[1], [0], [0]]


def test_wus_macro_cache_repeats_a_cell_only_for_users_who_cannot_reach_it():
    requests = demand([[0, 0, 0], [9, 0, 1], [8, 9, 1]])
    assert planned(PREFERENCE, requests, network([1, 1, 1], [1] * 3))[0] == [2]
    assert planned(PREFERENCE, requests, network([1, 1, 1], [1] * 3, cooperate=False))[0] == [0]


@pytest.mark.parametrize(("seconds", "macro"), [(8, [2]), (7, [0])])
def test_lis_macro_cache_takes_over_what_a_link_cannot_carry_in_a_slot(seconds, macro):
    requests = demand([[0, 0, 0], [9, 0, 1], [8, 9, 1]], seconds=seconds)
    caches = network([1, 1, 1], [1] * 3, link_rate=1.0)
    assert planned(COLLABORATIVE, requests, caches) == [macro, [0], [1]]


def test_lis_macro_users_cannot_use_the_cells():
    requests = demand([[3, 0], [9, 2]])
    assert planned(COLLABORATIVE, requests, network([1, 1], [1, 1])) == [[0], [0]]


def test_femtocaching_spreads_only_where_a_neighbour_beats_the_origin():
    requests, caches = demand([[9, 9], [5, 3], [4, 3]]), network([2, 1, 1], [1, 1])
    assert planned(FEMTOCACHING, requests, caches) == [[], [0], [1]]
    for change in {"cooperate": False}, {"origin_delay": 0.0}, {"link_rate": np.ones((3, 3))}:
        assert planned(FEMTOCACHING, requests, replace(caches, **change)) == [[], [0], [0]]


@every_scheme
def test_ties_and_silence_change_nothing(scheme):
    caches, held = network([0, 2], [1] * 6), holding([], [3, 5])
    assert planned(scheme, demand([[0] * 6, [1] * 6]), caches, held) == [[], [3, 5]]
    assert planned(scheme, demand([[], []], seconds=0), caches, held) == [[], [3, 5]]
    assert planned(scheme, demand([[], []]), caches) == [[], []]


@every_scheme
def test_odd_sizes(scheme):
    requests = demand([[0, 0, 0], [1, 9, 1], [1, 9, 1]])
    assert planned(scheme, requests, network([0, 3, 0], [0, 4, 3])) == [[], [0, 2], []]


@every_scheme
@pytest.mark.parametrize("seed", range(10))
def test_plans_fit_and_ignore_the_order_of_candidates(scheme, seed):
    random = np.random.default_rng(seed)
    size, capacity = random.integers(0, 9, 60), random.integers(0, 40, 4)
    caches = network(capacity, size, seed % 3 > 0, random.choice([0, 5, np.inf]))
    held = holding(*(random.choice(60, 12, replace=False) for _ in capacity))
    items, requests = random.choice(60, 40, replace=False), random.poisson(1, (4, 40)) * 1.0
    plan = planned(scheme, Demand(items, requests, 2), caches, held)
    assert all(size[stored].sum() <= room for stored, room in zip(plan, capacity, strict=True))
    assert plan == planned(scheme, Demand(items[::-1], requests[:, ::-1], 2), caches, held)
