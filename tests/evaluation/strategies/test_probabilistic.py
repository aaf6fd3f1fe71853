from dataclasses import replace

import numpy as np
import pytest
from probabilistic_peers import printed_offloading, zipf
from traces import assert_same, make_trace

from cellcache.datasets.trace import Phase
from cellcache.demand import Demand
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import build_network, resolve_capacity
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.settings import SimulationSettings
from cellcache.placement.contents import Contents
from cellcache.placement.problems.probabilistic import solve

STRATEGY = resolve_strategy("probabilistic")


def setup_of(trace, cell_cache="10%", **given):
    settings = SimulationSettings(network={"cell_cache": cell_cache, "macro_cache": "5%"}, **given)
    return Scenario(
        trace, settings, build_network(trace, settings, resolve_capacity(trace, settings))
    )


def zipf_demand(trace, items=60):
    return Demand(np.arange(items), np.tile(zipf(items, 0.6), (len(trace.stations), 1)), 60)


def planned(setup, demand):
    return STRATEGY.plan_next(setup, demand, Contents.empty(), {})


def test_offloading_is_the_closed_form_by_forecast_and_by_real_requests():
    trace = make_trace()
    setup = setup_of(trace, 10_000, probabilistic={"policy": "lower-bound", "user_density": 50})
    record = STRATEGY.replay(setup, lambda _: zipf_demand(trace)).record
    problem = {"popularity": zipf(60, 0.6), "cache_size_files": 10, "user_density": 50}
    answer = solve(problem | {"policy": "lower-bound"}, time_limit=0)
    asked = trace.item[trace.phase == Phase.TEST]
    real = printed_offloading(problem | {"popularity": np.bincount(asked)[:60] / len(asked)})
    assert record.metrics["offloading_probability"] == pytest.approx(
        real(np.array(answer["placement"]))
    )
    assert record.metrics["predicted_offloading_probability"] == pytest.approx(answer["objective"])
    assert "1 : 25 : 50" in record.choices["network"]


def test_an_unchanged_forecast_changes_no_cache_and_deploys_the_same():
    trace = make_trace(web=True)
    setup, demand = setup_of(trace), zipf_demand(trace)
    outcome = STRATEGY.replay(setup, lambda _: demand)
    assert set(outcome.changes.before) == {trace.plan_rows[0]}
    assert np.array_equal(planned(setup, demand).item, outcome.next.item)


def test_plans_depend_on_the_forecast_and_not_on_the_requests_that_they_are_scored_by():
    trace = make_trace()
    rates = np.random.default_rng(0).random((len(trace.plan_rows), 4, 60))
    first, second = (
        STRATEGY.replay(setup_of(log), lambda k: Demand(np.arange(60), rates[k], 60))
        for log in (trace, replace(trace, item=trace.item[::-1].copy()))
    )
    assert_same(first.changes, second.changes)
    assert first.record.metrics != second.record.metrics


def test_cells_differ_by_seed_and_are_exactly_full():
    trace = make_trace()
    first, other = (
        planned(setup_of(trace, [10_000, 10_000, 0], seed=s), zipf_demand(trace)) for s in (0, 1)
    )
    assert [len(first.items_at(cell)) for cell in (1, 2, 3)] == [10, 10, 0]
    assert set(other.items_at(1)) != set(first.items_at(1)) != set(first.items_at(2))


@pytest.mark.parametrize("policy", ["optimal", "high-density", "popular", "uniform"])
def test_unequal_sizes_keep_to_unequal_capacities(policy):
    trace = make_trace(web=True)
    setup = setup_of(trace, [3000, 20_000, 90_000], probabilistic={"policy": policy})
    plan = planned(setup, zipf_demand(trace))
    used = np.bincount(plan.station, setup.network.size[plan.item])
    assert (0.8 * setup.network.capacity < used).all()
    assert (used <= setup.network.capacity).all()


@pytest.mark.parametrize("items", [0, 5])
def test_no_demand_stores_nothing(items):
    trace = make_trace()
    demand = replace(zipf_demand(trace), items=np.arange(items), requests=np.zeros((4, items)))
    outcome = STRATEGY.replay(setup_of(trace), lambda _: demand)
    assert len(outcome.changes.item) == 0
    assert outcome.record.metrics["offloading_probability"] == 0
