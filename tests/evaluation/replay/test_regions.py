"""Several macro stations, held against each one's part of the log on its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from replays import Bench, counted, recount
from traces import assert_same, draw_requests, trace_from

from cellcache.datasets.regions import refuse_idle_macros, regions_of
from cellcache.errors import InputError
from cellcache.evaluation import simulation
from cellcache.evaluation.metrics.ratios import ratios
from cellcache.evaluation.registry import resolve_strategy
from cellcache.models.storage.store import ForecastStore
from cellcache.pipeline.workers import workers_for

CACHES = {"cell_cache": [30_000, 50_000, 20_000, 40_000], "macro_cache": 60_000}
DATES = {"validation_from": "2023-11-19", "test_from": "2023-11-21"}
GROUPS = [["macro", "cell1", "cell2"], ["macro2", "cell3", "cell4"]]
LOG = draw_requests(1200, users=30, items=120, days=10, web=True)


def bench_of(log, folder):
    trace = trace_from(log, network={"cells": 4, "macros": 2}, split=DATES)
    trace.station[trace.user % 7 == 0] = trace.stations.index("macro2")
    return Bench(trace, folder)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return bench_of(LOG, tmp_path_factory.mktemp("log"))


def part_of(trace, group):
    """The rows of one macro cell, and a trace of them alone."""
    place = np.array([group.index(name) if name in group else -1 for name in trace.stations])
    rows = np.flatnonzero(place[trace.station] >= 0)
    columns = {n: getattr(trace, n)[rows] for n in ("time", "user", "item", "slot", "phase")}
    station = place[trace.station[rows]]
    return rows, replace(trace, **columns, station=station, stations=tuple(group), parents=())


@pytest.mark.parametrize("name", ["proactive", "collaborative", "preference", "s3fifo"])
def test_each_macro_cell_can_be_recounted_from_the_plan(name, bench):
    outcome, capacity = bench.run(name, network=CACHES), bench.setup(network=CACHES)[1]
    plan, counts = bench.plan(outcome), []
    assert plan.before.is_monotonic_increasing
    for group in GROUPS:
        rows, part = part_of(bench.trace, group)
        own = plan[plan.cache.isin(group)]
        own_capacity = capacity[[bench.trace.stations.index(name) for name in group]]
        counts.append(recount(part, own.assign(before=rows.searchsorted(own.before)), own_capacity))
    counts, figures = pd.DataFrame(counts), outcome.record.metrics
    for total in ("requests", "origin_bytes", "origin_fill_bytes"):
        assert figures[total] == counts[total].sum()
    for ratio in ("hit_ratio", "edge_hit_ratio"):
        assert figures[ratio] == pytest.approx(np.average(counts[ratio], weights=counts.requests))


@pytest.mark.parametrize("name", ["mds-cluster", "cross-tier", "probabilistic", "oracle"])
def test_tables_add_up_to_the_figures(name, bench):
    outcome = bench.run(name, network=CACHES)
    slots, cells, figures = outcome.tables["slots"], outcome.tables["cells"], outcome.record.metrics
    assert sorted(cells.cell) == sorted(bench.trace.stations)
    assert list(slots.time) == list(bench.trace.time[bench.trace.plan_rows[:-1]])
    for table in (slots[slots.phase == "test"], cells):
        for figure, value in ratios(table.sum(numeric_only=True)).items():
            assert figures[figure] == pytest.approx(value)
    assert 0 < figures["delay_p50_s"] <= figures["delay_p99_s"]


def test_a_macro_cell_gets_its_own_rows_of_the_forecast(bench):
    whole = ForecastStore.open(bench.folder / "forecast", bench.trace)
    for region in regions_of(bench.trace):
        slots = region.slots_in_whole(trace := region.trace())
        own = whole.part(trace, slots, region.stations, region.share, 0)
        for index, slot in enumerate(slots):
            assert bench.trace.plan_rows[slot] <= region.in_whole(trace.plan_rows)[index]
            expected = whole.outlook(slot).of_stations(region.stations, region.share)
            assert_same(own.outlook(index), expected)


def test_later_requests_change_no_earlier_decision(bench, tmp_path):
    log = {name: list(column) for name, column in LOG.items()}
    log["user"][1000:] = ["10.9.9.9"] * 200
    log["item"][1000:], log["size"][1000:] = ["http://new.example/a.png"] * 200, [50] * 200
    first, second = (
        each.plan(each.run("proactive", network=CACHES)).query("before < 1000")
        for each in (bench, bench_of(log, tmp_path))
    )
    assert len(first)
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("name", ["proactive", "lru"])
def test_a_deployment_goes_on_as_the_replay_would(name, bench):
    trace, setup = bench.trace, bench.setup(network=CACHES)
    outcome, demand = bench.run(name, network=CACHES), None
    if resolve_strategy(name).forecaster:
        demand = ForecastStore.open(bench.folder / "forecast", trace).outlook(
            len(trace.plan_rows) - 1
        )
    again = simulation.plan_next(
        counted(name), trace, demand, outcome.held, *setup, outcome.record.choices
    )
    assert_same(again, outcome.next)
    # The last request alone, so that one macro cell has nothing to score.
    score = simulation.score_standing(counted(name), trace, len(trace) - 1, outcome.held, *setup)
    assert score["requests"] == 1


def test_worker_processes_give_the_same(bench, monkeypatch):
    here = bench.run("popular", network=CACHES)
    monkeypatch.setattr("cellcache.parallel._REQUESTS_WORTH_PROCESSES", 0)
    with workers_for(None, 2):
        there = bench.run("popular", network=CACHES)
    assert there.record == here.record
    assert_same(there.changes, here.changes)


def test_a_macro_cell_without_requests_is_named(bench):
    idle = replace(bench.trace, station=np.ones_like(bench.trace.station))
    with pytest.raises(InputError, match="'macro2' have no requests in the train phase"):
        refuse_idle_macros(idle)
