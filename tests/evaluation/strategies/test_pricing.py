"""Solvers that price their fills plan again whenever that pays, and only then."""

import numpy as np
import pytest
from traces import make_trace

from cellcache.demand import Outlook
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.settings import SimulationSettings

ITEMS = 12


def outlook(rates):
    """Each of three cells expects these `rates`, and a fill has ten slots to pay for itself."""
    requests = np.outer([0, 1, 1, 1], rates)
    return Outlook(
        items=np.arange(ITEMS),
        requests=requests,
        steady=requests,
        seconds=86400.0,
        unlisted=np.zeros(4),
        steady_unlisted=np.zeros(4),
        memory=100_000.0,
        half_life=20.0,
    )


@pytest.mark.parametrize("name", ["hierarchical", "comp", "mds-multicast"])
def test_an_item_is_loaded_in_the_slot_in_which_it_becomes_worth_its_fill(name):
    trace = make_trace(600)
    settings = SimulationSettings()
    capacity = np.full(4, trace.catalog.size[0])
    scenario = Scenario(trace, settings, build_network(trace, settings, capacity))
    strategy = resolve_strategy(name)
    rows = iter(trace.plan_rows.tolist()[1:])
    strategy.start(scenario, {}, trace.head(trace.plan_rows[0]))

    def held_for(rates):
        strategy.plan(outlook(rates))
        strategy.observe(trace.head(next(rows)))
        return set(strategy.contents().item.tolist())

    rates = np.append(np.full(ITEMS - 1, 0.2), 0)
    first = held_for(rates)
    assert first
    rates[-1] = 0.201
    assert held_for(rates) == first
    rates[-1] = 10
    assert ITEMS - 1 in held_for(rates)
