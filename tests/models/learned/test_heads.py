"""Heads and trees, on problems whose answer is known."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn.tree import DecisionTreeRegressor

from cellcache.models.learned.heads import Examples, Head
from cellcache.models.learned.model import corrected, poisson_deviance
from cellcache.models.learned.trees import Trees
from cellcache.models.settings import PreferenceModelSettings
from cellcache.models.tensors import load_weights, weights_of

NEW = {"network": lambda: Head(1, PreferenceModelSettings()), "trees": lambda: Trees(1)}


def rates_of(features):
    return np.exp(
        1.5 * (features[:, 0] > 0) * (features[:, -1] > 0) - 0.5 * features[:, 1].clip(-1, 1)
    )


def counts():
    random = np.random.default_rng(0)
    features = random.normal(size=(20_000, 3)).astype(np.float32)
    guess = random.uniform(0.5, 2, len(features)).astype(np.float32)
    examples = Examples(partial(poisson_deviance, 0), 1.0)
    examples.add((features, guess, random.poisson(guess * rates_of(features)).astype("f4")), 0)
    return features, examples


def outputs(head, features):
    return head(torch.from_numpy(features)).detach()[:, 0]


def error(head, features):
    got = corrected(torch.ones(1), outputs(head, features)).numpy()
    return np.abs(np.log(got / rates_of(features))).mean()


@pytest.mark.parametrize("kind", NEW)
def test_it_finds_the_rates_and_loads_as_it_was_stored(kind):
    (features, examples), head, loaded = counts(), NEW[kind](), NEW[kind]()
    assert error(head, features) > 0.4
    for seed in range(2):
        head.fit([examples], np.random.default_rng(seed))
        assert error(head, features) < 0.2
    weights = weights_of(head)
    assert all(value.dtype != object for value in weights.values())
    load_weights(loaded, weights)
    np.testing.assert_array_equal(outputs(loaded, features), outputs(head, features))


def test_the_stored_trees_reach_the_leaves_that_scikit_learn_does(monkeypatch):
    grown, fit = [], DecisionTreeRegressor.fit
    monkeypatch.setattr(
        DecisionTreeRegressor, "fit", lambda x, *a, **k: grown.append(x) or fit(x, *a, **k)
    )
    (features, examples), trees = counts(), Trees(1)
    trees.fit([examples], np.random.default_rng(0))
    values = [own[tree.apply(features)] for own, tree in zip(trees.value, grown, strict=True)]
    np.testing.assert_allclose(outputs(trees, features), sum(values), atol=1e-5)


def test_a_head_does_not_extrapolate():
    (_, examples), head = counts(), NEW["network"]()
    head.fit([examples], np.random.default_rng(0))
    # One at a time, since the rows of a batch may be rounded differently.
    far = outputs(head, np.array([[10, -10, 10]], np.float32))
    further = outputs(head, np.array([[1e4, -1e4, 1e4]], np.float32))
    assert far == further != 0
