"""Takes new requests into a standing model: drift, then a warm start that must prove itself."""

import math
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.models.forecaster import Forecaster
from cellcache.models.forecasting import TUNING_SHARE, create, load_forecaster, one_thread
from cellcache.models.metrics import Scorecard
from cellcache.models.saved import SavedModel
from cellcache.models.settings import ModelSettings
from cellcache.progress import progress
from cellcache.records import Record

_HELD_BACK_SHARE = 0.2
_TUNING_GROWTH = 1.25
"""Settings are tuned again whenever the log's length passes a power of this."""


def refresh(
    trace: Trace, standing_model: Path, settings: ModelSettings, folder: Path
) -> tuple[Outlook, Record]:
    """Write the model that stands after `trace` to `folder/model`, and return its next forecast.

    The new requests are those that `standing_model` has not seen, however many updates ago it was
    made. `choices["promoted"]` says whether the retrained weights replaced its own.
    """
    model = SavedModel.load(standing_model, trace)
    model = replace(model, settings=model.fitting(settings))
    record = Record(_novelty(trace, len(model.seen)), choices={"promoted": False})
    if len(trace) > len(model.seen):
        model = _better_model(model, trace, record)
    replace(model, seen=trace).save(folder / "model")
    forecaster = load_forecaster(folder / "model", trace)
    with one_thread():
        return forecaster.predict(), record


def _novelty(trace: Trace, seen: int) -> dict[str, float]:
    users = int(trace.user.max(initial=-1)) - int(trace.user[:seen].max(initial=-1))
    items = trace.catalog.known_before(len(trace)) - trace.catalog.known_before(seen)
    return {"new_requests": len(trace) - seen, "new_users": users, "new_items": items}


def _better_model(model: SavedModel, trace: Trace, record: Record) -> SavedModel:
    seen = len(model.seen)
    bounds = [seen, *trace.slot_bounds[trace.slot_bounds > seen].tolist()]
    cut = _held_back_from(bounds)
    held_back = [cut, *(row for row in bounds if row > cut)]
    drift, old, new = Scorecard(), Scorecard(), Scorecard()

    forecaster = create(model.name, model.seen, model.settings, model.weights)
    with one_thread():
        _score(forecaster, trace, bounds[: np.searchsorted(bounds, cut) + 1], drift)
        forecaster.observe(trace.head(cut))
        tuned = {}
        if _tuning_round(cut) > _tuning_round(model.learned_rows):
            tuned = forecaster.tune(int(cut * (1 - TUNING_SHARE)))
        record.metrics |= forecaster.learn(model.learned_rows)
        challenger = replace(model, weights=forecaster.weights(), learned_rows=cut)
        _score(forecaster, trace, held_back, new)

        del forecaster  # On a large log, one set of counts at a time is enough.
        forecaster = create(model.name, trace.head(cut), model.settings, model.weights)
        _score(forecaster, trace, held_back, old, *([drift] if cut in bounds else []))

    record.metrics |= {f"drift_{name}": value for name, value in drift.metrics().items()}
    record.metrics["held_back_requests"] = len(trace) - cut
    if not old.metrics():
        return model
    old_loss, new_loss = old.metrics()["log_loss"], new.metrics()["log_loss"]
    record.metrics |= {"held_back_log_loss_old": old_loss, "held_back_log_loss_new": new_loss}
    if new_loss > old_loss + 1e-9:
        return model
    record.choices |= tuned | {"promoted": True}
    return challenger


def _held_back_from(bounds: list[int]) -> int:
    """The row that leaves about a fifth of the new ones: a slot's start, or in the last slot."""
    first, end = bounds[0], bounds[-1]
    wanted = end - math.ceil((end - first) * _HELD_BACK_SHARE)
    if wanted >= bounds[-2]:
        return bounds[-2] if bounds[-2] - first >= (end - first) / 2 else wanted
    nearest = min(bounds[:-1], key=lambda row: abs(row - wanted))
    return nearest if nearest > first else bounds[1]


def _tuning_round(rows: int) -> int:
    return int(math.log(rows + 1, _TUNING_GROWTH))


def _score(forecaster: Forecaster, trace: Trace, bounds: list[int], *cards: Scorecard) -> None:
    for first, end in progress(pairwise(bounds), "scoring new slots", len(bounds) - 1):
        forecaster.observe(trace.head(first))
        outlook = forecaster.predict()
        for card in cards:
            card.add(outlook, trace, first, end)
