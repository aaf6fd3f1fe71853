"""The coded strategies, recounted from their plans and set against the paper's formulas."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest
from coded_replays import WINDOW, WINDOWS_A_SLOT, demand_of, model_log, replay, setup_of
from pydantic import ValidationError

from cellcache.datasets.trace import Phase
from cellcache.evaluation.registry import resolve_strategy, strategy_names
from cellcache.placement.coded import schemes
from cellcache.placement.coded.problem import CodedProblem, Storage
from cellcache.placement.contents import Contents
from cellcache.placement.settings import CodedSettings

NAMES = [name for name in strategy_names() if name.startswith("mds-")]
ALONE = {"cooperate": False}


@pytest.fixture(scope="module")
def log():
    return model_log(slots=8)


@pytest.fixture(scope="module")
def long_log():
    return model_log(slots=40, files=60)


def noisy(rates):
    return lambda slot: rates * np.random.default_rng(slot).lognormal(0, 0.5, rates.shape)


def stored(contents, network):
    return np.bincount(
        contents.station, contents.fraction * network.size[contents.item], network.stations
    )


def recount(setup, changes, multicast):
    """Request by request, from the plan alone."""
    trace, network = setup.trace, setup.network
    held, total, sent = (
        np.zeros((network.stations, len(network.size))),
        Counter(),
        defaultdict(float),
    )
    moments = defaultdict(list)
    for before, *change in zip(*vars(changes).values(), strict=True):
        moments[before].append(change)
    for row, (item, station) in enumerate(zip(trace.item, trace.station, strict=True)):
        in_test, size = trace.phase[row] == Phase.TEST, network.size[item]
        for cache, changed, fraction in moments.get(row, []):
            total["fill"] += (
                in_test * max(fraction - held[cache, changed], 0) * network.size[changed]
            )
            held[cache, changed] = fraction
        assert row not in moments or (held @ network.size <= network.capacity).all()
        if not in_test:
            continue
        near = (
            0 if not station else held[1:, item].sum() if network.cooperate else held[station, item]
        )
        cached = min(near + held[0, item], 1)
        total.update(requests=1, hits=int(cached == 1), edge=int(held[station, item] == 1))
        total.update(bytes=int(size), cached=cached * size)
        if station:
            key = (trace.time[row] // WINDOW, item, None if multicast else station)
            sent[key] = max(sent[key], (1 - near) * size)
    return {
        "hit_ratio": total["hits"] / total["requests"],
        "edge_hit_ratio": total["edge"] / total["requests"],
        "byte_hit_ratio": total["cached"] / total["bytes"],
        "origin_fill_bytes": total["fill"],
        "origin_bytes": total["bytes"] - total["cached"] + total["fill"],
        "backhaul_bytes": sum(sent.values()),
    }


@pytest.mark.parametrize("cooperate", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_figures_can_be_recounted_from_the_plan(log, name, cooperate):
    trace, rates = log
    setup = setup_of(trace, {"cooperate": cooperate}, coded={"cluster_size": 4})
    outcome = replay(name, setup, noisy(rates))
    expected = recount(setup, outcome.changes, name not in ("mds-unicast", "mds-cooperative"))
    assert {key: outcome.record.metrics[key] for key in expected} == pytest.approx(expected)
    assert (outcome.changes.fraction * 32 % 1 == 0).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cooperate", [False, True])
def test_replayed_load_agrees_with_the_formula(long_log, name, cooperate):
    """The load is a sum of independent transmissions, none longer than the largest item."""
    trace, rates = long_log
    setup = setup_of(trace, {"cooperate": cooperate, "cell_cache": "8%"}, coded={"cluster_size": 2})
    metrics = replay(name, setup, rates).record.metrics
    for part in ("backhaul", "shared"):
        predicted = metrics[f"predicted_{part}_bytes"]
        deviation = np.sqrt(predicted * setup.network.size.max())
        assert abs(metrics[f"{part}_bytes"] - predicted) <= 4 * deviation
    assert 4 * np.sqrt(setup.network.size.max() / metrics["backhaul_bytes"]) < 0.05
    assert metrics["predicted_uncoded_backhaul_bytes"] > 0.999 * metrics["predicted_backhaul_bytes"]


@pytest.mark.parametrize("storage", ["fixed", "shared"])
def test_with_free_fills_the_plan_is_the_optimum_of_19(log, storage):
    trace, rates = log
    setup = setup_of(trace, ALONE, fill={"price": 0}, coded={"storage": storage, "packets": 65_535})
    capacity, outcome = setup.network.capacity[1:], replay("mds-multicast", setup, rates)
    room = Storage.fixed(capacity) if storage == "fixed" else Storage.shared(capacity.sum(), 4)
    problem = CodedProblem(setup.network.size.astype(float), 1 - np.exp(-rates[1:]), room)
    windows = WINDOWS_A_SLOT * len(np.unique(trace.slot[trace.phase == Phase.TEST]))
    load = outcome.record.metrics["predicted_backhaul_bytes"] / windows
    assert load == pytest.approx(schemes.solve_multicast(problem).objective, rel=1e-4)
    assert stored(outcome.next, setup.network)[1:].sum() <= capacity.sum()


@pytest.mark.parametrize("name", NAMES)
def test_a_price_on_fills_cuts_them(log, name):
    trace, rates = log
    free, dear, prohibitive = (
        replay(name, setup_of(trace, fill={"price": price}), noisy(rates)) for price in (0, 40, 1e6)
    )
    assert dear.record.metrics["origin_fill_bytes"] < free.record.metrics["origin_fill_bytes"]
    assert len(prohibitive.changes.item) == 0


@pytest.mark.parametrize("name", NAMES)
def test_plan_next_continues_the_replay_and_evicts_to_fit(log, name):
    trace, rates = log
    setup, strategy = setup_of(trace), resolve_strategy(name)
    outcome = replay(name, setup, rates)
    again = strategy.plan_next(setup, demand_of(rates), outcome.held, {})
    assert all(map(np.array_equal, vars(again).values(), vars(outcome.next).values()))
    grown = replace(setup, network=replace(setup.network, size=setup.network.size * 3))
    for demand in (demand_of(rates), demand_of(rates[:, :0])):
        fitted = strategy.plan_next(grown, demand, outcome.held, {})
        assert len(fitted.item)
        assert (stored(fitted, grown.network) <= grown.network.capacity).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cells", [1, 2])
def test_no_room_or_no_demand(name, cells):
    trace, rates = model_log(slots=4, cells=cells)
    no_room = replay(name, setup_of(trace, {"cell_cache": 0, "macro_cache": 0}), rates)
    assert no_room.record.metrics["byte_hit_ratio"] == 0
    metrics = replay(name, setup_of(trace), rates[:, :0]).record.metrics
    assert metrics["unforecast_backhaul_bytes"] == metrics["backhaul_bytes"] > 0


def test_parts_come_from_the_cell_then_neighbours_then_the_macro_cache(log):
    trace = log[0]
    row = np.flatnonzero(trace.station == 1)[-1]
    delay = {"origin": "2s", "access_mbps": 8, "hop_mbps": 8}
    setup, item = setup_of(trace.head(row + 1), {"delay": delay}), trace.item[row]
    size, score = (
        trace.catalog.size[item],
        resolve_strategy("mds-multicast").score_standing,
    )

    def metrics(*fractions):
        return score(setup, row, Contents(np.arange(3), np.full(3, item), np.array(fractions)))

    short, whole = metrics(0.125, 0.25, 0.5), metrics(1, 0.25, 0.5)
    assert (short["hit_ratio"], short["byte_hit_ratio"], whole["hit_ratio"]) == (0, 0.875, 1)
    assert (whole["shared_bytes"], whole["backhaul_bytes"]) == (size / 2, size / 4)
    hops = 0.25 * 1 + 0.5 * 3 + 0.25 * 2
    assert [short["mean_delay_s"], whole["mean_delay_s"]] == pytest.approx(
        hops * size / 1e6 + np.array([2, 0])
    )


def test_links_carry_no_more_than_their_capacity(log):
    trace, rates = log
    limited = setup_of(trace, {"links": {"cell_mbps": 1e-4, "macro_mbps": 1e-4}})
    free, tight = (replay("mds-cooperative", setup, rates) for setup in (setup_of(trace), limited))
    links = tight.tables["links"].query("source != 'origin'")
    slots = len(np.unique(trace.slot[trace.phase == Phase.TEST]))
    assert 0 < links["served_bytes"].max() <= 12.5 * 3600 * slots
    assert links["served_bytes"].sum() == pytest.approx(tight.record.metrics["between_cache_bytes"])
    assert tight.record.metrics["hit_ratio"] < free.record.metrics["hit_ratio"]


def test_clusters_do_not_share_with_each_other(log):
    outcome = replay("mds-cluster", setup_of(log[0], coded={"cluster_size": 2}), log[1])
    links = outcome.tables["links"].query("source not in ('origin', 'macro')")
    assert len(links) == 4
    assert sorted(zip(links.source, links.cache, strict=True)) == sorted(
        zip(links.cache, links.source, strict=True)
    )


def test_a_window_must_last():
    with pytest.raises(ValidationError, match="at least"):
        CodedSettings(window="0s")


@pytest.mark.parametrize("cooperate", [False, True])
def test_without_coding_items_are_whole_and_no_room_is_left_for_another(log, cooperate):
    trace, rates = log
    setup = setup_of(trace, {"cooperate": cooperate}, fill={"price": 0})
    outcome = replay("mds-whole", setup, rates)
    assert set(outcome.changes.fraction) <= {0, 1}
    free = setup.network.capacity - stored(outcome.next, setup.network)
    for cell in range(1, setup.network.stations):
        absent = np.delete(setup.network.size, outcome.next.item[outcome.next.station == cell])
        assert 0 <= free[cell] < absent.min()


def test_coding_gains_where_no_cache_has_room_for_a_whole_item(log):
    trace, rates = log
    setup = setup_of(trace, {"cell_cache": 2000, "macro_cache": 0})
    whole, coded = (
        replay(name, setup, rates).record.metrics
        for name in ("mds-whole", "mds-multicast-cooperative")
    )
    assert whole["byte_hit_ratio"] == 0
    assert coded["delivery_cost"] < 0.95 * whole["delivery_cost"]
