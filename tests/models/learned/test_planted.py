"""The learned forecasters find what was planted in a log, and the backtest shows it."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from traces import START, make_trace, trace_from

from cellcache.evaluation.backtest import backtest
from cellcache.models.counting.counts import Volume
from cellcache.models.forecasting import forecast
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.store import ForecastStore, with_tail
from cellcache.models.training import train

SETTINGS = ModelSettings(rating={"epochs": 5}, forecast={"stride": 1, "retrain_growth": 1})


def sessions():
    """One user at a time stays within one of ten series, and repeats no episode."""
    random = np.random.default_rng(0)
    user, item = [], []
    for person in range(50):
        item += list(60 * random.integers(10) + random.permutation(60))
        user += [person] * 60
    log = {
        "time": START + 10 * np.arange(len(user)),
        "user": map(str, user),
        "item": map(str, item),
    }
    return trace_from(log, cells=1, every="21 requests")


def hits(trace, items, name="learned", without=(), **rating):
    """With room for so many `items`."""
    hidden = SETTINGS.forecast.model_copy(update={"without": without})
    settings = ModelSettings(rating=rating or SETTINGS.rating, forecast=hidden)
    return backtest(trace, settings, items / len(trace.catalog), [name], False).hit_ratio[0]


def log_of(user, item, seconds, **columns):
    time = START + seconds * np.arange(len(user))
    return {"time": time, "user": map(str, user), "item": map(str, item), **columns}


def test_active_users_are_worth_more_than_counts():
    signals = ("genres", "active-users")
    table = backtest(sessions(), SETTINGS, 40 / 600, ["decayed", "learned"], signals)
    table = table.set_index(["forecaster", "without"])
    whole = table.hit_ratio["learned", ""]
    assert whole > max(2 * table.hit_ratio["decayed", ""], 0.45)
    gains = table.loc["learned"].drop("")
    np.testing.assert_allclose(gains.gain, whole - gains.hit_ratio)
    assert 0 < gains.gain_low["active-users"] < gains.gain_high["active-users"]
    assert gains.gain["genres"] == gains.gain_high["genres"] == 0, "this log has no genres"


@pytest.mark.parametrize("name", ["learned", "boosted"])
def test_it_finds_that_people_repeat_themselves(name):
    """Twelve people take turns with favourites of their own, so the latest counts mislead."""
    random = np.random.default_rng(0)
    user = np.repeat(random.integers(12, size=36), 40)
    item = 8 * user + random.integers(8, size=len(user))
    trace = trace_from(log_of(user, item, 10), cells=1, every="13 requests")
    assert hits(trace, 8, name) > 1.15 * hits(trace, 8, "decayed")


def test_it_finds_a_taste_for_one_genre_among_thousands():
    """Passers-by make all items known. Then listeners, eight at a time, each play one artist."""
    random = np.random.default_rng(0)
    known = [f"{a}-{k}" for a in range(5200) for k in range(12 if a < 96 else 1)]
    plays = [
        (3 * (a // 8) + k // 4 + 1, f"fan{a}", f"{a}-{k}") for a in range(96) for k in range(12)
    ]
    day, user, item = zip(
        *((0, name, name) for name in random.permutation(known)), *sorted(plays), strict=True
    )
    films = [(name, "", name.split("-")[0]) for name in known]
    log = {"time": START + 86400 * np.array(day), "user": user, "item": item, "films": films}
    trace = trace_from(log, cells=1, split={"validation_from": "94%", "test_from": "96%"})
    assert trace.catalog.genres.shape[1] == 5200
    assert hits(trace, 96) > max(2 * hits(trace, 96, without=("genres",)), 0.6)


def test_it_finds_what_ratings_tell():
    """Everyone rates the same ten films first. Their ratings tell which films come next."""
    random, user, item, rating = np.random.default_rng(0), [], [], []
    for person in range(70):
        side = random.integers(2)
        later = 10 + 2 * random.permutation(30)[:10] + side
        films = [*random.permutation(10), *later]
        user, item = user + [person] * 20, item + films
        rating += [5.0 if film % 2 == side else 1.0 for film in films]
    trace = trace_from(
        log_of(user, item, 7200, rating=np.array(rating)), cells=1, every="10 requests"
    )
    with_them, without = (
        hits(trace, 30, without=w, epochs=30, penalty=1) for w in ((), ("ratings",))
    )
    assert with_them > without + 0.1


def test_it_finds_what_usually_follows():
    """Everyone walks some way along one chain of items, from a place of their own."""
    random = np.random.default_rng(0)
    item = random.permutation(100)[
        (random.integers(100, size=(40, 1)) + np.arange(24)).ravel() % 100
    ]
    trace = trace_from(log_of(np.repeat(np.arange(40), 24), item, 10), cells=1, every="7 requests")
    assert hits(trace, 8) > max(1.3 * hits(trace, 8, without=("sequence",)), 0.5)


def test_each_cell_gets_candidates_of_its_own(tmp_path):
    random = np.random.default_rng(0)
    user = random.integers(24, size=3000)
    trace = trace_from(
        log_of(user, 10 * user + random.integers(10, size=3000), 4000), cells=8, every="10d"
    )
    few = ModelSettings(rating={"epochs": 3}, forecast={"candidates": 30})
    train(trace, few, tmp_path / "trained")
    with patch.object(Volume, "candidates", lambda self, least: least):
        forecast("learned", trace, tmp_path / "trained", few, tmp_path)
    outlook = ForecastStore.open(tmp_path, trace).outlook(len(trace.plan_rows) - 1)
    asked = set(zip(trace.station, trace.item, strict=True))
    own = set(zip(outlook.local.station, outlook.local.item, strict=True))
    assert len(outlook.items) == 30 and len(own & asked) > 120
    assert np.bincount(outlook.local.station).max() <= 30

    whole = with_tail(outlook, trace, 1)
    np.testing.assert_allclose(whole.coming_requests, outlook.coming_requests, rtol=1e-6)
    column = np.searchsorted(whole.items, outlook.local.item)
    np.testing.assert_allclose(
        whole.requests[outlook.local.station, column], outlook.local.requests
    )
    stations = np.array([5, 2])
    region = replace(trace, stations=("macro", "cell"))
    part = ForecastStore.open(tmp_path, trace).part(region, np.array([1, 0]), stations, 0.5, 0)
    first = ForecastStore.open(tmp_path, trace).outlook(0).of_stations(stations, 0.5)
    assert len(first.local.item)
    np.testing.assert_equal(part.outlook(1).local, first.local)


def test_it_learns_to_expect_an_item_that_is_about_to_be_released():
    """Each day's requests are all for that day's release, which has no counts yet."""
    day = np.arange(3000) // 60
    log = {"time": START + 86400 * day + 60, "user": map(str, range(3000)), "item": map(str, day)}
    trace = trace_from(log, cells=1)
    days = np.arange(len(trace.catalog))
    catalog = replace(trace.catalog, release=START + 86400.0 * days, known_from=60 * days)
    table = backtest(replace(trace, catalog=catalog), SETTINGS, 0.02, ["decayed", "learned"], False)
    assert table.hit_ratio.tolist() == [0, 1]


def test_where_there_is_nothing_to_learn_it_does_as_well_as_counts():
    table = backtest(make_trace(3000, web=True), SETTINGS, 0.1, ["decayed", "learned"], False)
    assert table.log_loss[1] < table.log_loss[0] + 0.02
