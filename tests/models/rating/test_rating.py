import numpy as np
import pandas as pd
import pytest
import torch
from traces import make_trace, trace_from

from cellcache.errors import InputError
from cellcache.models.rating.fitting import Descent, fit, retrain
from cellcache.models.rating.model import RatingModel, Ratings
from cellcache.models.rating.svd import InfluenceSVD, Pairs
from cellcache.models.settings import ModelSettings, RatingSettings
from cellcache.models.training import train


def tiny_problem(users=5, items=4, **settings):
    random = np.random.default_rng(0)
    item, user = np.nonzero(
        (random.random((items, users)) < 0.6) | np.eye(items, users, dtype=bool)
    )
    svd = InfluenceSVD(users, items, RatingSettings(factors=3, **settings)).double()
    for parameter in svd.parameters():
        parameter.data = torch.tensor(random.normal(size=parameter.shape))
    return svd, Pairs(user, item)


@pytest.mark.parametrize("influence", ["printed", "normalised", "none"])
def test_gradients_agree_with_finite_differences(influence):
    svd, pairs = tiny_problem(influence=influence)

    def loss(*_):  # gradcheck nudges the parameters in place.
        return (1 - svd(pairs)).square().sum() / 2 + svd.penalty(0.3)

    assert torch.autograd.gradcheck(loss, tuple(svd.parameters()))


def test_predictions_follow_equation_5_term_by_term():
    svd, pairs = tiny_problem()
    predicted = svd(pairs).detach()
    u, user_bias, y, v, item_bias = (p.detach().numpy() for p in svd.parameters())
    for m, k, got in zip(pairs.user, pairs.item, predicted, strict=True):
        product = np.prod([1 - 1 / (1 + np.exp(-v[k] @ y[i])) for i in pairs.user[pairs.item == k]])
        assert got == pytest.approx(user_bias[m] + item_bias[k] + v[k] @ u[m] + 0.8 * (1 - product))


def test_only_the_printed_influence_saturates():
    pairs = Pairs(np.tile(np.arange(200), 4), np.repeat(np.arange(4), 200))
    slopes = {}
    for name in ("printed", "normalised"):
        svd, _ = tiny_problem(users=200, items=4, influence=name)
        slopes[name] = (
            torch.autograd.grad(svd.influence(pairs).sum(), svd.user_influence)[0].abs().max()
        )
    assert slopes["printed"] < 1e-20
    assert slopes["normalised"] > 0.01


@pytest.mark.parametrize("influence", ["printed", "normalised", "none"])
def test_the_stored_arrays_predict_what_the_module_does(influence):
    ratings, settings = Ratings.of(make_trace(800)), RatingSettings(influence=influence)
    descent = Descent(RatingModel.blank(settings.factors), ratings, settings, 0)
    for _ in range(3):
        descent.step(0.05)
    pairs = Pairs(ratings.user, ratings.item)
    standard = descent.svd(pairs) - descent.svd.influence(pairs)[pairs.item].mean()
    expected = (ratings.value.mean() + ratings.value.std() * standard.detach()).clip(0.5, 5)
    np.testing.assert_allclose(
        descent.model().predict(ratings.user, ratings.item), expected, atol=1e-5
    )


@pytest.fixture(scope="module")
def split():
    ratings = Ratings.of(make_trace(6000, users=150, items=120))
    held = np.random.default_rng(0).random(len(ratings)) < 0.2
    return ratings.select(~held), ratings.select(held)


def test_the_error_is_no_worse_than_surprises_default_svd(split):
    surprise = pytest.importorskip("surprise")
    known, held = split
    reader = surprise.Reader(rating_scale=(0.5, 5))
    data = surprise.Dataset.load_from_df(pd.DataFrame(vars(known)), reader).build_full_trainset()
    answers = (
        surprise.SVD(random_state=0).fit(data).test(list(zip(*vars(held).values(), strict=True)))
    )
    model, curves = fit(known, RatingSettings(epochs=300), 0)
    assert model.rmse(held) <= surprise.accuracy.rmse(answers, verbose=False)
    assert len(curves["loss"]) < 300


def test_the_scale_of_the_ratings_does_not_change_the_fit(split):
    known, held = split
    settings = RatingSettings(epochs=8)
    stars = fit(known, settings, 0)[0].predict(held.user, held.item)
    points = fit(Ratings(known.user, known.item, known.value * 40 - 100), settings, 0)[0]
    np.testing.assert_allclose((points.predict(held.user, held.item) + 100) / 40, stars, atol=2e-3)


def test_a_warm_start_learns_the_new_ratings(split):
    trace, settings = make_trace(3000), RatingSettings()
    first = fit(Ratings.of(trace.head(300)), settings, 0)[0]
    assert first.predict(np.array([10**6]), np.array([10**6])) == pytest.approx(first.mean)
    warmed, errors = retrain(first, trace, settings, 0)
    assert errors["rating_rmse_after"] < 0.9 * errors["rating_rmse_before"]
    assert warmed.rows == len(trace)


def test_implicit_ratings_count_only_past_repeats():
    trace = trace_from(
        {"time": np.arange(40) * 90000, "user": ["a"] * 40, "item": ["x", "y"] + ["x"] * 38}
    )
    assert Ratings.of(trace.head(2)).value.tolist() == [1, 1]
    assert Ratings.of(trace.head(5)).value.tolist() == [3, 1]
    assert Ratings.of(trace).value.tolist() == [5, 1]


def test_divergence_names_the_remedy(tmp_path):
    with pytest.raises(InputError, match=r"diverged; lower rating\.learning_rate"):
        train(make_trace(500), ModelSettings(rating={"learning_rate": 1000}), tmp_path)
    assert not list(tmp_path.iterdir())
