from dataclasses import replace

import numpy as np
import pytest
from traces import make_trace

from cellcache.models.forecasters.learned import Learned
from cellcache.models.forecasting import forecast, load_forecaster
from cellcache.models.retraining import refresh
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.saved import SavedModel
from cellcache.models.training import train

SETTINGS = ModelSettings(rating={"epochs": 5})
TRACE = make_trace(3000, users=150, days=30)
SEEN = int(TRACE.slot_bounds[24])


@pytest.fixture(scope="module")
def standing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("standing")
    train(TRACE.head(SEEN), SETTINGS, folder / "train")
    forecast("learned", TRACE.head(SEEN), folder / "train", SETTINGS, folder)
    return folder / "model"


def spoiled(weights):
    """Heads that favour the least popular items, and are trusted wholly."""
    weights = weights | {"model_weight": np.array(1.0)}
    for name in ("slot_heads.stranger.direct.weight", "slot_heads.person.direct.weight"):
        weights[name] = weights[name].copy()
        weights[name][:, 0] -= 1.5
    return weights


def test_a_worse_model_is_not_promoted(standing, tmp_path, monkeypatch):
    def learn_badly(self, since):
        self.__init__(self.past, self.settings, spoiled(self.weights()))
        return {}

    monkeypatch.setattr(Learned, "learn", learn_badly)
    outlook, record = refresh(TRACE, standing, SETTINGS, tmp_path)
    assert record.choices == {"promoted": False}
    assert record.metrics["held_back_log_loss_new"] > record.metrics["held_back_log_loss_old"]
    assert (tmp_path / "model/weights.npz").read_bytes() == (standing / "weights.npz").read_bytes()
    np.testing.assert_allclose(
        outlook.requests, load_forecaster(standing, TRACE).predict().requests
    )
    kept = SavedModel.load(tmp_path / "model", TRACE)
    assert (len(kept.seen), kept.learned_rows) == (len(TRACE), SEEN)


def test_a_model_that_has_drifted_is_replaced(standing, tmp_path):
    model = SavedModel.load(standing, TRACE)
    replace(model, weights=spoiled(model.weights)).save(tmp_path / "stale")
    _, sound = refresh(TRACE, standing, SETTINGS, tmp_path / "sound")
    _, record = refresh(TRACE, tmp_path / "stale", SETTINGS, tmp_path)
    assert record.metrics["drift_log_loss"] > sound.metrics["drift_log_loss"] + 0.1
    assert record.choices["promoted"]
    promoted = SavedModel.load(tmp_path / "model", TRACE)
    assert promoted.learned_rows == len(TRACE) - record.metrics["held_back_requests"] > SEEN
    assert promoted.weights["rating.rows"] == promoted.learned_rows


def test_held_back_requests_teach_nothing(standing, tmp_path, monkeypatch):
    learned_from = []
    learn = Learned.learn
    monkeypatch.setattr(
        Learned, "learn", lambda f, row: learned_from.append(len(f.past)) or learn(f, row)
    )
    for end in (SEEN + 1, SEEN + 50, int(TRACE.slot_bounds[26]), len(TRACE)):
        _, record = refresh(TRACE.head(end), standing, SETTINGS, tmp_path)
        held_back = record.metrics["held_back_requests"]
        assert learned_from.pop() == end - held_back >= SEEN
        assert held_back >= 0.1 * (end - SEEN)


def test_updates_chain_repeat_and_follow_a_rollback(standing, tmp_path):
    refresh(TRACE.head(SEEN + 250), standing, SETTINGS, tmp_path / "first")
    _, second = refresh(TRACE, tmp_path / "first/model", SETTINGS, tmp_path / "second")
    assert second.metrics["new_requests"] == len(TRACE) - SEEN - 250
    for name in ("back", "again"):
        _, record = refresh(TRACE, standing, SETTINGS, tmp_path / name)
        assert record.metrics["new_requests"] == len(TRACE) - SEEN
    for file in (tmp_path / "back/model").iterdir():
        assert file.read_bytes() == (tmp_path / "again/model" / file.name).read_bytes()
    _, idle = refresh(TRACE, tmp_path / "back/model", SETTINGS, tmp_path / "idle")
    assert (idle.metrics["new_requests"], idle.choices["promoted"]) == (0, False)
