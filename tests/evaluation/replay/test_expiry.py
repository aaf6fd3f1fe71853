"""Replays in which items expire, against plain-Python counts and small cases worked by hand."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from expiring_logs import CAPACITY, nginx_lines, recount, small_site, trace_of_lines
from replays import Bench, counted
from traces import START, assert_same

from cellcache.datasets.expiry.spelling import UNSTORABLE
from cellcache.datasets.ingest import ingest
from cellcache.evaluation.metrics.freshness import latest_changes, with_origin_use
from cellcache.evaluation.metrics.sums import Fills, Served
from cellcache.evaluation.registry import resolve_strategy, strategy_names
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate
from cellcache.models.storage.store import ForecastStore
from cellcache.pipeline.params import load_params

ITEMS, REQUESTS = small_site()
LINES, _ = nginx_lines(ITEMS, REQUESTS)
ONE_CACHE = {"network": {"cell_cache": CAPACITY, "macro_cache": 0}}
NAMES = [x for x in strategy_names() if x != "belady" and not x.endswith(("-lcd", "-pooled"))]


def bench_of(lines, folder, **more):
    return Bench(trace_of_lines(folder, lines, **more), folder)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return bench_of(LINES, tmp_path_factory.mktemp("one"))


@pytest.fixture(scope="module")
def three_cells(tmp_path_factory):
    return bench_of(LINES[:3000], tmp_path_factory.mktemp("three"), network={"cells": 3})


@pytest.fixture(scope="module")
def many_cells(tmp_path_factory):
    return bench_of(LINES, tmp_path_factory.mktemp("many"), network={"cells": 70})


def by_hand(tmp_path, rows, capacity=(0, 10**6), name="lru", expiry=None, **stock):
    """Rows of seconds, cell, status, bytes and range, for an item of 1,000 bytes in the test."""
    lines = [f"{START + 86400 * day},u,/x,200,10,,c{day}\n" for day in range(2)]
    lines += [
        f"{START + 2 * 86400 + time},u,/a,{status},{size},{part and f'bytes {part}/1000'},c{cell}\n"
        for time, cell, status, size, part in rows
    ]
    (tmp_path / "log.csv").write_text("time,user,url,status,bytes,range,cell\n" + "".join(lines))
    given = {
        "split": {"validation_from": "2023-11-16", "test_from": "2023-11-17"},
        "update.every": "1d",
        "expiry": expiry or {"enabled": True},
    }
    trace = ingest(load_params(None, given, tmp_path / "log.csv"))[0]
    settings = SimulationSettings(stock=stock, network={"cooperate": False})
    room = np.array([capacity[0], capacity[1], capacity[1]])
    metrics = simulate(name, trace, None, settings, room).record.metrics
    hits = round(metrics["hit_ratio"] * metrics["requests"])
    return hits, metrics["origin_bytes"], metrics["origin_requests"]


@pytest.mark.parametrize("headers", [True, False])
def test_lru_takes_what_the_cache_that_wrote_the_log_took(headers, tmp_path):
    """Without videos, one of which is a twentieth of so short a log's bytes."""
    lines, origin_bytes = nginx_lines(*small_site(videos=0), headers=headers)
    trace, capacity = trace_of_lines(tmp_path, lines), np.array([0, CAPACITY])
    metrics = simulate("lru", trace, None, SimulationSettings(), capacity).record.metrics
    assert metrics["origin_bytes"] == pytest.approx(origin_bytes, rel=0.04)
    logged = trace.result[trace.phase == 2]
    assert metrics["origin_requests"] == pytest.approx(np.count_nonzero(logged != 1), rel=0.04)


@pytest.mark.parametrize("software", ["nginx", "squid", "varnish"])
@pytest.mark.parametrize("name", ["lru", "s3fifo", "popular", "proactive"])
def test_a_recount_of_the_stored_plan_gives_the_same_figures(name, software, bench):
    outcome = bench.run(counted(name), **ONE_CACHE, stock={"software": software})
    expected = recount(bench.trace, bench.plan(outcome), software)
    assert {name: outcome.record.metrics[name] for name in expected} == pytest.approx(expected)
    assert expected["revalidations"] > 20 or software == "varnish"


@pytest.mark.parametrize("name", ["lru", "popular", "proactive"])
def test_many_cells_that_stand_alone_are_charged_and_planned_alike(name, many_cells):
    network = {"cell_cache": 400_000, "macro_cache": 0, "cooperate": False}
    outcome, trace = many_cells.run(counted(name), network=network), many_cells.trace
    assert outcome.record.metrics["hit_ratio"] > 0
    assert outcome.record.metrics["revalidations"] + outcome.record.metrics["refetches"] > 0
    assert (trace.catalog.expiry.lifetime[outcome.changes.item] != UNSTORABLE).all()
    if name == "lru":  # The recount does not know which of many copies a fill comes from.
        expected = recount(trace, many_cells.plan(outcome), "nginx")
        assert {name: outcome.record.metrics[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("name", NAMES)
def test_every_strategy_pays_for_expiry(name, three_cells):
    outcome = three_cells.run(counted(name), network={"cell_cache": "5%", "macro_cache": "5%"})
    trace, metrics, tables = three_cells.trace, outcome.record.metrics, outcome.tables
    is_refused = trace.catalog.expiry.lifetime == UNSTORABLE
    misses = tables["misses"].set_index("cause")["requests"]
    assert misses["not storable"] == is_refused[trace.item[trace.phase == 2]].sum() > 0
    assert misses["expired"] == metrics["refetches"] and metrics["revalidations"] > 0
    for table in (tables["slots"].query("phase == 'test'"), tables["cells"]):
        for column in ("origin_bytes", "origin_requests", "revalidations"):
            assert table[column].sum() == pytest.approx(metrics[column])
    assert tables["rates"]["origin_bytes"].sum() == pytest.approx(metrics["origin_bytes"])
    if outcome.changes is not None:
        assert not is_refused[outcome.changes.item].any()
        assert not is_refused[outcome.next.item].any()


@pytest.mark.parametrize("name", ["proactive", "steered", "popular"])
def test_plans_read_only_what_earlier_requests_showed(name, bench):
    """Other truths and later knowledge change no decision, nor do batches of one request."""
    trace, (settings, capacity) = bench.trace, bench.setup(**ONE_CACHE)
    choices = bench.run(counted(name), **ONE_CACHE).record.choices | {
        "policy": None,
        "steers": True,
    }
    rows, end = trace.plan_rows.tolist(), int(trace.plan_rows[3])

    def decisions(trace, step):
        strategy, network = (
            resolve_strategy(counted(name)),
            build_network(trace, settings, capacity),
        )
        forecast = ForecastStore.open(bench.folder / "forecast", trace, int(capacity.sum()))
        strategy.start(Scenario(trace, settings, network), choices, trace.head(rows[0]))
        for number in range(3):
            strategy.begin_slot(forecast.demand(number))
            for row in range(rows[number], rows[number + 1], step):
                strategy.observe(trace.head(min(row + step, rows[number + 1])))
        return strategy.standing().listed() if name == "steered" else strategy.take_changes()

    expiry = replace(trace.catalog.expiry, lifetime=trace.catalog.expiry.lifetime[::-1].copy())
    later = np.where(np.arange(len(trace)) < end, trace.known_lifetime, np.float32(5))
    other = replace(trace, catalog=replace(trace.catalog, expiry=expiry), known_lifetime=later)
    assert_same(decisions(trace, 10**6), decisions(other, 1))


def test_a_plan_gains_by_knowing_lifetimes(bench):
    small = {"network": {"cell_cache": CAPACITY // 4, "macro_cache": 0}, "objective": "bytes"}
    blind = copy(bench)
    blind.trace = replace(
        bench.trace, known_lifetime=np.full_like(bench.trace.known_lifetime, np.inf)
    )
    knowing, unknowing = (
        each.run("popular:decayed", **small).record.metrics["hit_ratio"] for each in (bench, blind)
    )
    assert knowing > unknowing


def test_changes_come_at_the_items_rate(bench):
    trace, rate = bench.trace, 1 / 7200
    expiry = replace(trace.catalog.expiry, change_rate=np.full(len(trace.catalog), rate))
    changed_at = latest_changes(replace(trace, catalog=replace(trace.catalog, expiry=expiry)))
    before = pd.Series(trace.time).groupby(trace.item).shift().to_numpy()
    chance = -np.expm1(-rate * (trace.time - before))
    error = np.sqrt(np.nansum(chance * (1 - chance)))
    assert abs((changed_at > before).sum() - np.nansum(chance)) < 4 * error
    assert (changed_at <= trace.time).all()


VIDEO = [(n, 0, 206, 100, f"{start}-{start + 99}") for n, start in enumerate((0, 100, 250, 0))]


@pytest.mark.parametrize(
    ("stock", "name", "expected"),
    [
        ({"software": "nginx"}, "lru", (3, 1000, 1)),
        ({"software": "varnish"}, "lru", (3, 1000, 1)),
        ({"software": "squid"}, "lru", (0, 400, 4)),
        ({"slice": 300}, "lru", (2, 600, 2)),
        ({"software": "nginx"}, "lru-min-uses-3", (1, 1200, 3)),
        ({"software": "nginx"}, "lru-pooled", (3, 1000, 1)),
    ],
)
def test_a_range_costs_what_the_server_fetches(stock, name, expected, tmp_path):
    assert by_hand(tmp_path, VIDEO, name=name, **stock) == expected


@pytest.mark.parametrize(
    ("stock", "changes_every", "expected"),
    [
        ({"software": "nginx"}, "never", (3, 1000, 2)),
        ({"software": "nginx"}, "0.001s", (2, 2000, 2)),
        ({"software": "nginx", "revalidate": False}, "never", (2, 2000, 2)),
        ({"software": "varnish"}, "never", (2, 2000, 2)),
        ({"software": "squid"}, "never", (2, 1000, 3)),
    ],
)
def test_a_stale_copy_costs_a_revalidation_or_the_item(stock, changes_every, expected, tmp_path):
    rows = [(0, 0, 304, 0, ""), *((time, 0, 200, 1000, "") for time in (10, 100, 110))]
    expiry = {"default": 60, "changes_every": changes_every}
    assert by_hand(tmp_path, rows, expiry=expiry, **stock) == expected


def test_a_cell_takes_over_the_age_of_the_macro_caches_copy_and_renews_from_it(tmp_path):
    rows = [(time, cell, 200, 1000, "") for time, cell in ((0, 0), (50, 1), (70, 1), (80, 0))]
    expiry = {"default": 60, "changes_every": "0.001s"}
    assert by_hand(tmp_path, rows, (10**6, 10**6), expiry=expiry) == (2, 2000, 2)


def test_asking_for_a_stale_copy_to_keep_it_is_charged(bench):
    trace, (settings, capacity) = bench.trace, bench.setup(**ONE_CACHE, stock={"revalidate": False})
    lifetime = trace.catalog.expiry.lifetime
    item = np.array([np.argmax(lifetime == 120), np.argmax(lifetime > 10**7)])
    before, station = np.full(2, len(trace) - 1), np.ones(2, int)
    served = Served(0, np.ones(len(trace), np.int32))
    checks = Fills(before, station, station, 0 * item, item)
    _, fills = with_origin_use(trace, build_network(trace, settings, capacity), served, checks)
    assert (fills.source.tolist(), fills.size.tolist()) == ([-1], [trace.catalog.size[item[0]]])


def test_a_long_log_gives_the_same_figures(bench, small_partitions):
    given = {**ONE_CACHE, "stock": {"software": "varnish"}}
    whole = [bench.run(name, **given).record.metrics for name in ("lru", "popular:decayed")]
    small_partitions()
    for name, metrics in zip(("lru", "popular:decayed"), whole, strict=True):
        assert bench.run(name, **given).record.metrics == pytest.approx(metrics)
