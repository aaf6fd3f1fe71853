"""Fits the rating model: from nothing with early stopping, or from a warm start."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.models.rating.model import RatingModel, Ratings
from cellcache.models.rating.svd import InfluenceSVD, Pairs
from cellcache.models.settings import RatingSettings
from cellcache.models.tensors import SQUARE_MEMORY, device, load_weights, weights_of
from cellcache.progress import PointListener, progress

_HELD_OUT_SHARE = 0.05
_MOMENTUM = 0.7
"""Lower than usual: with exact gradients, 0.9 overshoots and fools the early stopping."""
_PATIENCE = 10
_LEAST_GAIN = 3e-4
_PENALTY_STEP = 0.7
_WARM_EPOCHS = 10
_START_SPREAD = 0.03
_DIVERGED = 100.0
"""A mean squared error this many times the ratings' variance."""


class Descent:
    """Adam on (6). Each step follows the gradient over all the ratings given."""

    def __init__(
        self, start: RatingModel, ratings: Ratings, settings: RatingSettings, seed: int
    ) -> None:
        spread = float(ratings.value.std())
        self._start = replace(
            start,
            mean=float(ratings.value.mean()),
            spread=spread if spread > 1e-9 else 1.0,
            lowest=float(ratings.value.min()),
            highest=float(ratings.value.max()),
        )
        self._settings = settings
        self.penalty = start.penalty
        self._users, user = np.unique(ratings.user, return_inverse=True)
        self._items, item = np.unique(ratings.item, return_inverse=True)
        self._pairs = Pairs(user, item)
        standard = (ratings.value - self._start.mean) / self._start.spread
        self._values = torch.tensor(standard, dtype=torch.float32, device=device())
        self._rating_shares = self._pairs.item_starts.diff() / len(ratings)
        random = np.random.default_rng([seed, start.rows])
        self.svd = svd = InfluenceSVD(len(self._users), len(self._items), settings).to(device())
        load_weights(svd, {name: self._first_value(name, random) for name in svd.state_dict()})
        self._adam = torch.optim.Adam(
            svd.parameters(), betas=(_MOMENTUM, SQUARE_MEMORY), fused=True
        )
        self._item_influence = self._influence()
        """Of the present parameters: both the model and the next step need it."""

    def _codes(self, name: str) -> Ints:
        return self._users if name.startswith("user") else self._items

    def _first_value(self, name: str, random: np.random.Generator) -> Floats:
        value = getattr(self._start, name).take(self._codes(name), axis=0, mode="clip")
        if value.ndim == 2:
            unmet = ~value.any(axis=1)
            value[unmet] = random.normal(0, _START_SPREAD, value[unmet].shape)
        return value

    def _influence(self) -> torch.Tensor:
        """Less its mean over the ratings, which mu already holds."""
        term = self.svd.influence(self._pairs)
        return term - term.detach() @ self._rating_shares

    def step(self, learning_rate: float) -> float:
        """One epoch. Returns (6) per rating, as it was before the step."""
        predicted = self.svd(self._pairs, self._item_influence)
        squares = (self._values - predicted).square().sum()
        if not squares.item() < _DIVERGED * len(predicted):
            raise InputError(
                "The rating model diverged; lower rating.learning_rate "
                f"(now {self._settings.learning_rate:g})"
            )
        loss = squares / 2 + self.svd.penalty(self.penalty)
        self._adam.param_groups[0]["lr"] = learning_rate
        self._adam.zero_grad()
        loss.backward()
        self._adam.step()
        self._item_influence = self._influence()
        return loss.item() / len(predicted)

    def model(self) -> RatingModel:
        """Users and items outside these ratings keep the values that they started with."""
        fitted = weights_of(self.svd) | {"item_influence": self._item_influence.numpy(force=True)}
        merged: dict[str, Any] = {}
        for name, value in fitted.items():
            old, codes = getattr(self._start, name), self._codes(name)
            merged[name] = np.empty((max(len(old), codes[-1] + 2), *old.shape[1:]), old.dtype)
            merged[name][: len(old)], merged[name][len(old) :] = old, old[-1]
            merged[name][codes] = value
        return replace(self._start, penalty=self.penalty, **merged)


def fit(
    ratings: Ratings, settings: RatingSettings, seed: int, listener: PointListener | None = None
) -> tuple[RatingModel, dict[str, list[tuple[int, float]]]]:
    """Descend while the error on a random twentieth falls, then take that part in too.

    Each time the error stalls, a lower penalty is tried, until one brings no gain.
    Returns the model, and its loss and held-out error by epoch. The curve `kept_held_out_rmse`
    ends at the epoch whose weights were kept.
    """
    best = replace(RatingModel.blank(settings.factors), penalty=settings.penalty)
    if not len(ratings):
        return best, {}
    order = np.random.default_rng(seed).permutation(len(ratings))
    held = order < int(len(ratings) * _HELD_OUT_SHARE)
    descent = Descent(best, ratings.select(~held), settings, seed)
    judged = ratings.select(held) if held.any() else ratings
    losses, errors = [], []
    least, waited = np.inf, 0
    kept = 1
    for epoch in progress(
        range(1, settings.epochs + 1), "Rating model, epochs at most", settings.epochs
    ):
        losses.append((epoch, descent.step(settings.learning_rate)))
        model = descent.model()
        errors.append((epoch, error := model.rmse(judged)))
        if listener:
            listener("loss", *losses[-1])
            listener("held_out_rmse", *errors[-1])
        waited += 1
        if error < least - _LEAST_GAIN * model.spread:
            best, least, waited = model, error, 0
            kept = epoch
        elif waited >= _PATIENCE:
            if best.penalty > descent.penalty or not descent.penalty:
                break
            descent.penalty, waited = descent.penalty * _PENALTY_STEP, 0
    curves = {"loss": losses, "held_out_rmse": errors, "kept_held_out_rmse": errors[:kept]}
    return _warm_start(best, ratings, settings, seed), curves


def _warm_start(
    model: RatingModel, ratings: Ratings, settings: RatingSettings, seed: int
) -> RatingModel:
    descent = Descent(model, ratings, settings, seed)
    for share in np.linspace(1, 0, _WARM_EPOCHS, endpoint=False):
        descent.step(settings.learning_rate * share)
    return descent.model()


def recent_ratings(past: Trace, settings: RatingSettings) -> Ratings:
    return Ratings.of(past, max(len(past) - settings.window, 0))


def retrain(
    model: RatingModel, past: Trace, settings: RatingSettings, seed: int
) -> tuple[RatingModel, dict[str, float]]:
    """Go on from `model`. Also returns its error on the new ratings, before and after."""
    if model.rows >= len(past):
        return model, {}
    new = Ratings.of(past, max(model.rows, len(past) - settings.window))
    warmed = _warm_start(model, recent_ratings(past, settings), settings, seed)
    metrics = {"rating_rmse_before": model.rmse(new), "rating_rmse_after": warmed.rmse(new)}
    return replace(warmed, rows=len(past)), metrics
