"""What every forecaster must do. A new file in models/forecasters joins by itself."""

import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from traces import START, draw_requests, make_trace, trace_from

from cellcache import plugins
from cellcache.arrays import pair_keys
from cellcache.datasets.trace import Phase
from cellcache.errors import InputError
from cellcache.models.forecasting import forecast, load_forecaster, needs_training
from cellcache.models.retraining import refresh
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.store import ForecastStore
from cellcache.models.training import train

NAMES = plugins.names("forecaster")
SETTINGS = ModelSettings(rating={"epochs": 5}, forecast={"candidates": 60, "retrain_growth": 0.2})
DAY = 86400
DATES = {"validation_from": "2023-11-25", "test_from": "2023-11-29"}


def run(name, trace, folder, settings=SETTINGS):
    if needs_training(name):
        train(trace, settings, folder / "train")
    record = forecast(name, trace, folder / "train", settings, folder)
    stored = ForecastStore.open(folder, trace)
    outlooks = [stored.outlook(k) for k in range(len(stored))]
    return SimpleNamespace(name=name, trace=trace, folder=folder, record=record, outlooks=outlooks)


def assert_sound(outlook, trace, row):
    assert (
        outlook.requests.shape == outlook.steady.shape == (len(trace.stations), len(outlook.items))
    )
    assert (np.diff(outlook.items) > 0).all()
    assert (outlook.items < trace.catalog.known_before(row)).all()
    for rates in (outlook.requests, outlook.steady, outlook.unlisted, outlook.steady_unlisted):
        assert (np.isfinite(rates) & (rates >= 0)).all()
    assert outlook.seconds > 0
    local = outlook.local
    assert (np.diff(pair_keys(local.station, local.item)) > 0).all()
    assert (local.item < trace.catalog.known_before(row)).all()
    assert not np.isin(local.item, outlook.items).any()


def gappy_log():
    """Three days without requests fall in the test phase."""
    log = draw_requests()
    return log | {"time": log["time"] + 3 * DAY * (log["time"] > START + 16 * DAY)}


@pytest.fixture(scope="module", params=NAMES)
def done(request, tmp_path_factory):
    trace = trace_from(gappy_log(), split=DATES)
    return run(request.param, trace, tmp_path_factory.mktemp("run"))


def test_every_slot_with_requests_gets_a_sound_forecast(done):
    assert np.diff(done.trace.slot).max() > 1
    for outlook, row in zip(done.outlooks, done.trace.plan_rows, strict=True):
        assert_sound(outlook, done.trace, row)
        assert outlook.seconds == DAY
        assert not outlook.requests[0].any()


def test_forecasts_add_up_to_the_requests_that_came(done):
    expected = sum(o.coming_requests.sum() for o in done.outlooks[:-1])
    assert expected == pytest.approx(len(done.trace) - done.trace.plan_rows[0], rel=0.15)
    assert done.record.metrics["calibration"] == pytest.approx(1, abs=0.15)
    assert not done.record.metrics.keys() & done.record.curves.keys()


def test_later_requests_change_no_earlier_forecast(done, tmp_path):
    rows = done.trace.plan_rows
    same = int(np.searchsorted(rows, done.trace.start_of(Phase.TEST))) + 3
    row = rows[same - 1]
    log, other = gappy_log(), draw_requests(seed=1, users=90, items=400)
    log["time"][row:] += 5 * DAY
    for column in ("user", "item", "rating"):
        log[column] = [*log[column][:row], *other[column][row:]]
    log["films"] += [(item, "New (2023)", "Western|Noir") for item, _, _ in other["films"][150:]]
    changed = run(done.name, trace_from(log, split=DATES), tmp_path)
    for before, after in zip(done.outlooks[:same], changed.outlooks[:same], strict=True):
        np.testing.assert_equal(vars(before), vars(after))
    assert not np.array_equal(done.outlooks[same].requests, changed.outlooks[same].requests)


def test_the_same_input_gives_the_same_bytes(done, tmp_path):
    again = run(done.name, done.trace, tmp_path)
    files = [path.relative_to(tmp_path) for path in tmp_path.rglob("*.*")]
    assert len(files) >= 6
    assert all((tmp_path / f).read_bytes() == (done.folder / f).read_bytes() for f in files)
    assert again.record == done.record


def test_a_loaded_model_gives_the_last_stored_forecast(done):
    loaded = load_forecaster(done.folder / "model", done.trace).predict()
    np.testing.assert_array_equal(loaded.items, done.outlooks[-1].items)
    np.testing.assert_allclose(loaded.requests, done.outlooks[-1].requests, rtol=1e-3, atol=1e-9)


def test_unknown_users_and_items_are_taken_in(done, tmp_path):
    log = gappy_log()
    newcomers = [f"new{k // 2}" for k in range(200)]
    log["time"] = np.append(log["time"], log["time"][-1] + DAY + 1000 * np.arange(200))
    log["user"], log["item"] = log["user"] + newcomers, log["item"] + ["hit", "1"] * 100
    log["rating"] = np.append(log["rating"], np.full(200, 5.0))
    grown = trace_from(log, split=DATES)
    assert_sound(load_forecaster(done.folder / "model", grown).predict(), grown, len(grown))

    outlook, record = refresh(grown, done.folder / "model", SETTINGS, tmp_path)
    assert_sound(outlook, grown, len(grown))
    assert outlook.requests[:, outlook.items == len(grown.catalog) - 1].sum() > 0
    assert (record.metrics["new_users"], record.metrics["new_items"]) == (100, 1)
    assert record.metrics["drift_unknown_item_share"] > 0
    reloaded = load_forecaster(tmp_path / "model", grown).predict()
    np.testing.assert_allclose(reloaded.requests, outlook.requests, rtol=1e-4)
    record.save(tmp_path / "record.json")


def small_log(**changes):
    return draw_requests(requests=48, users=6, items=20, days=8) | changes


AWKWARD = {
    "a few dozen requests": lambda: trace_from(small_log()),
    "one user": lambda: trace_from(small_log(user=["1"] * 48)),
    "one item": lambda: trace_from(small_log(item=["1"] * 48)),
    "no genres": lambda: trace_from(small_log(films=[])),
    "constant ratings": lambda: trace_from(small_log(rating=np.zeros(48))),
    "some ratings": lambda: trace_from(small_log(rating=np.resize([-7, np.nan, 900], 48))),
    "empty cells": lambda: trace_from(small_log(), cells=20),
    "one instant": lambda: trace_from(small_log(time=np.full(48, START)), every="4 requests"),
    "web log": lambda: make_trace(300, web=True, every="25 requests"),
    "no training": lambda: replace(t := trace_from(small_log()), phase=np.maximum(t.phase, 1)),
    "no validation": lambda: replace(
        t := trace_from(small_log()), phase=(t.phase == 2) * np.int8(2)
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("name", NAMES)
def test_awkward_logs(name, case, tmp_path):
    done = run(name, AWKWARD[case](), tmp_path)
    for outlook, row in zip(done.outlooks, done.trace.plan_rows, strict=True):
        assert_sound(outlook, done.trace, row)
    assert done.outlooks[-1].requests.sum() + done.outlooks[-1].unlisted.sum() > 0
    done.record.save(tmp_path / "record.json")


def test_counting_and_reading_forecasts_import_no_torch():
    script = (
        "import sys, cellcache.models.counting.counter, cellcache.models.retraining\n"
        "from cellcache.models.forecasting import needs_training\n"
        "assert needs_training('learned') and not needs_training('decayed')\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'learned'"):
        needs_training("lerned")
    with pytest.raises(InputError, match="needs a rating model"):
        forecast("learned", make_trace(200), None, SETTINGS, tmp_path)
