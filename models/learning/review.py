"""Goes through past slots again, to make training examples of them."""

from collections.abc import Iterator
from dataclasses import replace

from cellcache.datasets.trace import Trace
from cellcache.models.rating.fitting import fit, recent_ratings, retrain
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings

_MOST_CANDIDATES = 1_000_000
"""Snapshots times candidates: bounds the work."""
_REFIT_GROWTH = 1.4


def reviewed_rows(past: Trace, since: int, stride: int, candidates: int) -> list[int]:
    """The starts of slots from about row `since` on, at least `stride` apart, and then the end."""
    # The first requests of a log have too little before them to be typical.
    bounds = past.slot_bounds[past.slot_bounds >= max(since, len(past) // 20, 1)].tolist()
    rows = bounds[:1]
    for row in bounds[1:]:
        if row - rows[-1] >= stride or row == len(past):
            rows.append(row)
    return rows[-max(_MOST_CANDIDATES // candidates, 2) :]


def earlier_models(past: Trace, rows: list[int], settings: ModelSettings) -> Iterator[RatingModel]:
    """For each of `rows`, a rating model that was fitted on earlier requests alone.

    The trained one has seen what followed, and would give it away to the regressors.
    """
    model = None
    for row in rows:
        if model is None:
            ratings = recent_ratings(past.head(row), settings.rating)
            model = replace(fit(ratings, settings.rating, settings.seed)[0], rows=row)
        elif row >= model.rows * _REFIT_GROWTH:
            model, _ = retrain(model, past.head(row), settings.rating, settings.seed)
        yield model
