"""The train stage: the rating model and Wu et al.'s features, from the training phase alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cellcache.datasets.trace import Phase, Trace
from cellcache.models.forecaster import Weights
from cellcache.models.forecasting import one_thread
from cellcache.models.preferences.profiles import Profiles
from cellcache.models.rating.fitting import fit, recent_ratings
from cellcache.models.rating.model import RatingModel, Ratings
from cellcache.models.settings import ModelSettings
from cellcache.models.store import SavedModel, save_arrays
from cellcache.records import Record


@one_thread()
def train(trace: Trace, settings: ModelSettings, folder: Path) -> Record:
    """Fit and save the rating model, and write the features to `folder/features.npz`."""
    past = trace.head(trace.start_of(Phase.VALIDATION))
    ratings = recent_ratings(past, settings.rating)
    model, curves = fit(ratings, settings.rating, settings.seed)
    model = replace(model, rows=len(past))
    # The forecast settings are left out: this stage does not run again when they change.
    used = ModelSettings(seed=settings.seed, rating=settings.rating)
    SavedModel("rating", used, model.weights(), past, len(past)).save(folder)
    save_arrays(folder / "features.npz", _features(past))

    metrics = {"rated_pairs": float(len(ratings)), "train_rmse": model.rmse(ratings)}
    if curves:
        metrics["epochs"] = float(len(curves["loss"]))
        metrics["best_held_out_rmse"] = min(error for _, error in curves["held_out_rmse"])
    metrics |= _validation_errors(model, trace)
    kind = "implicit" if np.isnan(past.rating).all() else "explicit"
    return Record(metrics, curves, {"ratings": kind, "penalty": model.penalty})


def _features(past: Trace) -> Weights:
    profiles = Profiles(past)
    profiles.observe(past)
    return dict(profiles.features())


def _validation_errors(model: RatingModel, trace: Trace) -> dict[str, float]:
    later = Ratings.of(trace.head(trace.start_of(Phase.TEST)), model.rows)
    if not len(later):
        return {}
    return {
        "validation_rmse": model.rmse(later),
        "validation_rmse_of_mean": float(np.sqrt(np.mean((later.value - model.mean) ** 2))),
    }
