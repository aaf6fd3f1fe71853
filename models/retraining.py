"""Takes new requests into a standing model: drift, then a warm start that must prove itself."""

import math
import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellcache.columns import partitions
from cellcache.datasets.regions import regions_of
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.files import link_or_copy
from cellcache.models.forecaster import Forecaster
from cellcache.models.forecasting import (
    TUNING_SHARE,
    create,
    one_thread,
    state_beside,
    up_to_date,
)
from cellcache.models.metrics import Scorecard
from cellcache.models.regional import (
    is_regional,
    joined_outlook,
    joined_record,
    joined_weights,
    learned_in_all,
    own_model,
)
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.checkpoint import Checkpoint, checkpoint_row
from cellcache.models.storage.saved import SavedModel
from cellcache.parallel import (
    is_light,
    parallel_map,
)
from cellcache.progress import progress
from cellcache.records import Record

_HELD_BACK_SHARE = 0.2
_TUNING_GROWTH = 1.25
"""Settings are tuned again whenever the log's length passes a power of this."""


class _Job(NamedTuple):
    model: SavedModel
    trace: Trace
    checkpoint: Checkpoint = Checkpoint()


def refresh(
    trace: Trace,
    standing_model: Path,
    settings: ModelSettings,
    folder: Path,
    state: Path | None = None,
) -> tuple[Outlook, Record]:
    """Write the model that stands after `trace` to `folder/model`, and return its next forecast.

    The new requests are those that `standing_model` has not seen, however many updates ago it was
    made. `choices["promoted"]` says whether the retrained weights replaced its own. The checkpoint
    in `state` is carried over to `folder/state`, or replaced by a later one.
    """
    model = SavedModel.load(standing_model, trace)
    model, novelty = (
        replace(model, settings=model.fitting(settings)),
        _novelty(trace, len(model.seen)),
    )
    if is_regional(model.weights):
        model, outlook, record = _refresh_by_region(model, trace)
    else:
        job = _Job(model, trace, Checkpoint.load(state, trace) if state else Checkpoint())
        model, outlook, record = _refreshed(job)
        _keep_counts(job._replace(model=model), state, state_beside(folder / "model"))
    replace(model, seen=trace).save(folder / "model")
    record.metrics = novelty | record.metrics
    return outlook, record


def _refresh_by_region(model: SavedModel, trace: Trace) -> tuple[SavedModel, Outlook, Record]:
    """Each macro cell's challenger is judged by itself."""
    regions, items = regions_of(trace), []

    def job(number: int) -> _Job:
        own = regions[number].compact()
        items.append(own.codes.items)
        return _Job(own_model(model, number, regions[number], own), own.trace)

    light = is_light(len(trace), len(regions))
    parts, outlooks, records = [], [], []
    for number, (own, outlook, record) in enumerate(
        parallel_map(_refreshed, map(job, range(len(regions))), light=light)
    ):
        parts.append((own.weights, own.learned_rows))
        outlooks.append(outlook.with_codes(items[number]) if len(regions[number].rows) else None)
        records.append(record)
    weights, joined = joined_weights(parts), joined_record(regions, records)
    joined.choices["promoted"] = any(record.choices["promoted"] for record in records)
    model = replace(model, weights=weights, learned_rows=learned_in_all(regions, weights))
    return model, joined_outlook(regions, outlooks), joined


def _started(job: _Job, rows: int) -> Forecaster:
    model, past = job.model, job.trace.head(rows)
    return create(
        model.name, past, model.settings, job.checkpoint.with_weights(model.weights, past)
    )


def _refreshed(job: _Job) -> tuple[SavedModel, Outlook, Record]:
    model = up_to_date(job.model)
    job = job._replace(model=model)
    record = Record(choices={"promoted": False})
    forecaster = _started(job, len(model.seen))
    with one_thread():
        if len(job.trace) > len(model.seen):
            model = _better_model(forecaster, model, job.trace, record)
        forecaster.observe(job.trace)
        return model, forecaster.with_weights(model.weights).predict(), record


def _keep_counts(job: _Job, state: Path | None, folder: Path) -> None:
    row = checkpoint_row(job.trace, job.model.learned_rows)
    # Each update that drops requests changes the codes, and could not use the counts.
    if job.checkpoint.is_due(row, job.model.settings) and not job.trace.expired:
        Checkpoint.of(_started(job, row)).save(folder, job.trace)
    elif state and job.checkpoint.counts:
        shutil.copytree(state, folder, copy_function=link_or_copy)


def _novelty(trace: Trace, seen: int) -> dict[str, float]:
    """Users are numbered by their first request."""
    before = max((int(trace.user[rows].max()) for rows in partitions(0, seen)), default=-1)
    users = int(trace.user[seen:].max(initial=before)) - before
    items = trace.catalog.known_before(len(trace)) - trace.catalog.known_before(seen)
    return {"new_requests": len(trace) - seen, "new_users": users, "new_items": items}


def _better_model(
    forecaster: Forecaster, model: SavedModel, trace: Trace, record: Record
) -> SavedModel:
    """`forecaster` starts as `model`, and becomes the challenger."""
    seen = len(model.seen)
    bounds = [seen, *trace.slot_bounds[trace.slot_bounds > seen].tolist()]
    cut = _held_back_from(bounds)
    held_back = [cut, *(row for row in bounds if row > cut)]
    drift, old, new = Scorecard(), Scorecard(), Scorecard()

    _score(forecaster, trace, bounds[: np.searchsorted(bounds, cut) + 1], drift)
    forecaster.observe(trace.head(cut))
    unchanged = forecaster.with_weights(model.weights)
    _score(unchanged, trace, held_back, old, *([drift] if cut in bounds else []))
    del unchanged  # On a large log, one set of counts at a time is enough.
    tuned = {}
    if _tuning_round(trace.expired + cut) > _tuning_round(trace.expired + model.learned_rows):
        tuned = forecaster.tune(int(cut * (1 - TUNING_SHARE)))
    record.metrics |= forecaster.learn(model.learned_rows)
    challenger = replace(model, weights=forecaster.weights(), learned_rows=cut)
    _score(forecaster, trace, held_back, new)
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
        outlook = forecaster.predict_sparse()
        for card in cards:
            card.add(outlook, trace, first, end)
