"""The table of where preferences pay, against a recount of every cell with every item."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from traces import START, draw_requests, make_trace, trace_from

from cellcache.datasets.trace import Phase
from cellcache.models import preference_gain
from cellcache.models.forecasting import forecast, one_thread, start, walk
from cellcache.models.gain import measuring, replay
from cellcache.models.gain.cells import Cells, best_shrinkages
from cellcache.models.gain.sampling import weighted_sample
from cellcache.models.settings import ModelSettings
from cellcache.models.training import train
from cellcache.records import Record

QUICK = {"most_steps": 5, "head_steps": 10, "request_heads": False}
SETTINGS = ModelSettings(rating={"epochs": 3}, forecast={"retrain_growth": 10, "model": QUICK})
SHRINKAGE = 16.0


@pytest.fixture(autouse=True)
def short_logs_count(monkeypatch):
    monkeypatch.setattr(measuring, "_FEWEST_REQUESTS", 100)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A web log whose requests come in four bursts a day, and `learned` before its test phase."""
    log = draw_requests(1500, users=32, items=150, days=14, web=True)
    log["time"] = np.sort(log["time"] // 21600 * 21600 + log["time"] % 600)
    trace = trace_from(log)
    folder = tmp_path_factory.mktemp("trained")
    train(trace, SETTINGS, folder)
    forecaster = start("learned", trace, folder, SETTINGS)
    with one_thread():
        for _ in walk(forecaster, trace, Record(), ""):
            if len(forecaster.past) == trace.start_of(Phase.TEST):
                break
    return trace, forecaster.with_weights(forecaster.weights() | {"model_weight": np.array(0.75)})


def best_items(demand, size, capacity):
    held = set()
    for item in sorted(range(len(size)), key=lambda i: (-demand[i] / size[i], -i)):
        if size[item] <= capacity and demand[item] > 0:
            if size[list(held)].sum() + size[item] > capacity:
                break
            held.add(item)
    return held


def demands(trace, model, plan, row, members):
    """By the equations of `replay`, for one cell and all items."""
    earlier = np.flatnonzero(np.isin(trace.user[:row], members))
    weights = 0.5 ** ((row - earlier) / model.half_life)
    own = np.bincount(trace.item[earlier], weights, len(trace.catalog))
    counts, by_model = (
        (own + SHRINKAGE * shares.astype(float)) / (own.sum() + SHRINKAGE)
        for shares in (plan.counted, plan.shares)
    )
    here = np.isin(plan.users, members)
    people = plan.own.toarray()[here].sum(axis=0) + plan.common[here].sum() * plan.shares
    strangers = plan.strangers * len(members) / len(trace.user_ids)
    requests = strangers + plan.requests[here].sum()
    learned = people + strangers * by_model
    blend = model.weight * learned + (1 - model.weight) * requests * counts
    return {"counts": counts, "preferences": blend}


def recount(trace, model, seconds, people):
    """`[requests, hits, requested bytes, origin bytes, fill bytes]` by cache and forecast."""
    period = (trace.time - START) // seconds
    validation = period[trace.phase == Phase.VALIDATION]
    typical = len(validation) / len(set(validation))
    order = np.argsort(measuring.user_ranks(trace, SETTINGS.seed))
    size = trace.catalog.size
    totals = {}
    before = {}
    for number in np.unique(period[trace.phase == Phase.TEST]):
        rows = np.flatnonzero(period == number)
        row = rows[0]
        plan = model.forecast(trace.head(row), START + (period[row - 1] + 1) * seconds, typical)
        if number == period[-1]:
            rows = rows[:0]
        for first in range(0, len(order), people):
            members = order[first : first + people]
            asked = trace.item[rows[np.isin(trace.user[rows], members)]]
            for name, demand in demands(trace, model, plan, row, members).items():
                for cache, (_, capacity) in measuring.cache_sizes(trace).items():
                    held = best_items(demand, size, capacity)
                    hit = np.isin(asked, list(held))
                    fills = size[list(held - before.get((first, name, cache), held))].sum()
                    origin = size[asked[~hit]].sum() + fills
                    figures = [len(asked), hit.sum(), size[asked].sum(), origin, fills]
                    totals[cache, name] = totals.get((cache, name), 0) + np.array(figures)
                    before[first, name, cache] = held
    return totals


def test_with_every_cell_and_period_it_equals_a_plain_recount(fitted, monkeypatch):
    trace, learned = fitted
    monkeypatch.setattr(measuring, "_CELLS", 1000)
    monkeypatch.setattr(replay, "_LISTED_CACHES", 1000)
    monkeypatch.setattr(measuring, "best_shrinkages", lambda *given: [SHRINKAGE] * 6)
    table = learned.preference_gain(trace)
    assert sorted(set(table.people_per_cell)) == [1, 3, 10, 30]
    assert (table.sampled_requests == table.requests).all()
    table = table.set_index(["plan_every", "people_per_cell", "cache", "forecast"])
    for every, people in (("10min", 3), ("1d", 1), ("1d", 10)):
        totals = recount(trace, learned.frozen(), measuring.PLAN_EVERY[every], people)
        assert len(totals) == 4
        for case, figures in totals.items():
            assert figures.min() > 0
            row = table.loc[(every, people, *case), list(preference_gain.TOTALS)]
            # Rounding may swap two items that are wanted alike.
            np.testing.assert_allclose(row.to_numpy(float), figures, rtol=0.02)


def test_samples_of_cells_average_to_all_cells(fitted, monkeypatch):
    trace, learned = fitted
    monkeypatch.setattr(measuring, "PLAN_EVERY", {"10min": 600})
    monkeypatch.setattr(measuring, "PEOPLE_PER_CELL", (1,))
    monkeypatch.setattr(measuring, "_CELLS", 5)
    some = learned.preference_gain(trace)
    monkeypatch.setattr(measuring, "_CELLS", 1000)
    every = learned.preference_gain(trace)
    assert (some.sampled_requests < 0.7 * every.sampled_requests).all()
    np.testing.assert_allclose(some.hits, every.hits, rtol=0.25)
    np.testing.assert_allclose(some.fill_bytes, every.fill_bytes, rtol=0.3)


def test_weighted_samples_are_unbiased():
    random = np.random.default_rng(0)
    claims = random.pareto(0.8, 40) + 0.2
    values = random.random(40)
    samples = [weighted_sample(claims, 8, random) for _ in range(5000)]
    assert {len(chosen) for chosen, _ in samples} == {8}
    estimates = [values[chosen] @ weights for chosen, weights in samples]
    assert np.mean(estimates) == pytest.approx(values.sum(), rel=0.03)


def test_a_persons_demand_adds_up_to_their_requests(fitted):
    trace, learned = fitted
    row = trace.start_of(Phase.TEST) + 50
    plan = learned.frozen().forecast(trace.head(row), trace.time[row], 25)
    demand = plan.own.sum(axis=1) + plan.common * plan.shares.sum()
    np.testing.assert_allclose(demand, plan.requests, rtol=0.02)


def test_no_plan_sees_a_later_request(fitted):
    """In the test phase, each period asks only for items that no cache has reason to hold yet."""
    trace, learned = fitted
    test = trace.start_of(Phase.TEST)
    _, period = np.unique((trace.time[test:] - START) // 600, return_inverse=True)
    size = trace.catalog.size
    asked = np.bincount(trace.item[:test])
    least_wanted = np.argsort(asked / size[: len(asked)])
    other = replace(trace, item=np.append(trace.item[:test], least_wanted[period]))
    table = learned.preference_gain(other).query("plan_every == '10min' and cache == 'small'")
    assert len(table) == 8
    assert not table.hits.any()


def test_counts_go_by_a_cells_own_requests_only_where_people_repeat_themselves():
    random = np.random.default_rng(0)
    user = random.integers(20, size=3000)
    found = []
    for item in (10 * user + random.integers(10, size=3000), random.integers(200, size=3000)):
        log = {
            "time": START + 600 * np.arange(3000),
            "user": map(str, user),
            "item": map(str, item),
        }
        trace = trace_from(log)
        cells = Cells(trace, np.arange(20), 1, slice(0, 3000))
        found += best_shrinkages(trace, [cells], [(2000, 2500)], np.ones(3000))
    assert found[0] <= 4
    assert found[1] >= 256


@pytest.mark.parametrize("macros", [1, 2])
def test_the_stage_writes_it_and_forecasts_the_same(macros, tmp_path):
    trace = make_trace(1500, days=14, network={"cells": 4, "macros": macros})
    train(trace, SETTINGS, tmp_path)
    files = {}
    for wanted in (True, False):
        given = {"preference_gain": wanted, "per_macro_cell": True}
        settings = SETTINGS.model_copy(
            update={"forecast": SETTINGS.forecast.model_copy(update=given)}
        )
        folder = tmp_path / str(wanted)
        folder.mkdir()
        forecast("learned", trace, tmp_path, settings, folder, for_report=True)
        paths = (path for path in folder.rglob("*") if path.suffix not in ("", ".json", ".csv"))
        files[wanted] = {path.relative_to(folder): path.read_bytes() for path in paths}
    assert files[True] == files[False] != {}
    assert preference_gain.load(tmp_path / "False") is None
    table = preference_gain.load(tmp_path / "True")
    assert tuple(table.columns) == preference_gain.COLUMNS
    assert set(table.plan_every) == {"10min", "1d"}


def test_a_short_log_is_not_measured(fitted, monkeypatch):
    monkeypatch.undo()
    assert fitted[1].preference_gain(fitted[0]) is None


def test_loading_needs_no_torch():
    code = "import sys, cellcache.models.preference_gain; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
