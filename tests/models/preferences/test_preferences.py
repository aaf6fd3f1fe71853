"""Wu et al.'s equations, recomputed with dense matrices."""

from types import SimpleNamespace

import numpy as np
import pytest
from traces import START, draw_requests, trace_from

from cellcache.arrays import split_keys
from cellcache.evaluation.backtest import backtest
from cellcache.models.forecasting import create, start
from cellcache.models.preferences.genres import GenrePreference, Histories
from cellcache.models.preferences.profiles import Profiles
from cellcache.models.preferences.scores import SimilarUsers
from cellcache.models.rating.fitting import fit
from cellcache.models.rating.model import Ratings
from cellcache.models.settings import ModelSettings, RatingSettings
from cellcache.models.training import train


@pytest.fixture(scope="module", params=[False, True], ids=["films", "web"])
def dense(request):
    log = draw_requests(700, users=30, items=80, web=request.param)
    log["films"] = [(i, t, g + "|Short" * (int(i) % 3 == 0)) for i, t, g in log.get("films", [])]
    trace = trace_from(log)
    ratings = Ratings.of(trace)
    r = np.zeros((len(trace.user_ids), len(trace.catalog)))
    r[ratings.user, ratings.item] = ratings.value
    h, genres = (r > 0).astype(float), trace.catalog.genres.toarray()
    profiles = Profiles(trace)
    for row in trace.slot_bounds:
        profiles.observe(trace.head(row))
    q, w = (m @ genres / (m @ genres).sum(axis=1, keepdims=True) for m in (h, r))
    a, p = h.sum(axis=1) / h.sum(), h.sum(axis=0) / h.sum()
    return SimpleNamespace(**locals())


def similar_by_hand(dense, search, user):
    order = np.roll(search.circle(), -search.first_visits(np.array([user]))[0])
    order = order[order != user]
    similarity = np.corrcoef(dense.q)[user, order]
    observed = int(len(search.circle()) / np.e)
    better = order[observed:][similarity[observed:] > similarity[:observed].max() + 1e-6]
    return set(better) or {order[similarity[:observed].argmax()]}


def test_features(dense):
    profiles, users = dense.profiles, np.arange(len(dense.h))
    np.testing.assert_allclose(profiles.user_items[users] / dense.h.sum(), dense.a)
    np.testing.assert_allclose(profiles.item_users / dense.h.sum(), dense.p)
    np.testing.assert_allclose(profiles.genre_preference(users), dense.q, rtol=1e-5)
    np.testing.assert_allclose(profiles.genre_rating(users), dense.w, rtol=1e-5)


def test_the_module_gives_q_and_w_for_the_genres_that_each_person_met(dense):
    trace, genre_of = dense.trace, np.arange(len(dense.trace.catalog)) % 7
    latest = dense.profiles.histories.latest(np.arange(len(dense.h)), len(trace))
    histories = Histories(latest, genre_of, trace)
    shares, met = GenrePreference()(histories).detach(), split_keys(histories.genres.keys)
    for got, matrix in zip(shares, (dense.h, dense.r), strict=False):
        sums = matrix @ np.eye(7)[genre_of]
        np.testing.assert_allclose(got, (sums / sums.sum(axis=1, keepdims=True))[met], rtol=1e-5)
    assert len(met[0]) == np.count_nonzero(sums)


@pytest.mark.parametrize("is_loyal", [True, False])
def test_the_module_learns_whether_people_keep_to_their_genres(is_loyal):
    random = np.random.default_rng(0)
    user = random.integers(40, size=3000)
    folder = user if is_loyal else random.integers(40, size=3000)
    items = [f"/{f}/{random.integers(50)}" for f in folder]
    trace = trace_from(
        {"time": START + 600 * np.arange(3000), "user": map(str, user), "item": items}
    )
    module = GenrePreference()
    losses = module.fit(trace, 0)
    assert losses[-1][1] < losses[0][1]
    everyones_weight = module.logits.softmax(0)[-1]
    assert everyones_weight < 0.05 if is_loyal else everyones_weight > 0.7


def test_forgetting_lets_the_score_follow_the_news():
    """Each day has articles of its own, as many as the cache holds."""
    random, day = np.random.default_rng(0), np.arange(3000) // 300
    log = {"time": START + 288 * np.arange(3000), "user": map(str, random.integers(150, size=3000))}
    trace = trace_from(
        log | {"item": map(str, 10 * day + random.integers(10, size=3000))}, every="1h"
    )
    names = ["preference", "recent-preference", "decayed"]
    table = backtest(trace, ModelSettings(rating={"epochs": 3}), 0.1, names)
    printed, recent, counted = table.hit_ratio
    assert recent >= 0.98 * counted > 1.5 * printed


@pytest.mark.parametrize("most", [1000, 12])
def test_similar_users_follow_the_stopping_rule(dense, most):
    search, users = SimilarUsers(dense.profiles, most, seed=3), np.arange(len(dense.h))
    assert len(set(search.circle())) == min(most, len(users))
    position, similar = search.find(users)
    for user in users:
        assert set(similar[position == user]) == similar_by_hand(dense, search, user)


def test_demand_is_in_proportion_to_equation_12(dense):
    trace, h = dense.trace, dense.h
    model = fit(dense.ratings, RatingSettings(epochs=5, penalty=1), 0)[0]
    search = SimilarUsers(dense.profiles, 1000, seed=0)
    xi = np.zeros((len(trace.stations), h.shape[1]))
    for user in range(len(h)):
        recommended = h[list(similar_by_hand(dense, search, user))].any(axis=0) & (h[user] == 0)
        predicted = model.predict(np.full(h.shape[1], user), np.arange(h.shape[1]))
        gamma = predicted + model.highest * dense.genres @ dense.w[user]
        xi[trace.station[trace.user == user][-1]] += dense.a[user] * dense.p * gamma * recommended

    # Everyone is active in the second half, so every score is taken away and made again.
    assert len(set(trace.user[350:])) == len(h)
    forecaster = create("preference", trace.head(350), ModelSettings(), model.weights())
    forecaster.predict()
    forecaster.observe(trace)
    outlook = forecaster.predict()
    np.testing.assert_array_equal(outlook.items, np.flatnonzero(xi.any(axis=0)))
    for got, expected in zip(outlook.requests[1:], xi[1:, outlook.items], strict=True):
        np.testing.assert_allclose(got / got.sum(), expected / expected.sum(), rtol=1e-3)


@pytest.mark.parametrize(
    ("signal", "change"),
    [
        ("ratings", lambda log: {"rating": 5.5 - log["rating"]}),
        ("genres", lambda log: {"films": [(i, t, "AB"[int(i) % 2]) for i, t, _ in log["films"]]}),
    ],
)
@pytest.mark.parametrize("name", ["preference", "recent-preference", "learned"])
def test_a_signal_that_is_left_out_no_longer_matters(name, signal, change, tmp_path):
    def demand(log, without):
        trace = trace_from(log)
        settings = ModelSettings(forecast={"without": without})
        forecaster = start(name, trace, tmp_path, settings)
        forecaster.learn(0)
        return forecaster.predict().requests

    log = draw_requests(700, users=30, items=80)
    train(trace_from(log), ModelSettings(rating={"epochs": 3}), tmp_path)
    assert not np.array_equal(demand(log, []), demand(log | change(log), []))
    np.testing.assert_array_equal(demand(log, [signal]), demand(log | change(log), [signal]))
