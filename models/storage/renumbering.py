"""Carries a model over to a log whose first requests have expired, and whose codes have changed."""

from collections.abc import Callable
from dataclasses import replace

from cellcache import plugins
from cellcache.datasets.regions import regions_of
from cellcache.datasets.renumbering import Renumbered, Renumbering, new_codes
from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights
from cellcache.models.rating.model import PREFIX, RatingModel
from cellcache.models.regional import is_regional, joined_weights, learned_in_all, own_model
from cellcache.models.storage.saved import SavedModel


def with_renumbered_ratings(
    weights: Weights, codes: Renumbering, new_row: Callable[[int], int]
) -> Weights:
    """Any rating model among `weights`, for a log with other `codes` and rows."""
    if f"{PREFIX}rows" not in weights:
        return weights
    model = RatingModel.from_weights(weights)
    return weights | model.renumbered(codes, new_row(model.rows)).weights()


def after_expiry(model: SavedModel, before: Trace, after: Renumbered) -> SavedModel:
    """`model` was made from the beginning of `before`, and `after` is what remains of that."""
    dropped = len(before) - len(after.trace)
    if not is_regional(model.weights):
        return _shifted(model, after, dropped)
    regions, parts = regions_of(after.trace), []
    for number, (old, new) in enumerate(zip(regions_of(before), regions, strict=True)):
        was, now = old.compact(), new.compact()
        users = new_codes(was.codes.users, len(before.user_ids))[after.codes.users[now.codes.users]]
        items = new_codes(was.codes.items, len(before.catalog))[after.codes.items[now.codes.items]]
        own = Renumbered(now.trace, Renumbering(users, items))
        shifted = _shifted(own_model(model, number, old, was), own, old.own_row(dropped))
        parts.append((shifted.weights, shifted.learned_rows))
    weights, seen = joined_weights(parts), after.trace.head(max(len(model.seen) - dropped, 0))
    return replace(model, weights=weights, seen=seen, learned_rows=learned_in_all(regions, weights))


def _shifted(model: SavedModel, after: Renumbered, dropped: int) -> SavedModel:
    def new_row(row: int) -> int:
        return max(row - dropped, 0)

    ratings = {name: value for name, value in model.weights.items() if name.startswith(PREFIX)}
    own = {name: value for name, value in model.weights.items() if name not in ratings}
    own = plugins.find("forecaster", model.name).load().renumbered(own, after.codes)
    return replace(
        model,
        weights=own | with_renumbered_ratings(ratings, after.codes, new_row),
        seen=after.trace.head(new_row(len(model.seen))),
        learned_rows=new_row(model.learned_rows),
    )
