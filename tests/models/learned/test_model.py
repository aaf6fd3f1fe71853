"""The preference model as one module: what it stores, and what its vectors are made of."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from traces import START, make_trace, trace_from

from cellcache.datasets.renumbering import Renumbering
from cellcache.models.forecasters.learned import Learned
from cellcache.models.forecasting import forecast, load_forecaster
from cellcache.models.learned.model import PreferenceModel
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.saved import SavedModel
from cellcache.models.storage.store import ForecastStore
from cellcache.models.tensors import weights_of
from cellcache.models.training import train

SETTINGS = ModelSettings(rating={"epochs": 5}, forecast={"retrain_growth": 1})


def trained(trace, folder, settings=SETTINGS):
    train(trace, settings, folder / "trained")
    record = forecast("learned", trace, folder / "trained", settings, folder)
    return record, load_forecaster(folder / "model", trace)


def test_every_part_is_trained_and_saved_with_the_one_module(tmp_path):
    trace = make_trace(every="4h", days=2)
    record, forecaster = trained(trace, tmp_path)
    assert isinstance(forecaster.model, torch.nn.Module)
    saved = SavedModel.load(tmp_path / "model", trace).weights
    untrained = weights_of(PreferenceModel(SETTINGS, {}))
    assert [name for name in untrained if np.array_equal(saved[name], untrained[name])] == []
    for part in ("encoder", "volume", "stranger", "person", "reuse", "next"):
        assert len(record.curves[f"{part}_loss"]) >= 2


def test_its_sizes_are_parameters_and_the_request_heads_have_a_switch(tmp_path):
    own = {"size": 6, "vocabulary": 10, "head_width": 4, "request_heads": False}
    trace, settings = make_trace(600), ModelSettings(rating={"epochs": 2}, forecast={"model": own})
    _, forecaster = trained(trace, tmp_path, settings)
    assert forecaster.model.encoder.learned_parts.shape == (11, 6)
    assert forecaster.model.slot_heads["person"].first.bias.shape == (4,)
    assert not len(ForecastStore.open(tmp_path, trace).per_request().lifetimes)


def test_a_new_film_is_forecast_for_its_genres_fans_before_its_first_request(tmp_path):
    """Each day brings a film of each of two genres, and each cell watches one genre alone."""
    random, day = np.random.default_rng(0), np.arange(3000) // 60
    user = random.integers(20, size=3000)
    films = [(str(k), "", ("Horror", "Comedy")[k % 2]) for k in range(100)]
    log = {"time": START + 86400 * day + 60, "user": map(str, user), "films": films}
    trace = trace_from(log | {"item": map(str, 2 * day + user % 2)}, cells=2)
    trace.station[:] = 1 + user % 2
    released = np.arange(100) // 2
    catalog = replace(trace.catalog, release=START + 86400.0 * released, known_from=60 * released)
    trace = replace(trace, catalog=catalog)
    trained(trace, tmp_path)
    outlook = ForecastStore.open(tmp_path, trace).outlook(len(trace.plan_rows) - 2)
    for station in (1, 2):
        (wanted,) = set(trace.item[-60:][trace.station[-60:] == station])
        assert wanted not in trace.item[:-60]
        requests = outlook.requests[station]
        assert requests[outlook.items == wanted] > 0.6 * requests.sum()


def test_items_keep_their_learned_vectors_under_other_codes():
    parts = np.arange(8.0).reshape(4, 2)
    weights = {"encoder.vocabulary": np.array([1, 4, 6]), "encoder.learned_parts": parts}
    codes = Renumbering(users=np.arange(0), items=np.array([6, 2, 1]))
    moved = Learned.renumbered(weights, codes)
    assert moved["encoder.vocabulary"].tolist() == [0, 2]
    assert moved["encoder.learned_parts"] == pytest.approx(parts[[0, 3, 1]])
