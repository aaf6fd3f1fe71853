"""`steered` against a slow model of stock caches, and what it chooses on logs of known kinds."""

from collections import Counter, OrderedDict
from dataclasses import asdict, replace

import numpy as np
import pytest
from real_logs import real_log
from replays import Bench, recount, trace_of
from traces import START, trace_from

import cellcache
from cellcache.datasets.trace import Phase
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.stock import StockCaches
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import follow_standing, score_stock
from cellcache.evaluation.strategies.steered import Steered, Steering
from cellcache.placement.contents import Action, Contents
from cellcache.placement.network import ORIGIN

ONE_CACHE = {"network": {"cell_cache": "5%", "macro_cache": 0}, "objective": "bytes"}


class SlowCache:
    """LRU or LFUDA, by a scan for the victim."""

    def __init__(self, policy, capacity, size):
        self.is_lru, self.capacity, self.size = policy == "lru", capacity, size
        self.held, self.level = OrderedDict(), 0

    def ask(self, item, may_store):
        if item not in self.held:
            if not may_store or self.size[item] > self.capacity:
                return
            while sum(self.size[x] for x in self.held) + self.size[item] > self.capacity:
                victim = min(self.held, key=lambda x: 0 if self.is_lru else self.held[x][0])
                self.level = self.held.pop(victim)[0]
        count = self.held.pop(item, (0, 0))[1] + 1
        self.held[item] = (self.level + count, count)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", ["lru", "lfuda"])
def test_stock_caches_admit_fill_and_purge_as_a_slow_model_does(policy, seed):
    rng = np.random.default_rng(seed)
    items = np.append(np.arange(40), rng.zipf(1.3, 560) % 40)
    trace = trace_of(items, rng.integers(3, size=600), rng.integers(1, 30, 40))
    settings = SimulationSettings(stock={"policy": policy}, network={"cooperate": False})
    network = build_network(trace, settings, np.array([120, 60, 25, 0]))
    caches = StockCaches(Scenario(trace, settings, network), trace.head(0))
    slow = [SlowCache(policy, room, network.size) for room in network.capacity]

    def ask(station, item, listed):
        if station and item not in slow[station].held:
            slow[0].ask(item, listed[item, 0])
        slow[station].ask(item, listed[item, station])

    for start in range(0, 600, 50):
        listed = rng.random(caches.holds.shape) < 0.6
        purged, filled = (Contents.of_table(rng.random(listed.shape) < 0.1) for _ in range(2))
        caches.purge(purged)
        caches.fetch(filled, lambda at, item, listed=listed: listed[item, at])
        caches.serve(trace.head(start + 50), lambda at, item, x=listed: x[item, at])
        for station, item in zip(purged.station, purged.item, strict=True):
            slow[station].held.pop(item, None)
        for asked in (
            filled,
            replace(filled, station=trace.station[start:][:50], item=trace.item[start:][:50]),
        ):
            for station, item in zip(asked.station, asked.item, strict=True):
                ask(station, item, listed)
        assert [set(np.flatnonzero(x)) for x in caches.holds.T] == [set(x.held) for x in slow]


def bench_of(items, folder, cells=1):
    users = np.random.default_rng(1).integers(40, size=len(items))
    log = {
        "time": START + 300 * np.arange(len(items)),
        "user": map(str, users),
        "item": map(str, items),
    }
    return Bench(trace_from(log, cells=cells), folder)


def zipf(requests=12_000):
    popularity = 1 / np.arange(1, 1501) ** 0.8
    return np.random.default_rng(0).choice(1500, requests, p=popularity / popularity.sum())


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    return bench_of(zipf(), tmp_path_factory.mktemp("steady"))


def test_steady_demand_is_steered_and_a_fill_at_full_price_is_never_made(steady):
    ours, lru = (steady.run(name, **ONE_CACHE) for name in ("steered", "lru"))
    assert ours.record.metrics["origin_bytes"] < 0.87 * lru.record.metrics["origin_bytes"]
    assert ours.record.metrics["origin_fill_bytes"] == 0
    stock = ours.tables["stock"].query("policy == 'lru'").drop(columns="policy")
    assert stock.equals(lru.tables["slots"])
    assert ours.record.metrics["stock_origin_p95_mbps"] == lru.record.metrics["origin_p95_mbps"]


@pytest.mark.parametrize("policy", ["lru", "lfuda", "gdsf"])
def test_short_lived_demand_leaves_the_caches_alone(policy, tmp_path):
    items = np.arange(9000) // 6 + np.random.default_rng(0).integers(12, size=9000)
    bench, stock = bench_of(items, tmp_path), {"policy": policy}
    ours, alone = (bench.run(name, stock=stock, **ONE_CACHE) for name in ("steered", policy))
    assert not ours.record.choices["steers"] and not ours.next.action.any()
    assert ours.tables["slots"].equals(alone.tables["slots"])


@pytest.mark.parametrize("cooperate", [True, False])
def test_free_fills_are_counted_and_keep_to_the_budget(cooperate, tmp_path, monkeypatch):
    choices = asdict(Steering(2000, 500, list_length=1.0, purges=True, fills=True))
    monkeypatch.setattr(Steered, "tune", lambda *_: choices)
    bench, network = bench_of(zipf(6000), tmp_path, cells=3), {"cooperate": cooperate}
    outcome = bench.run("steered", network=network, fill={"price": 0, "budget": 1000})
    assert outcome.tables["slots"]["origin_fill_bytes"].max() == 1000
    counted = recount(bench.trace, bench.plan(outcome), bench.setup()[1], cooperate)
    assert {name: outcome.record.metrics[name] for name in counted} == pytest.approx(counted)
    assert cooperate or set(outcome.tables["links"].query("fill_bytes > 0").source) <= {
        "origin",
        "macro",
    }


def test_a_standing_plan_is_followed_as_the_replay_would(steady):
    """The caches are rebuilt from their contents and the past, so an update needs nothing else."""
    trace, (settings, capacity) = steady.trace, steady.setup(**ONE_CACHE)
    scenario = Scenario(trace, settings, build_network(trace, settings, capacity))
    outcome, strategy, row = steady.run("steered", **ONE_CACHE), Steered(), len(trace) - 1000
    choices, plan = outcome.record.choices, outcome.next
    assert set(plan.action[plan.fraction > 0]) <= {Action.NONE, Action.KEEP}
    strategy.start(scenario, choices, trace.head(row - 1000), plan)
    strategy.observe(trace.head(row))
    metrics, after = follow_standing(
        "steered", trace, row, strategy.standing(), settings, capacity, choices
    )
    strategy.observe(trace)
    assert after.held().item.tolist() == strategy.contents().item.tolist()
    assert metrics["hit_ratio"] > score_stock(trace, row, settings, capacity)["hit_ratio"] + 0.1


@pytest.mark.parametrize("policy", ["lru", "lfuda", "gdsf"])
@pytest.mark.parametrize("cooperate", [True, False])
def test_every_fetch_from_the_origin_is_counted(cooperate, policy, tmp_path, monkeypatch):
    """Short memories make the lists churn, so that items move, and fills evict."""
    choices = asdict(Steering(150, 500, 0.0, 1.0, change_price=0, purges=True, fills=True))
    monkeypatch.setattr(Steered, "tune", lambda *_: choices)
    bench, fetched, run = bench_of(zipf(9000), tmp_path, cells=3), Counter(), StockCaches._run

    def counting(caches, batch, *given, **options):
        now, lines = caches._now, run(caches, batch, *given, **options)
        fetched[now] += 1000 * int((batch.source == ORIGIN).sum())
        return lines

    monkeypatch.setattr(StockCaches, "_run", counting)
    settings = {"network": {"cooperate": cooperate}, "stock": {"policy": policy}}
    metrics = bench.run("steered", fill={"price": 0}, **settings).record.metrics
    test = range(bench.trace.start_of(Phase.TEST), len(bench.trace))
    assert metrics["origin_fill_bytes"] > 50_000
    assert metrics["origin_bytes"] == sum(fetched[row] for row in test)


@pytest.mark.parametrize(
    ("source", "share"),
    [
        ("ml-latest-small", 0.77),
        ("movietweetings-100k", 0.82),
        ("macports/requests.csv.gz", 0.88),
        ("bu-web/requests.csv.gz", 1.005),
        ("squid-epa/native.log.gz", 1.005),
    ],
)
def test_origin_bytes_against_lru_on_real_logs(source, share, tmp_path):
    one = {"network.cells": 1, "network.assign": "hash", "strategies": ["steered", "lru"]}
    overrides = ONE_CACHE | one | {"tracking.enabled": False}
    metrics = cellcache.run(real_log(source), out=tmp_path, overrides=overrides)
    assert metrics["steered"]["origin_bytes"] <= share * metrics["lru"]["origin_bytes"]
