"""Networks and trees, on problems whose answer is known."""

import numpy as np
import pytest
from traces import make_trace

from cellcache.models.forecasters import learned
from cellcache.models.forecasting import forecast, load_forecaster
from cellcache.models.learning.datasets import RateDataset, corrected
from cellcache.models.learning.mlp import MLP
from cellcache.models.learning.trees import Forest, Trees, binned, boost
from cellcache.models.settings import ModelSettings
from cellcache.models.training import train


def rates_of(features):
    return np.exp(
        1.5 * (features[:, 0] > 0) * (features[:, -1] > 0) - 0.5 * features[:, 1].clip(-1, 1)
    )


def counts(columns=3):
    random = np.random.default_rng(0)
    features = random.normal(size=(20_000, columns)).astype(np.float32)
    prior = random.uniform(0.5, 2, (len(features), 1))
    dataset = RateDataset(0, 1.0)
    dataset.add(
        (features, prior, random.poisson(prior * rates_of(features)[:, None]) * 1.0), 1.0, 0
    )
    return features, dataset


def error(regressor, features):
    got = corrected(np.ones((len(features), 1)), regressor.predict(features.T))[:, 0]
    return np.abs(np.log(got / rates_of(features))).mean()


@pytest.mark.parametrize("new", [lambda: MLP(3, 32, 1), lambda: Trees(1)], ids=["network", "trees"])
def test_it_finds_the_rates_and_loads_as_it_was_stored(new):
    (features, dataset), regressor = counts(), new()
    assert error(regressor, features) > 0.4
    for _ in range(2):
        regressor.fit(dataset)
        assert error(regressor, features) < 0.2
    weights = regressor.weights()
    assert all(value.dtype != object for value in weights.values())
    loaded = type(regressor).from_weights(weights)
    np.testing.assert_array_equal(loaded.predict(features.T), regressor.predict(features.T))


def test_the_stored_trees_predict_what_scikit_learn_does():
    rows = counts()[1].poisson_rows(0, 5000)
    in_bins, edges = binned(rows)
    model = boost(in_bins, ((0.05, 3), (0.3, 10)), 0)
    got = np.exp(Forest.of(model, edges).predict(rows.features.T))
    np.testing.assert_allclose(got, model.predict(in_bins.features), rtol=1e-5)


def test_a_stored_network_ignores_later_features_until_it_learns_them():
    (features, wider), network = counts(columns=4), MLP(3, 32, 1)
    network.fit(counts()[1])
    np.testing.assert_array_equal(network.predict(features.T), network.predict(features.T[:3]))
    before = error(network, features)
    for _ in range(4):
        network.fit(wider)
    assert error(network, features) < 0.7 * before


def test_trees_that_win_on_the_validation_phase_are_used_and_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(learned, "_FEWEST_REQUESTS_FOR_TREES", 0)
    monkeypatch.setattr(MLP, "fit", lambda self, dataset: self.last.bias.data.fill_(3))
    trace, settings = make_trace(web=True), ModelSettings(rating={"epochs": 2})
    train(trace, settings, tmp_path / "trained")
    record = forecast("learned", trace, tmp_path / "trained", settings, tmp_path)
    assert record.choices["load_regressor"] == "trees"
    assert record.metrics["calibration"] == pytest.approx(1, abs=0.2)
    assert "load.0.later.leaf" in load_forecaster(tmp_path / "model", trace).weights()
