"""Many cells that stand alone, against the dense replay and a plain recount."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from replays import Bench, recount
from traces import START, assert_same, draw_requests, trace_from

from cellcache.datasets import regions
from cellcache.errors import InputError
from cellcache.evaluation import simulation
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay import tuning
from cellcache.evaluation.replay.network import build_sparse_network
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.strategies.proactive import Proactive
from cellcache.models.counting import counts
from cellcache.models.forecasting import load_forecaster
from cellcache.models.storage.store import ForecastStore

CELLS = 100
ALONE = {"cell_cache": 30_000, "macro_cache": 0, "cooperate": False}
DATES = {"validation_from": "2023-11-19", "test_from": "2023-11-21"}
CHANGED_FROM = 2500


def web_log():
    return draw_requests(3000, users=300, items=200, days=10, web=True)


def bench_of(log, folder, forecaster="learned"):
    return Bench(trace_from(log, cells=CELLS, every="4h", split=DATES), folder, forecaster)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return bench_of(web_log(), tmp_path_factory.mktemp("log"))


@pytest.fixture(scope="module")
def by_counts(tmp_path_factory):
    return bench_of(web_log(), tmp_path_factory.mktemp("counts"), "global-counts")


def force(monkeypatch, **choices):
    """In place of tuning, which on so short a log would leave most of the planner unused."""
    spans = {"memory": 2000.0, "burst_memory": 50.0, "stay": 500.0, "burst": 0.1, "locality": 0.5}
    monkeypatch.setattr(Proactive, "tune", lambda *given: spans | choices)


@pytest.mark.parametrize(
    "name", ["lru", "s3fifo", "gdsf-lcd", "sieve-pooled", "popular", "infinite"]
)
def test_the_sparse_replay_gives_what_the_dense_one_does(name, by_counts, monkeypatch):
    network = ALONE | {"cell_cache": [30_000, 0, 50_000, 30_000] * (CELLS // 4)}
    sparse = by_counts.run(name, network=network)
    monkeypatch.setattr(simulation, "has_many_cells", lambda trace: False)
    dense = by_counts.run(name, network=network)
    assert sparse.record.metrics == pytest.approx(dense.record.metrics)
    assert sparse.record.metrics["hit_ratio"] > 0.05
    for table in ("slots", "cells", "tiers"):
        pd.testing.assert_frame_equal(sparse.tables[table], dense.tables[table])
    if dense.changes:
        pd.testing.assert_frame_equal(by_counts.plan(sparse), by_counts.plan(dense))


@pytest.mark.parametrize(
    "choices", [{"policy": None, "reuse": 0.6, "caution": 0.0}, {"policy": "gdsf"}], ids=str
)
def test_the_plan_accounts_for_the_figures(choices, bench, monkeypatch):
    force(monkeypatch, **choices)
    outcome = bench.run("proactive", network=ALONE, fill={"price": 0.1})
    capacity = bench.setup(network=ALONE)[1]
    for figure, value in recount(bench.trace, bench.plan(outcome), capacity, False).items():
        assert outcome.record.metrics[figure] == pytest.approx(value), figure


@pytest.mark.parametrize("price", [0, 1])
def test_it_hits_about_as_often_as_when_every_cell_is_planned_in_every_slot(
    price, bench, monkeypatch
):
    def run(name):
        return bench.run(name, network=ALONE, fill={"price": price}).record

    monkeypatch.setattr(tuning, "_MOST_REQUESTS_IN_LONE_CELLS", 1)  # It tunes on some cells only.
    ours = run("proactive")
    hit_ratio = ours.metrics["hit_ratio"]
    assert run("oracle").metrics["hit_ratio"] > hit_ratio > 1.5 * run("lru").metrics["hit_ratio"]
    monkeypatch.setattr(simulation, "has_many_cells", lambda trace: False)
    monkeypatch.setattr(Proactive, "tune", lambda *given: ours.choices)
    assert hit_ratio > 0.93 * run("proactive").metrics["hit_ratio"]


def test_later_requests_change_no_earlier_decision(bench, tmp_path, monkeypatch):
    force(monkeypatch, policy=None, reuse=0.6, caution=0.0)
    log = {name: list(column)[:-90] for name, column in web_log().items()}
    for row in range(CHANGED_FROM, len(log["time"])):
        log["item"][row], log["size"][row] = log["item"][row % 9], log["size"][row % 9]
        log["user"][row] = f"10.9.9.{row % 4}"
    benches = bench, bench_of(log, tmp_path)
    plans = [each.plan(each.run("proactive", network=ALONE, fill={"price": 0})) for each in benches]
    assert not plans[0].equals(plans[1])
    pd.testing.assert_frame_equal(*(plan.query(f"before <= {CHANGED_FROM}") for plan in plans))


def test_requests_one_by_one_give_the_decisions_of_whole_slots(bench, monkeypatch):
    force(monkeypatch, policy=None, reuse=0.6, caution=0.0)
    outcome = bench.run("proactive", network=ALONE)
    trace = bench.trace
    settings, capacity = bench.setup(network=ALONE)
    forecast = ForecastStore.open(bench.folder / "forecast", trace, int(capacity.max()))
    rows = trace.plan_rows.tolist()
    past = trace.head(rows[0])
    network = build_sparse_network(trace, settings, capacity)
    strategy = resolve_strategy("proactive")
    scenario = Scenario(past, settings, network, per_request=forecast.per_request())
    strategy.start(scenario, outcome.record.choices, past)
    for row in range(rows[0], len(trace)):
        if row in rows:
            strategy.plan(forecast.renewals(rows.index(row)))
        strategy.observe(trace.head(row + 1))
    assert_same(strategy.take_changes(), outcome.changes)


def test_a_slot_renews_the_cells_that_asked_and_a_few_more(by_counts):
    trace = by_counts.trace
    forecast = ForecastStore.open(by_counts.folder / "forecast", trace)
    renewed = [set(forecast.renewals(k).cells.stations.tolist()) for k in range(len(forecast))]
    assert renewed[0] == set(range(CELLS + 1))
    for k in range(1, len(forecast)):
        asked = trace.station[trace.plan_rows[k - 1] : trace.plan_rows[k]].tolist()
        assert set(asked) < renewed[k]
        assert len(renewed[k]) <= len(set(asked)) + max(len(asked) // 2, 8)


def test_dense_forecasts_are_the_same_in_any_order(bench):
    forward, backward = (ForecastStore.open(bench.folder / "forecast", bench.trace) for _ in "ab")
    outlooks = [forward.outlook(k) for k in range(len(forward))]
    for k in (len(forward) - 1, 3, 3, 0, 7):
        assert_same(backward.outlook(k), outlooks[k])
    assert outlooks[0].requests.shape[0] == CELLS + 1


@pytest.mark.parametrize("forecaster", ["decayed", "learned"])
def test_the_sparse_forecast_agrees_with_the_dense_one(forecaster, bench, tmp_path, monkeypatch):
    if forecaster != "learned":
        bench = bench_of(web_log(), tmp_path, forecaster)
    monkeypatch.setattr(counts, "_EVEN_SHARE", 0.0)  # Few cells get none of the others' rate.
    model = bench.folder / "forecast" / "model"
    sparse = load_forecaster(model, bench.trace).predict_sparse().dense()
    monkeypatch.setattr(regions, "MANY_CELLS", CELLS)
    dense = load_forecaster(model, bench.trace).predict()
    np.testing.assert_array_equal(sparse.items, dense.items)
    np.testing.assert_allclose(sparse.coming_requests, dense.coming_requests, rtol=0.03)
    assert np.abs(sparse.requests - dense.requests).sum() < 0.2 * dense.requests.sum()


def test_memory_does_not_go_by_cells_times_items(by_counts, tmp_path, monkeypatch):
    force(monkeypatch)
    names = ("proactive:global-counts", "popular", "lru", "oracle")
    for name in names:  # Compiling takes memory too.
        by_counts.run(name, network=ALONE)
    cells, items, requests = 4000, 20_000, 24_000
    random = np.random.default_rng(0)
    item = np.where(np.arange(requests) < items, np.arange(requests), random.zipf(1.5, requests))
    log = {
        "time": START + 60 * np.arange(requests),
        "user": map(str, random.integers(3 * cells, size=requests)),
        "item": map(str, item % items),
    }
    trace = trace_from(log, cells=cells)
    tracemalloc.start()
    bench = Bench(trace, tmp_path, "global-counts")
    for name in names:
        bench.run(name, network=ALONE | {"cell_cache": 5000})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cells * items, "that is one byte for each"


@pytest.mark.parametrize(
    ("network", "names", "remedy"),
    [
        ({}, ["lru"], "network.macros=2, or let them stand alone"),
        (ALONE | {"macro_cache": 1}, ["lru"], "network.macros=2, or let them stand alone"),
        (
            ALONE,
            ["lru", "hierarchical", "popular:decayed"],
            ": hierarchical, popular:decayed. Split",
        ),
    ],
)
def test_too_many_cells_are_refused_with_the_remedy(network, names, remedy, by_counts, monkeypatch):
    def check(names, network):
        strategies = [resolve_strategy(name) for name in names]
        given = by_counts.setup(network=network)
        simulation.refuse_crowded_macros(strategies, by_counts.trace, *given)

    check(names, network)
    monkeypatch.setattr(simulation, "_MOST_DENSE_CELLS", CELLS - 1)
    check(["proactive", "popular", "lru", "lru-pooled"], ALONE)
    with pytest.raises(InputError, match=remedy):
        check(names, network)


@pytest.mark.parametrize("forecaster", ["decayed", "learned"])
def test_a_cell_that_has_had_no_request_is_ready_for_its_first(forecaster, bench, tmp_path):
    if forecaster != "learned":
        bench = bench_of(web_log(), tmp_path, forecaster)
    silent = np.setdiff1d(np.arange(1, CELLS + 1), bench.trace.station)
    assert len(silent)
    demand = ForecastStore.open(bench.folder / "forecast", bench.trace).outlook(5)
    assert (demand.coming_requests[silent] > 0.05 * demand.coming_requests.mean()).all()
    assert demand.coming_requests[0] == 0, "the macro station has no users"
