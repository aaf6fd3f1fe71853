"""What holds for every registered strategy. A new one joins by existing."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from replays import Bench, counted, recount
from traces import assert_same, draw_requests, trace_from

from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.registry import resolve_strategy, strategy_names
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.simulation import plan_next, score_standing
from cellcache.evaluation.strategies.prefetching import Prefetching
from cellcache.evaluation.strategies.proactive import Proactive
from cellcache.models.learned.request_heads import RequestHeads
from cellcache.models.storage.store import ForecastStore

STRATEGIES = {name: resolve_strategy(name) for name in strategy_names()}
ANY_SIZES = [name for name in STRATEGIES if name != "belady"]
NO_FORESIGHT = [name for name, strategy in STRATEGIES.items() if strategy.kind != "bound"]
DEPLOYABLE = [name for name, strategy in STRATEGIES.items() if strategy.deployable]
NETWORK = {"cell_cache": [30_000, 50_000, 0], "macro_cache": 60_000}
CHANGED_FROM = 1000


def bench_of(log, folder):
    dates = {"validation_from": "2023-11-19", "test_from": "2023-11-21"}
    trace = trace_from(log, split=dates)
    trace.station[trace.user % 5 == 0] = 0
    assert trace.phase[CHANGED_FROM - 200] == 2
    return Bench(trace, folder, "learned")


@pytest.fixture(scope="module", autouse=True)
def every_head_switched_on():
    """On so short a log, tuning would leave out the forecasts of reuse and of next requests."""

    def with_choices(strategy, **forced):
        tune = strategy.tune
        patch.setattr(strategy, "tune", lambda *given: tune(*given) | forced)

    with pytest.MonkeyPatch.context() as patch:
        with_choices(Proactive, reuse=0.6, caution=0.0, policy=None)
        with_choices(Prefetching, buffer_share=0.2)
        yield


def web_log():
    """Requests come in fours, of which the last three follow from the first."""
    log = draw_requests(1200, users=30, items=120, days=10, web=True)
    log = {name: list(column) for name, column in log.items()}
    for row in range(1200):
        if step := row % 4:
            log["time"][row] = log["time"][row - 1] + 60
            log["user"][row] = log["user"][row - 1]
            log["item"][row] = f"{log['item'][row - step]}.{step}"
            log["size"][row] = log["size"][row - step] // 2 + 1
    log["time"] = np.maximum.accumulate(log["time"])
    return log


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return bench_of(web_log(), tmp_path_factory.mktemp("log"))


@pytest.fixture(scope="module")
def other_future(tmp_path_factory):
    """From the middle of a slot on: other users, other and new items, and fewer requests."""
    log = {name: list(column)[:-90] for name, column in web_log().items()}
    for row in range(CHANGED_FROM, len(log["time"])):
        if row % 2:
            log["item"][row], log["size"][row] = f"http://new.example/{row % 7}.png", 50
        else:
            log["item"][row], log["size"][row] = log["item"][row % 9], log["size"][row % 9]
        log["user"][row] = f"10.9.9.{row % 4}"
    return bench_of(log, tmp_path_factory.mktemp("other"))


@pytest.fixture(scope="module")
def outcomes(bench):
    return {name: bench.run(name, network=NETWORK) for name in ANY_SIZES}


def bytes_held(contents, trace):
    weights = contents.fraction * trace.catalog.size[contents.item]
    return np.bincount(contents.station, weights, len(trace.stations))


@pytest.mark.parametrize("name", NO_FORESIGHT)
def test_later_requests_change_no_earlier_decision(name, bench, other_future, outcomes):
    first, second = outcomes[name], other_future.run(name, network=NETWORK)
    assert first.record.metrics != second.record.metrics
    assert first.record.choices == second.record.choices
    whole_slots = f"slot < {bench.trace.slot[CHANGED_FROM]}"
    pd.testing.assert_frame_equal(*(o.tables["slots"].query(whole_slots) for o in (first, second)))
    if first.changes is not None:
        earlier = f"before <= {CHANGED_FROM}"
        plans = bench.plan(first).query(earlier), other_future.plan(second).query(earlier)
        assert len(plans[0])
        pd.testing.assert_frame_equal(*plans)


@pytest.mark.parametrize("head", ["log_hazards", "chances"])
def test_each_request_head_has_a_say_in_those_decisions(head, bench, outcomes, monkeypatch):
    forecast = getattr(RequestHeads, head)
    monkeypatch.setattr(RequestHeads, head, lambda *given: 0 * forecast(*given))
    muted = bench.run("prefetching", network=NETWORK)
    assert not bench.plan(muted).equals(bench.plan(outcomes["prefetching"]))


@pytest.mark.parametrize("name", DEPLOYABLE)
def test_the_plan_accounts_for_the_figures_and_the_final_contents(name, bench, outcomes):
    outcome, (_, capacity) = outcomes[name], bench.setup(network=NETWORK)
    plan = bench.plan(outcome)
    assert plan["before"].is_monotonic_increasing
    assert not plan.duplicated(["before", "cache", "item"]).any()
    last = plan.drop_duplicates(["cache", "item"], keep="last")
    assert sorted(last["fraction"][last["fraction"] > 0]) == sorted(outcome.held.fraction)
    for contents in (outcome.held, outcome.next):
        assert (bytes_held(contents, bench.trace) <= capacity + 1e-6).all()
    if not name.startswith("mds-") and "network" not in outcome.record.choices:
        for figure, value in recount(bench.trace, plan, capacity).items():
            assert outcome.record.metrics[figure] == pytest.approx(value), figure


@pytest.mark.parametrize("name", ANY_SIZES)
def test_tables_add_up_to_the_figures(name, outcomes):
    figures, tables = outcomes[name].record.metrics, outcomes[name].tables
    assert all(map(math.isfinite, figures.values()))
    for table in (tables["slots"].query("phase == 'test'"), tables["cells"]):
        assert table["hits"].sum() == pytest.approx(figures["hit_ratio"] * figures["requests"])
        assert table["origin_bytes"].sum() == pytest.approx(figures["origin_bytes"])
    assert tables["tiers"]["requests"].sum() == figures["requests"]
    misses = figures["requests"] * (1 - figures["hit_ratio"])
    assert tables["misses"]["requests"].sum() == pytest.approx(misses)


@pytest.mark.parametrize("name", [name for name in ANY_SIZES if name != "infinite"])
def test_caches_smaller_than_any_item_serve_nothing(name, bench):
    outcome = bench.run(name, network={"cell_cache": [0, 1, 0], "macro_cache": 0})
    if "network" not in outcome.record.choices:
        assert outcome.record.metrics["hit_ratio"] == 0


@pytest.mark.parametrize("name", DEPLOYABLE)
def test_the_next_plan_evicts_to_fit_items_that_have_grown(name, bench, outcomes):
    outcome, (settings, capacity) = outcomes[name], bench.setup(network=NETWORK)
    catalog = replace(bench.trace.catalog, size=bench.trace.catalog.size * 3)
    grown = replace(bench.trace, catalog=catalog)
    forecast = ForecastStore.open(bench.folder / "forecast", bench.trace)
    demand, choices = forecast.demand(len(forecast) - 1), outcome.record.choices
    planned = plan_next(counted(name), grown, demand, outcome.next, settings, capacity, choices)
    assert len(planned.item)
    assert (bytes_held(planned, grown) <= capacity + 1e-6).all()
    figures = score_standing(counted(name), bench.trace, 1100, outcome.next, settings, capacity)
    assert figures["requests"] == 100
    assert figures["origin_fill_bytes"] == 0 < figures["byte_hit_ratio"]


@pytest.mark.parametrize("name", ["proactive", "random", "lru-pooled"])
def test_a_replay_repeats_and_loads_as_it_was_saved(name, bench, outcomes, tmp_path):
    outcomes[name].save(tmp_path / "first", bench.trace)
    bench.run(name, network=NETWORK).save(tmp_path / "second", bench.trace)
    for path in (tmp_path / "first").iterdir():
        assert path.read_bytes() == (tmp_path / "second" / path.name).read_bytes()
    loaded = Outcome.load(tmp_path / "first")
    assert_same(replace(loaded, tables={}), replace(outcomes[name], tables={}, delays=None))
    pd.testing.assert_frame_equal(loaded.tables["slots"], outcomes[name].tables["slots"])


def test_an_outcome_of_a_newer_format_or_of_none_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no replay"):
        Outcome.load(tmp_path)
    (tmp_path / "outcome.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match="newer"):
        Outcome.load(tmp_path)


@pytest.mark.parametrize(
    "name", [name for name in DEPLOYABLE if isinstance(STRATEGIES[name], PlannedStrategy)]
)
def test_requests_one_by_one_give_the_decisions_of_whole_slots(name, bench, outcomes):
    """No row is handed over before its time, except to the coded strategies' packet router."""
    trace, (settings, capacity) = bench.trace, bench.setup(network=NETWORK)
    strategy, rows = resolve_strategy(name), trace.plan_rows.tolist()
    cover = int(capacity.sum()) * strategy.needs_tail
    forecast = ForecastStore.open(bench.folder / "forecast", trace, cover)
    past, network = trace.head(rows[0]), build_network(trace, settings, capacity)
    handed = trace if name.startswith("mds-") else past
    scenario = Scenario(handed, settings, network, per_request=forecast.per_request())
    strategy.start(scenario, outcomes[name].record.choices, past)
    for row in range(rows[0], len(trace)):
        if row in rows:
            strategy.plan(forecast.demand(rows.index(row)))
        strategy.observe(trace.head(row + 1))
    assert_same(strategy.take_changes(), outcomes[name].changes)
