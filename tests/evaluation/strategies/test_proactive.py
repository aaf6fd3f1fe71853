"""The planner against exhaustive search, and `proactive` in the closed loop."""

from itertools import combinations, product

import numpy as np
import pytest
from replays import Bench, recount
from traces import START, make_trace, trace_from

from cellcache.demand import Outlook
from cellcache.evaluation.replay import tuning
from cellcache.evaluation.replay.network import byte_delays
from cellcache.evaluation.settings import DelaySettings
from cellcache.evaluation.simulation import plan_next
from cellcache.evaluation.strategies import proactive
from cellcache.models.storage.store import ForecastStore
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network
from cellcache.placement.planner import state
from cellcache.placement.planner.planner import Planner, Pricing
from cellcache.placement.planner.popularity import Tuning

NETWORK = {"cell_cache": "5%", "macro_cache": "10%"}


def network_of(capacity, size, origin_delay, cooperate=True):
    """A hop takes 1 s a byte."""
    stations = len(capacity)
    delays = byte_delays(stations, DelaySettings(access_mbps=8e-6, hop_mbps=8e-6), 0)
    unlimited = np.full((stations, stations), np.inf)
    return Network(np.array(capacity), np.array(size), cooperate, unlimited, delays, origin_delay)


def planned(network, requests, held=None, miss_weight=0, **terms):
    """Per station, the items planned for `requests[item, station]` over their whole stay."""
    requests = np.array(requests, np.float32)
    past = np.zeros((2, int(miss_weight > 0)), int)  # One request gives the usual size.
    planner = Planner(
        network, Pricing(**terms), Tuning(1.0, 1.0, 0.0, miss_weight=miss_weight), past
    )
    if held is not None:
        planner.resume(Contents.of_whole_items([np.array(items, int) for items in held]))
    none = np.zeros(network.stations)
    later = {"steady": 0 * requests.T, "unlisted": none, "steady_unlisted": requests.sum(0)}
    planner.plan(Outlook(np.arange(len(requests)), requests.T, 1.0, memory=1, half_life=1, **later))
    return [planner.contents().items_at(station).tolist() for station in range(network.stations)]


def delay_of(network, requests, held):
    total = 0
    for (item, station), expected in np.ndenumerate(requests):
        order = [station, 0, *(range(1, len(held)) if network.cooperate and station else [])]
        source = next((cache for cache in order if item in held[cache]), -1)
        total += expected * (
            network.byte_delay[source, station] + (source < 0) * network.origin_delay
        )
    return total


def test_plans_come_close_to_exhaustive_search():
    excess = []
    for seed, origin_delay, cooperate in product(range(3), (0.5, 1.5, 5, 100), (True, False)):
        requests = np.random.default_rng(seed).exponential(1, (6, 3)) / np.arange(1, 7)[:, None]
        network = network_of([2, 1, 1], [1] * 6, origin_delay, cooperate)
        options = product(*(combinations(range(6), room) for room in network.capacity))
        best = min(delay_of(network, requests, held) for held in options)
        excess.append(
            delay_of(network, requests, planned(network, requests, cache_price=0)) / best - 1
        )
    assert min(excess) > -1e-6
    assert np.mean(np.array(excess) < 1e-6) >= 0.75
    assert np.mean(excess) < 0.005
    assert max(excess) < 0.04


@pytest.mark.parametrize(("origin_delay", "distinct"), [(0.1, 1), (100, 2)])
def test_it_copies_where_hops_are_dear_and_spreads_where_the_origin_is(origin_delay, distinct):
    held = planned(network_of([0, 1, 1], [1, 1], origin_delay), [[0, 3, 3], [0, 2, 2]])
    assert len({*held[1], *held[2]}) == distinct


def test_a_favourite_leaves_the_macro_cache_for_all_cells_at_once():
    network = network_of([1, 1, 1], [1] * 3, 3, cooperate=False)
    requests = [[0, 10, 10], [0, 3, 3], [0, 0, 0]]
    assert planned(network, requests, [[0], [1], [1]]) == [[1], [0], [0]]


def test_a_favourite_reaches_the_cells_even_where_the_origin_is_as_near_as_the_macro_cache():
    network = network_of([1, 1, 1, 1], [1], origin_delay=0)
    assert planned(network, [[0, 5, 5, 5]]) == [[0]] * 4


@pytest.mark.parametrize(("objective", "held"), [("delay", [1]), ("bytes", [0])])
def test_the_objective_decides_between_a_large_and_a_small_item(objective, held):
    network = network_of([0, 10], [10, 1], origin_delay=1000)
    assert planned(network, [[0, 3], [0, 2]], objective=objective)[1] == held


@pytest.mark.parametrize(("price", "held"), [(0, [1]), (1.9, [1]), (2.1, [0])])
def test_a_swap_must_pay_for_its_fill(price, held):
    network = network_of([0, 1], [1, 1], origin_delay=20)
    assert planned(network, [[0, 1], [0, 3]], [[], [0]], price=price)[1] == held


def test_a_fill_from_a_neighbour_escapes_the_price_and_the_budget():
    network = network_of([0, 1, 1], [1, 1], origin_delay=20, cooperate=False)
    requests = [[0, 1, 1], [0, 9, 0]]
    assert planned(network, requests, [[], [], [0]], price=99, budget=0) == [[], [0], [0]]


def test_a_scrap_of_free_room_does_not_make_equals_oust_each_other():
    network = network_of([0, 19], [10, 10], origin_delay=20)
    assert planned(network, [[0, 2], [0, 1.9]], [[], [0]], price=0)[1] == [0]


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(make_trace(6000, items=400, days=30, web=True), tmp_path_factory.mktemp("log"))


@pytest.mark.parametrize(
    "network",
    [{}, {"delay": {"origin": "0.0000003s"}}, {"links": {"macro_mbps": 4e-6, "cell_mbps": 1e-6}}],
    ids=["default", "near origin", "tight links"],
)
def test_proactive_has_the_lowest_delay(bench, network):
    rivals = (
        "collaborative",
        "femtocaching",
        "popular",
        "s3fifo",
        "gdsf",
        "gdsf-lcd",
        "perfect-lfu",
    )
    delays = {
        name: bench.run(name, network=NETWORK | network).record.metrics["mean_delay_s"]
        for name in ("proactive", *rivals)
    }
    assert min(delays, key=delays.get) == "proactive"


def test_true_demand_gives_more_hits_but_no_more_than_an_infinite_cache(bench):
    names = ("proactive", "oracle", "infinite")
    hits = [bench.run(name, network=NETWORK).record.metrics["hit_ratio"] for name in names]
    assert hits[0] < hits[1] < hits[2]


def test_a_deployed_plan_does_not_wait_for_items_to_be_kept_between_plans(bench):
    trace, setup = bench.trace, bench.setup(network=NETWORK)
    demand = ForecastStore.open(bench.folder / "forecast", trace).outlook(len(trace.plan_rows) - 1)
    keeping, planning = (
        plan_next("proactive", trace, demand, Contents.empty(), *setup, {"stay": 1.0, "caution": c})
        for c in (0.0, None)
    )
    assert len(keeping.item) > 1.5 * len(planning.item)


def test_no_plan_exceeds_the_fill_budget(bench):
    free = {"network": NETWORK, "fill": {"price": 0}}
    assert bench.run("proactive", **free).tables["slots"]["origin_fill_bytes"].max() > 50_000
    limited = bench.run("proactive", **free | {"fill": {"price": 0, "budget": "5kB"}})
    assert 4000 < limited.tables["slots"]["origin_fill_bytes"].max() <= 5000


def test_a_new_release_is_kept_before_any_plan_knows_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning.Validation, "of", lambda *_: None)
    trace = make_trace(3000, web=True)
    new, burst = len(trace.catalog) - 1, slice(trace.plan_rows[-2], None, 2)
    trace.item[trace.item == new], trace.item[burst] = 0, new
    trace.catalog.size[new], trace.catalog.known_from[new] = 3000, burst.start + 1
    outcome = Bench(trace, tmp_path).run("proactive", network=NETWORK)
    assert outcome.changes.before[outcome.changes.item == new].min() < burst.start + 20


def test_a_short_journal_changes_nothing(bench, monkeypatch):
    usual = bench.plan(bench.run("proactive", network=NETWORK))
    monkeypatch.setattr(state, "_SPARE_LINES", 1)
    assert bench.plan(bench.run("proactive", network=NETWORK)).equals(usual)


def test_tuning_on_a_sample_of_the_items_does_about_as_well(bench, monkeypatch):
    whole = bench.run("proactive", network=NETWORK).record.metrics["hit_ratio"]
    monkeypatch.setattr(tuning, "_MOST_REQUESTS", 400)
    monkeypatch.setattr(tuning, "_FEWEST_ITEMS_HELD", 1)
    outcome = bench.run("proactive", network=NETWORK)
    counted = recount(bench.trace, bench.plan(outcome), bench.setup(network=NETWORK)[1])
    assert counted["hit_ratio"] == pytest.approx(whole, abs=0.02)


def test_it_behaves_as_a_reactive_policy_where_that_wins_on_the_validation_phase(
    bench, monkeypatch
):
    assert bench.run("proactive", network=NETWORK).record.choices["policy"] is None
    monkeypatch.setattr(Planner, "plan", lambda self, outlook: None)
    ours = bench.run("proactive", network=NETWORK).record
    theirs = bench.run(ours.choices["policy"], network=NETWORK).record
    assert ours.metrics == pytest.approx(theirs.metrics)
    assert ours.metrics["hit_ratio"] > 0.3


def test_thrift_saves_origin_bytes_where_free_fills_would_add_next_to_no_hits(
    tmp_path, monkeypatch
):
    bench = Bench(make_trace(8000, items=600, days=10, seed=2, web=True, every="1h"), tmp_path)
    settings = {"network": NETWORK, "fill": {"price": 0}}
    thrifty = bench.run("proactive", **settings).record
    monkeypatch.setattr(proactive, "_THRIFTS", ())
    plain = bench.run("proactive", **settings).record
    assert plain.metrics["origin_fill_bytes"] > 0.1 * plain.metrics["origin_bytes"]
    assert thrifty.choices["thrift"] > 0 == plain.choices["thrift"]
    assert thrifty.metrics["origin_bytes"] < 0.95 * plain.metrics["origin_bytes"]
    assert thrifty.metrics["hit_ratio"] > plain.metrics["hit_ratio"] - 0.01


@pytest.mark.parametrize(("miss_weight", "held"), [(0, [0]), (0.01, [1, 2])])
def test_under_the_objective_bytes_a_near_tie_goes_to_the_hits(miss_weight, held):
    """One large item saves a little more bytes than two small ones."""
    network, requests = network_of([1000], [1000, 500, 500], 10), [[1.001], [1], [1]]
    assert planned(network, requests, objective="bytes", miss_weight=miss_weight) == [held]


def test_forecasts_of_reuse_keep_what_one_user_repeats_and_not_what_another_scans(
    tmp_path, monkeypatch
):
    """Both kinds of item are new when first asked for, so counts cannot tell them apart."""
    random, rows = np.random.default_rng(0), np.arange(5000)
    is_scan = random.random(5000) < 0.6
    item = np.where(is_scan, -rows - 1, rows // 5 + random.integers(40, size=5000))
    log = {"time": START + 600 * rows, "user": map(str, is_scan), "item": map(str, item)}
    trace, network = trace_from(log, cells=1), {"cell_cache": 30_000, "macro_cache": 0}
    monkeypatch.setattr(proactive, "_FEWEST_REQUESTS_FOR_REUSE", 0)
    by_counts = Bench(trace, tmp_path / "counts").run("proactive:decayed", network=network).record
    assert by_counts.choices["reuse"] == 0
    bench = Bench(trace, tmp_path / "model", "learned")
    outcome = bench.run("proactive", network=network)
    assert outcome.record.choices["reuse"] > 0
    assert outcome.record.metrics["hit_ratio"] > 1.3 * by_counts.metrics["hit_ratio"]
    counted = recount(bench.trace, bench.plan(outcome), bench.setup(network=network)[1])
    assert counted["hit_ratio"] == pytest.approx(outcome.record.metrics["hit_ratio"])


@pytest.mark.parametrize("name", ["hierarchical", "comp", "d2d", "cross-tier"])
def test_other_solvers_fill_less_where_fills_are_priced(bench, name):
    free, priced, dear = (
        bench.run(name, network=NETWORK, fill={"price": price}).record.metrics["origin_fill_bytes"]
        for price in (0, 3, 1e4)
    )
    assert free > 2 * priced and dear < 0.1 * free
