"""What a copy saves among many cooperating cells, against the cost of every cell's route."""

import numpy as np
import pytest
from numba import njit
from traces import make_trace

from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.settings import SimulationSettings
from cellcache.placement.planner import costs


@njit
def savings(prices, expected, holders, size):
    """Of each cache alone, of all at once, and their bound. Only compiled code can call these."""
    alone, together = np.zeros((2, len(expected)))
    costs.savings(prices, expected, holders, size, together)
    for cache in range(len(expected)):
        alone[cache] = costs.saving(prices, expected, holders, size, cache)
    return alone, together, costs.most_saving(prices, expected, holders, size)


@pytest.mark.parametrize("objective", ["delay", "bytes"])
def test_sums_over_the_cells_give_the_savings_of_all_pairs(objective):
    trace, size = make_trace(cells=11), 10**10
    network = build_network(trace, SimulationSettings(), np.full(12, size))
    prices = costs.new_costs(network, costs.new_prices(network, objective))
    routes = network.routes(False)
    assert len(prices.hop)

    def total(expected, holders):
        source = np.array([next((x for x in route if x in holders), -1) for route in routes])
        return expected @ costs.cost_of(prices, size, np.arange(12), source)

    for seed in range(20):
        random = np.random.default_rng(seed)
        expected, holders = random.random(12), random.permutation(12)[: seed % 4]
        alone, together, most = savings(prices, expected, holders, size)
        for cache in range(12):
            truth = total(expected, {*holders} - {cache}) - total(expected, {*holders, cache})
            assert alone[cache] == pytest.approx(truth)
            if cache not in holders:
                assert together[cache] == pytest.approx(truth)
                assert most >= truth * (1 - 1e-9)
