"""The forecast stage: walks the log slot by slot, never showing a forecaster what is to come."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cellcache import plugins
from cellcache.datasets.regions import Region, refuse_idle_macros, regions_of
from cellcache.datasets.renumbering import Renumbered
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.models import preference_gain
from cellcache.models.forecaster import Forecaster, Weights
from cellcache.models.metrics import Scorecard, SignalGains
from cellcache.models.regional import (
    is_regional,
    joined_outlook,
    joined_record,
    joined_weights,
    of_macro_cell,
    own_model,
    wants_regions,
)
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.checkpoint import Checkpoint, checkpoint_row
from cellcache.models.storage.renumbering import with_renumbered_ratings
from cellcache.models.storage.saved import SavedModel
from cellcache.models.storage.store import (
    NEXT_OUTLOOK,
    region_folder,
    save_outlook,
    write_forecasts,
)
from cellcache.parallel import (
    is_light,
    parallel_map,
)
from cellcache.progress import add_point, progress
from cellcache.records import Record

TUNING_SHARE = 0.25
"""Outside the validation phase, settings are tuned on this share of the latest requests."""
_PROBED_SLOTS, _FEWEST_REQUESTS_TO_PROBE = (4, 16), 2000
_refitted: dict[bytes, Weights] = {}
"""By the digest of an outdated model, which `serve` loads for every plan until its first update."""


def needs_training(name: str) -> bool:
    """Whether the forecaster called `name` starts from the weights of the train stage."""
    return plugins.find("forecaster", name).needs_training


def create(name: str, past: Trace, settings: ModelSettings, weights: Weights) -> Forecaster:
    """The forecaster called `name`, after the requests `past`, with saved `weights` or none."""
    return plugins.find("forecaster", name).load()(past, settings, weights)


def load_forecaster(model_folder: Path, trace: Trace) -> Forecaster:
    """The saved forecaster, with its counts brought up to the end of `trace`."""
    model = SavedModel.load(model_folder, trace)
    if is_regional(model.weights):
        return _ByMacroCell(model, trace)
    model = up_to_date(model)
    weights = Checkpoint.load(state_beside(model_folder), trace).with_weights(model.weights, trace)
    return create(model.name, trace, model.settings, weights)


def up_to_date(model: SavedModel) -> SavedModel:
    """What an earlier release saved keeps the parts that still fit, and learns the rest again."""
    if not plugins.find("forecaster", model.name).load().is_outdated(model.weights):
        return model
    past = model.seen.head(model.learned_rows or len(model.seen))
    digest = sha256(f"{model.name} {len(past)} {model.settings!r}".encode())
    for array in model.weights.values():
        digest.update(array.tobytes())
    if digest.digest() not in _refitted:
        forecaster = create(model.name, past, model.settings, model.weights)
        with one_thread():
            forecaster.learn(0)
        _refitted[digest.digest()] = forecaster.weights()
    return replace(model, weights=_refitted[digest.digest()], learned_rows=len(past))


def state_beside(model_folder: Path) -> Path:
    """The checkpoint's folder. Its counts serve every version of a model."""
    return model_folder.with_name("state")


class _ByMacroCell(Forecaster):
    """A saved model per macro cell, for forecasting alone."""

    def __init__(self, model: SavedModel, past: Trace) -> None:
        super().__init__(past, model.settings, model.weights)
        self._model = model
        self._heads: Weights = {}

    def tune(self, since: int) -> dict[str, Any]:
        return {}

    def weights(self) -> Weights:
        return self._model.weights

    def request_heads(self) -> Weights:
        """Of the macro cells that `predict` has asked."""
        return self._heads

    def predict(self) -> Outlook:
        regions = regions_of(self.past)
        return joined_outlook(regions, [self._predict(*each) for each in enumerate(regions)])

    def _predict(self, number: int, region: Region) -> Outlook | None:
        if not len(region.rows):
            return None
        own = region.compact()
        model = up_to_date(own_model(self._model, number, region, own))
        forecaster = create(model.name, own.trace, model.settings, model.weights)
        self._heads |= of_macro_cell(number, forecaster.request_heads())
        return forecaster.predict().with_codes(own.codes.items)


def start(name: str, trace: Trace, trained: Path | None, settings: ModelSettings) -> Forecaster:
    """A new forecaster that has seen the training phase."""
    settings, weights = _first_weights(name, trace, trained, settings)
    return create(name, trace.head(int(trace.plan_rows[0])), settings, weights)


def _first_weights(
    name: str, trace: Trace, trained: Path | None, settings: ModelSettings
) -> tuple[ModelSettings, Weights]:
    if not needs_training(name):
        return settings, {}
    if trained is None:
        raise InputError(f"The forecaster {name!r} needs a rating model; run `train` first")
    model = SavedModel.load(trained, trace)
    return model.fitting(settings), model.weights


def walk(
    forecaster: Forecaster,
    trace: Trace,
    record: Record,
    label: str,
    probes: bool = False,
    heads: dict[int, Weights] | None = None,
) -> Iterator[Outlook]:
    """The outlook before each of `trace.plan_rows`. Tuning, retraining and quality go to `record`.

    Settings are tuned on the end of the training phase, then for good on the validation phase.
    With `probes`, some test slots also show what each signal adds. `heads` gets the forecaster's
    request heads, by the row from which they stand.
    """
    rows: list[int] = trace.plan_rows.tolist()
    validation, test = rows[0], trace.start_of(Phase.TEST)
    growth = 1 + forecaster.settings.forecast.retrain_growth
    learned = 0
    scorecard, gains, probed = Scorecard(), SignalGains(), _probed_rows(trace) if probes else []
    for row, end in progress(zip(rows, [*rows[1:], None], strict=True), label, len(rows)):
        forecaster.observe(trace.head(row))
        if row in (validation, test):
            since = validation if row > validation else int(row * (1 - TUNING_SHARE))
            record.choices.update(forecaster.tune(since))
        if row in (test, len(trace)) or row >= learned * growth:
            for metric, value in forecaster.learn(learned).items():
                record.curves.setdefault(metric, []).append((row, value))
                add_point(metric, row, value)
            learned = row
            if heads is not None:
                heads[row] = forecaster.request_heads()
        outlook = forecaster.predict_sparse()
        if end is not None and row >= test:
            scorecard.add(outlook, trace, row, end)
            if probed and end > probed[0] and (without := forecaster.predict_without()):
                gains.add(outlook, without, trace, row, end)
                probed = [later for later in probed if later >= end]
        yield outlook
    record.metrics.update(scorecard.metrics() | gains.metrics())


def _probed_rows(trace: Trace) -> list[int]:
    """Spread over the test phase. Each costs a forecast per signal, so they are few."""
    test = trace.start_of(Phase.TEST)
    if len(trace) - test < _FEWEST_REQUESTS_TO_PROBE:
        return []
    count = int(np.clip(np.count_nonzero(trace.plan_rows >= test) // 8, *_PROBED_SLOTS))
    return np.linspace(test, len(trace), 2 * count + 1, dtype=int)[1::2].tolist()


def _gain_at_test(forecaster: Forecaster, trace: Trace) -> pd.DataFrame | None:
    """Where preferences pay, if the forecaster stands at the start of the test phase."""
    if len(forecaster.past) != trace.start_of(Phase.TEST):
        return None
    return forecaster.preference_gain(trace)


def forecast(
    name: str,
    trace: Trace,
    trained: Path | None,
    settings: ModelSettings,
    folder: Path,
    for_report: bool = False,
) -> Record:
    """Write every forecast to `folder/demand`, and the final model to `folder/model`.

    `for_report`, it also measures where preferences pay, unless the `settings` forbid that.
    """
    with_gain = for_report and settings.forecast.preference_gain
    settings, weights = _first_weights(name, trace, trained, settings)
    run = _forecast_by_region if wants_regions(trace, settings) else _forecast_whole
    weights, outlook, record = run(name, trace, settings, weights, folder, with_gain)
    SavedModel(name, settings, weights, trace, len(trace)).save(folder / "model")
    save_outlook(outlook, folder / NEXT_OUTLOOK)
    return record


def _forecast_whole(
    name: str,
    trace: Trace,
    settings: ModelSettings,
    weights: Weights,
    folder: Path,
    with_gain: bool,
) -> tuple[Weights, Outlook, Record]:
    forecaster = create(name, trace.head(int(trace.plan_rows[0])), settings, weights)
    record, row = Record(), checkpoint_row(trace, len(trace))
    is_due, state = Checkpoint().is_due(row, settings), state_beside(folder / "model")

    heads: dict[int, Weights] = {}

    def outlooks() -> Iterator[Outlook]:
        for outlook in walk(forecaster, trace, record, f"forecast {name}", True, heads):
            if len(forecaster.past) == row and is_due:
                Checkpoint.of(forecaster).save(state, trace)
            if with_gain and (gain := _gain_at_test(forecaster, trace)) is not None:
                preference_gain.save(gain, folder)
            yield outlook

    with one_thread():
        last = write_forecasts(outlooks(), trace, folder, heads)
    weights = forecaster.weights()
    if is_due and row < trace.plan_rows[0]:  # With so few planned slots, the walk began after it.
        forecaster = create(name, trace.head(row), settings, weights)
        Checkpoint.of(forecaster).save(state, trace)
    return weights, last, record


class _RegionJob(NamedTuple):
    own: Renumbered
    weights: Weights
    with_gain: bool


def _forecast_by_region(
    name: str,
    trace: Trace,
    settings: ModelSettings,
    weights: Weights,
    folder: Path,
    with_gain: bool,
) -> tuple[Weights, Outlook, Record]:
    refuse_idle_macros(trace)
    regions, learned, last, records = regions_of(trace), [], [], []
    busiest = max(regions, key=lambda region: len(region.rows))

    def job(region: Region) -> _RegionJob:
        own = region.compact()
        own_weights = with_renumbered_ratings(weights, own.codes, region.own_row)
        return _RegionJob(own, own_weights, with_gain and region is busiest)

    light = is_light(len(trace), len(regions))
    results = parallel_map(
        partial(_forecast_region, name, settings), map(job, regions), light=light
    )
    for number, (own, outlooks, heads, record, gain) in enumerate(
        progress(results, f"forecast {name}, macro cells", len(regions))
    ):
        region = regions[number]
        last.append(write_forecasts(outlooks, region.trace(), region_folder(folder, number), heads))
        learned.append((own, len(region.rows)))
        records.append(record)
        if gain is not None:
            preference_gain.save(gain, folder)
    return joined_weights(learned), joined_outlook(regions, last), joined_record(regions, records)


def _forecast_region(
    name: str, settings: ModelSettings, job: _RegionJob
) -> tuple[Weights, list[Outlook], dict[int, Weights], Record, pd.DataFrame | None]:
    trace, record = job.own.trace, Record()
    forecaster = create(name, trace.head(int(trace.plan_rows[0])), settings, job.weights)
    outlooks: list[Outlook] = []
    heads: dict[int, Weights] = {}
    standing = None
    gain = None
    with one_thread():
        for outlook in walk(forecaster, trace, record, f"forecast {name}", heads=heads):
            # A forecast that stands for several slots is sent and stored once.
            recoded = (
                outlooks[-1] if outlook is standing else outlook.with_codes(job.own.codes.items)
            )
            outlooks.append(recoded)
            standing = outlook
            if job.with_gain and gain is None:
                gain = _gain_at_test(forecaster, trace)
    return forecaster.weights(), outlooks, heads, record, gain


@contextmanager
def one_thread() -> Iterator[None]:
    """Covers numpy, and torch if it has been imported."""
    torch = sys.modules.get("torch")
    threads = torch.get_num_threads() if torch else 1
    with threadpool_limits(1):
        try:
            if torch:
                torch.set_num_threads(1)
            yield
        finally:
            if torch:
                torch.set_num_threads(threads)
