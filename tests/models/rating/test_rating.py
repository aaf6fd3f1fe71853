import numpy as np
import pandas as pd
import pytest
import torch
from traces import make_trace, trace_from

from cellcache.errors import InputError
from cellcache.models.optimiser import Adam
from cellcache.models.rating import objective
from cellcache.models.rating.fitting import fit, retrain
from cellcache.models.rating.model import Ratings
from cellcache.models.rating.objective import Pairs
from cellcache.models.settings import ModelSettings, RatingSettings
from cellcache.models.training import train


def tiny_problem(users=5, items=4):
    random = np.random.default_rng(0)
    item, user = np.nonzero(
        (random.random((items, users)) < 0.6) | np.eye(items, users, dtype=bool)
    )
    shapes = [(users, 3), users, (users, 3), (items, 3), items]
    parameters = [torch.tensor(random.normal(size=s), requires_grad=True) for s in shapes]
    return objective.Parameters(*parameters), Pairs(user, item)


@pytest.mark.parametrize("influence", ["printed", "normalised", "none"])
def test_gradients_agree_with_finite_differences(influence):
    parameters, pairs = tiny_problem()
    settings = RatingSettings(influence=influence)

    def loss(*tensors):
        given = objective.Parameters(*tensors)
        errors = 1 - objective.predictions(
            given, pairs, objective.influence(given, pairs, settings)
        )
        return errors.square().sum() / 2 + objective.penalty(given, 0.3, 0.2)

    assert torch.autograd.gradcheck(loss, tuple(parameters))


def test_predictions_follow_equation_5_term_by_term():
    parameters, pairs = tiny_problem()
    influence = objective.influence(parameters, pairs, RatingSettings())
    predicted = objective.predictions(parameters, pairs, influence).detach()
    u, user_bias, y, v, item_bias = (p.detach().numpy() for p in parameters)
    for m, k, got in zip(pairs.user, pairs.item, predicted, strict=True):
        product = np.prod([1 - 1 / (1 + np.exp(-v[k] @ y[i])) for i in pairs.user[pairs.item == k]])
        assert got == pytest.approx(user_bias[m] + item_bias[k] + v[k] @ u[m] + 0.8 * (1 - product))


def test_only_the_printed_influence_saturates():
    parameters, _ = tiny_problem(users=200, items=4)
    pairs = Pairs(np.tile(np.arange(200), 4), np.repeat(np.arange(4), 200))
    slopes = {}
    for name in ("printed", "normalised"):
        term = objective.influence(parameters, pairs, RatingSettings(influence=name))
        slopes[name] = torch.autograd.grad(term.sum(), parameters.user_influence)[0].abs().max()
    assert slopes["printed"] < 1e-20
    assert slopes["normalised"] > 0.01


def test_adam_takes_the_steps_of_its_paper():
    parameter = torch.tensor([1.0, -2.0], dtype=torch.double, requires_grad=True)
    adam = Adam([parameter], momentum=0.7)
    expected, mean, square = np.array([1.0, -2.0]), 0, 0
    for step in range(1, 6):
        (parameter**4).sum().backward()
        adam.step(0.1)
        mean, square = 0.7 * mean + 1.2 * expected**3, 0.99 * square + 0.16 * expected**6
        expected = expected - 0.1 * mean / (1 - 0.7**step) / np.sqrt(square / (1 - 0.99**step))
    np.testing.assert_allclose(parameter.detach(), expected, rtol=1e-6)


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
