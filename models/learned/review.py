"""Which past slots are gone through again for training examples, and with which rating models."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import orthogonal_procrustes

from cellcache.datasets.trace import Trace
from cellcache.models.rating.fitting import fit, recent_ratings, retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings

_UNTYPICAL_SHARE = 0.2
"""The first requests of a log have too little before them to learn from."""
_FEWEST_SLOTS = 8
"""However long the slots are, a review sees a week of daily ones."""
_MOST_CANDIDATES = 800_000
"""Snapshots times candidates. It keeps a review to about the cost of the fits."""
_FITS = 4
"""A first review fits so many times, each on the rows before. Then no head learns from a match of
vectors that have seen the answer. The last of these knows about two thirds of the rows."""


class Reviewed(NamedTuple):
    row: int
    end: int
    weight: float
    """How many slots like it the slot stands for."""


def first_row_of_first_review(past: Trace, history: int) -> int:
    latest = min(len(past) - history, int(past.slot_bounds[-_FEWEST_SLOTS - 1 :][0]))
    return max(int(len(past) * _UNTYPICAL_SHARE), latest, 1)


def reviewed_slots(past: Trace, since: int, stride: int, candidates: int) -> list[Reviewed]:
    """Runs of slots of at least `stride` requests from row `since` on. Of many, a sample."""
    bounds = past.slot_bounds[past.slot_bounds >= max(since, 1)].tolist()
    rows = bounds[:1]
    for row in bounds[1:]:
        if row - rows[-1] >= stride or row == len(past):
            rows.append(row)
    sizes = np.diff(rows)
    most = max(_MOST_CANDIDATES // candidates, 2)
    chance = np.ones(len(sizes))
    if len(sizes) > most:
        # Busy slots teach most, so they are likelier to be taken.
        chance = np.minimum(sizes**0.75 * (most / (sizes**0.75).sum()), 1)
    is_taken = np.diff(np.floor(np.cumsum(chance) + 1e-9), prepend=0) > 0
    slots = zip(pairwise(rows), chance.tolist(), is_taken.tolist(), strict=True)
    return [Reviewed(row, end, 1 / share) for (row, end), share, taken in slots if taken]


def fit_rows(slots: list[Reviewed]) -> set[int]:
    """The rows among the `slots` before which a first review fits."""
    if not slots:
        return set()
    rows = np.array([slot.row for slot in slots])
    wanted = np.geomspace(rows[0], slots[-1].end, _FITS, endpoint=False)
    return set(rows[np.searchsorted(rows, wanted + 0.5) - 1].tolist())


def earlier_ratings(
    past: Trace, before: RatingModel | None, trained: RatingModel, settings: ModelSettings
) -> RatingModel:
    """A rating model of `past` alone, which goes on from the one `before`.

    The `trained` one has seen what followed, and would give it away. Only its axes are taken, so
    that what the encoder learns of these factors still holds for those.
    """
    if before is None:
        ratings = recent_ratings(past, settings.rating)
        model = replace(fit(ratings, settings.rating, settings.seed)[0], rows=len(past))
    else:
        model, _ = retrain(before, past, settings.rating, settings.seed)
    items = np.arange(len(model.item_factors))
    rotation, _ = orthogonal_procrustes(model.item_factors, trained.item_terms(items)[0])
    return replace(
        model,
        item_factors=model.item_factors @ rotation,
        user_factors=model.user_factors @ rotation,
        user_influence=model.user_influence @ rotation,
    )
