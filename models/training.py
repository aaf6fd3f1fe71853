"""The train stage: the rating model and the genre preferences, from the training phase alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cellcache.datasets.trace import Phase, Trace
from cellcache.models.forecaster import prefixed
from cellcache.models.forecasting import one_thread
from cellcache.models.preferences.genres import GenrePreference
from cellcache.models.rating.fitting import fit, recent_ratings
from cellcache.models.rating.model import RatingModel, Ratings
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.saved import SavedModel
from cellcache.models.tensors import weights_of
from cellcache.progress import add_point
from cellcache.records import Record


@one_thread()
def train(trace: Trace, settings: ModelSettings, folder: Path) -> Record:
    """Fit both, and save them in `folder` as one model."""
    past = trace.head(trace.start_of(Phase.VALIDATION))
    ratings = recent_ratings(past, settings.rating)
    model, curves = fit(ratings, settings.rating, settings.seed, add_point)
    model = replace(model, rows=len(past))
    genres = GenrePreference()
    genre_losses = genres.fit(past.tail(max(len(past) - settings.rating.window, 0)), settings.seed)
    # The forecast settings are left out: this stage does not run again when they change.
    used = ModelSettings(seed=settings.seed, rating=settings.rating)
    weights = model.weights() | prefixed("genres", weights_of(genres))
    SavedModel("rating", used, weights, past, len(past)).save(folder)

    metrics = {"rated_pairs": float(len(ratings)), "train_rmse": model.rmse(ratings)}
    if curves:
        metrics["epochs"] = float(len(curves["loss"]))
        metrics["kept_epoch"] = float(len(curves["kept_held_out_rmse"]))
        metrics["best_held_out_rmse"] = min(error for _, error in curves["held_out_rmse"])
    metrics |= _validation_errors(model, trace, settings.rating.window)
    if genre_losses:
        curves["genre_loss"] = genre_losses
    kind = "explicit" if past.has_ratings() else "implicit"
    return Record(metrics, curves, {"ratings": kind, "penalty": model.penalty})


def _validation_errors(model: RatingModel, trace: Trace, most: int) -> dict[str, float]:
    later = Ratings.of(trace.head(min(trace.start_of(Phase.TEST), model.rows + most)), model.rows)
    if not len(later):
        return {}
    return {
        "validation_rmse": model.rmse(later),
        "validation_rmse_of_mean": float(np.sqrt(np.mean((later.value - model.mean) ** 2))),
    }
