"""The forecast stage: walks the log slot by slot, never showing a forecaster what is to come."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from cellcache import plugins
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.models.forecaster import Forecaster, Weights
from cellcache.models.metrics import Scorecard, SignalGains
from cellcache.models.saved import SavedModel
from cellcache.models.settings import ModelSettings
from cellcache.models.store import write_forecasts
from cellcache.progress import add_point, progress
from cellcache.records import Record

TUNING_SHARE = 0.25
"""Outside the validation phase, settings are tuned on this share of the latest requests."""
_PROBED_SLOTS, _FEWEST_REQUESTS_TO_PROBE = (4, 16), 2000


def needs_training(name: str) -> bool:
    """Whether the forecaster called `name` starts from the weights of the train stage."""
    return plugins.find("forecaster", name).needs_training


def create(name: str, past: Trace, settings: ModelSettings, weights: Weights) -> Forecaster:
    """The forecaster called `name`, after the requests `past`, with saved `weights` or none."""
    return plugins.find("forecaster", name).load()(past, settings, weights)


def load_forecaster(model_folder: Path, trace: Trace) -> Forecaster:
    """The saved forecaster, with its counts brought up to the end of `trace`."""
    model = SavedModel.load(model_folder, trace)
    return create(model.name, trace, model.settings, model.weights)


def start(name: str, trace: Trace, trained: Path | None, settings: ModelSettings) -> Forecaster:
    """A new forecaster that has seen the training phase."""
    weights: Weights = {}
    if needs_training(name):
        if trained is None:
            raise InputError(f"The forecaster {name!r} needs a rating model; run `train` first")
        model = SavedModel.load(trained, trace)
        settings, weights = model.fitting(settings), model.weights
    return create(name, trace.head(int(trace.plan_rows[0])), settings, weights)


def walk(
    forecaster: Forecaster, trace: Trace, record: Record, label: str, probes: bool = False
) -> Iterator[Outlook]:
    """The outlook before each of `trace.plan_rows`. Tuning, retraining and quality go to `record`.

    Settings are tuned on the end of the training phase, then for good on the validation phase.
    With `probes`, some test slots also show what each signal adds.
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
        outlook = forecaster.predict()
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


def forecast(
    name: str, trace: Trace, trained: Path | None, settings: ModelSettings, folder: Path
) -> Record:
    """Write every forecast to `folder/demand`, and the final model to `folder/model`."""
    forecaster = start(name, trace, trained, settings)
    record = Record()
    with one_thread():
        write_forecasts(
            walk(forecaster, trace, record, f"forecast {name}", probes=True), trace, folder
        )
    model = SavedModel(name, forecaster.settings, forecaster.weights(), trace, len(trace))
    model.save(folder / "model")
    return record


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
