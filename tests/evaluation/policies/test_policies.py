"""Reactive policies and bounds against libCacheSim, a closed form and small cases."""

from collections import OrderedDict

import numpy as np
import pytest
from replays import trace_of
from scipy.optimize import brentq

from cellcache.datasets.trace import Phase
from cellcache.errors import InputError
from cellcache.evaluation.export import export_oracle_general
from cellcache.evaluation.replay import caches
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate

PEERS = {"fifo": "FIFO", "lru": "LRU", "sieve": "Sieve", "lfu": "LFU", "gdsf": "GDSF"}
PEERS |= {"arc": "ARC", "s3fifo": "S3FIFO", "random": "Random"}
EXACT = ("fifo", "lru", "sieve", "lfu")
CHANCE = 1 / np.arange(1, 1501) ** 0.8 / (1 / np.arange(1, 1501) ** 0.8).sum()


def drawn(requests=40_000):
    return np.random.default_rng(0).choice(len(CHANCE), requests, p=CHANCE)


@pytest.fixture(scope="module", params=["equal", "unequal"])
def drifting(request):
    """A trace whose favourites move on, and a capacity for it."""
    items = (drawn() + np.arange(40_000) // 500) % len(CHANCE)
    if request.param == "equal":
        return trace_of(items, size=1), 100
    sizes = np.random.default_rng(1).lognormal(5, 1.5, len(CHANCE)).astype(int) + 1
    return trace_of(items, sizes=sizes), 30_000


def run(name, trace, *capacity, **settings):
    capacity = np.array([*capacity, 0, 0, 0][:4])
    return simulate(name, trace, None, SimulationSettings(audit=True, **settings), capacity)


def hit_ratio(name, trace, *capacity):
    return run(name, trace, *capacity).record.metrics["hit_ratio"]


def peer_hit_ratio(policy, trace, capacity, folder):
    assert export_oracle_general(trace, folder / "log") == len(trace)
    libcachesim = pytest.importorskip("libcachesim")
    reader = libcachesim.TraceReader(
        str(folder / "log"), libcachesim.TraceType.ORACLE_GENERAL_TRACE
    )
    cache = getattr(libcachesim, policy)(capacity, hashpower=12, default_ttl=0)
    cache.process_trace(reader, 0, trace.start_of(Phase.TEST))
    return 1 - cache.process_trace(reader, trace.start_of(Phase.TEST))[0]


@pytest.mark.parametrize("policy", PEERS)
def test_one_cache_has_the_hits_of_libcachesim(policy, drifting, tmp_path):
    trace, capacity = drifting
    ours = hit_ratio(f"{policy}-pooled", trace, capacity)
    theirs = peer_hit_ratio(PEERS[policy], trace, capacity, tmp_path)
    tolerance = 1e-9 if policy in EXACT else 0.005
    if policy == "arc" and trace.catalog.size.max() > 1:
        tolerance = 0.02  # Its target moves by an item's size here, and by one byte there.
    if policy == "random":
        tolerance = 0.015  # Two draws differ by 0.005, and its draw is by hash bucket.
    assert ours == pytest.approx(theirs, abs=tolerance)


@pytest.mark.parametrize("name", ["arc-pooled", "perfect-lfu-pooled", "s3fifo-lcd"])
def test_the_loops_for_long_logs_serve_alike(name, drifting, monkeypatch):
    trace, capacity = drifting
    given = (name, trace, None, SimulationSettings(), np.array([capacity, capacity // 2, 0, 9]))
    usual = simulate(*given).record.metrics
    monkeypatch.setattr(caches, "_REQUESTS_WORTH_INLINING", 0)
    assert simulate(*given).record.metrics == usual


def test_belady_has_the_hits_of_libcachesim_or_says_why_it_does_not_apply(drifting, tmp_path):
    trace, capacity = drifting
    if trace.catalog.size.max() > 1:
        with pytest.raises(InputError, match="one size"):
            run("belady", trace, capacity)
    else:
        theirs = peer_hit_ratio("Belady", trace, capacity, tmp_path)
        assert hit_ratio("belady", trace, 60, 40) == pytest.approx(theirs, abs=1e-9)


def test_independent_requests_give_the_hit_ratios_of_theory():
    trace = trace_of(drawn(), size=1)
    lifetime = brentq(lambda time: -np.expm1(-CHANCE * time).sum() - 100, 1, 1e6)
    che = -CHANCE @ np.expm1(-CHANCE * lifetime)
    lifetime = brentq(lambda time: (1 - 1 / (1 + CHANCE * time)).sum() - 100, 1, 1e6)
    for policy in ("random-pooled", "fifo-pooled"):
        gelenbe = CHANCE @ (1 - 1 / (1 + CHANCE * lifetime))
        assert hit_ratio(policy, trace, 100) == pytest.approx(gelenbe, abs=0.012)
    assert hit_ratio("lru-pooled", trace, 100) == pytest.approx(che, abs=0.012)
    assert hit_ratio("perfect-lfu-pooled", trace, 100) == pytest.approx(
        CHANCE[:100].sum(), abs=0.015
    )


def test_an_infinite_cache_misses_first_requests_only():
    trace = trace_of(drawn(3000), size=1)
    new = len(set(trace.item)) - len(set(trace.item[trace.phase < Phase.TEST]))
    misses = run("infinite", trace, 0).tables["misses"].set_index("cause")["requests"]
    assert misses["never seen"] == misses.sum() == new > 0


@pytest.mark.parametrize("policy", [*PEERS, "perfect-lfu"])
def test_an_item_larger_than_the_cache_evicts_nothing(policy):
    trace = trace_of([0, 1, 2] * 40, cells=1, sizes=[1, 1, 101])
    outcome = run(policy, trace, 100, 100)
    assert outcome.changes.item.tolist() == [0, 0, 1, 1]
    assert outcome.record.metrics["edge_hit_ratio"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("name", "macro_cache", "stored"),
    [
        ("lru", 9, [(1, 0), (1, 1), (3, 2)]),
        ("lru-lcd", 9, [(1, 0), (2, 1), (3, 2)]),
        ("lru-lcd", 0, [(1, 1), (3, 2)]),
    ],
)
def test_copies_are_left_everywhere_or_one_step_down(name, macro_cache, stored):
    trace = trace_of([7] * 120, cells=[1, 1] + [2] * 118, size=1)
    changes = run(name, trace, macro_cache, 9, 9, 9).changes
    assert list(zip(changes.before, changes.station, strict=True)) == stored


def test_the_seed_drives_random_eviction():
    trace = trace_of(drawn(2000), size=1)
    first, second = (run("random", trace, 30, seed=seed).held.item for seed in (1, 2))
    assert first.tolist() != second.tolist()


def test_export_takes_one_cell_and_refuses_sizes_that_do_not_fit(tmp_path):
    trace = trace_of([0, 1, 1] * 40, cells=[1, 2, 1] * 40, size="5GB")
    with pytest.raises(InputError, match="size unit of 2 or more"):
        export_oracle_general(trace, tmp_path / "log")
    assert export_oracle_general(trace, tmp_path / "log", cell="cell2", size_unit=10**9) == 40
    first = np.frombuffer((tmp_path / "log").read_bytes(), "<u4,<u8,<u4,<i8")[0]
    assert first.tolist() == (trace.time[1], 2, 5, 2)


@pytest.mark.parametrize("uses", [2, 3, 5, 8])
def test_min_uses_has_the_hits_of_a_slow_model_of_nginx(uses, drifting):
    (trace, capacity), queue, used, hits = drifting, OrderedDict(), 0, []
    size = trace.catalog.size.tolist()
    for item in trace.item.tolist():
        hits.append(queue.get(item, 0) >= uses)
        if size[item] <= capacity:
            queue[item] = queue.pop(item, 0) + 1
            used += size[item] * (queue[item] == uses)
        while used > capacity:
            victim, count = queue.popitem(last=False)
            used -= size[victim] * (count >= uses)
    expected = np.mean(hits[trace.start_of(Phase.TEST) :])
    assert hit_ratio(f"lru-min-uses-{uses}-pooled", trace, capacity) == pytest.approx(expected)
