"""The forecast stage: walks the log slot by slot, never showing a forecaster what is to come."""

import ast
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from cellcache.datasets.trace import Phase, Trace
from cellcache.errors import InputError
from cellcache.models.forecast_store import write_forecasts
from cellcache.models.forecaster import Forecaster, Weights
from cellcache.models.model_store import SavedModel
from cellcache.models.outlook import Outlook
from cellcache.models.quality import Scorecard
from cellcache.models.settings import ModelSettings
from cellcache.models.threads import one_thread
from cellcache.plugins import load_plugin, plugin_module
from cellcache.progress import progress
from cellcache.records import Record

PACKAGE = "cellcache.models.forecasters"
TUNING_SHARE = 0.25
"""Outside the validation phase, settings are tuned on this share of the latest requests."""


def needs_training(name: str) -> bool:
    """Whether the forecaster starts from the train stage. Reads its source, to spare torch."""
    spec = find_spec(plugin_module(PACKAGE, name, "forecaster"))
    assert spec and spec.origin
    statements = ast.parse(Path(spec.origin).read_bytes()).body
    return any(ast.unparse(statement) == "NEEDS_TRAINING = True" for statement in statements)


def create(name: str, past: Trace, settings: ModelSettings, weights: Weights) -> Forecaster:
    return load_plugin(PACKAGE, name, "forecaster").FORECASTER(past, settings, weights)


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


def walk(forecaster: Forecaster, trace: Trace, record: Record, label: str) -> Iterator[Outlook]:
    """The outlook before each of `trace.plan_rows`. Tuning, retraining and quality go to `record`.

    Settings are tuned on the end of the training phase, then for good on the validation phase.
    """
    rows: list[int] = trace.plan_rows.tolist()
    validation, test = rows[0], trace.start_of(Phase.TEST)
    growth = 1 + forecaster.settings.forecast.retrain_growth
    learned = 0
    scorecard = Scorecard()
    for row, end in progress(zip(rows, [*rows[1:], None], strict=True), label, len(rows)):
        forecaster.observe(trace.head(row))
        if row in (validation, test):
            since = validation if row > validation else int(row * (1 - TUNING_SHARE))
            record.choices.update(forecaster.tune(since))
        if row in (test, len(trace)) or row >= learned * growth:
            for figure, value in forecaster.learn(learned).items():
                record.curves.setdefault(figure, []).append((row, value))
            learned = row
        outlook = forecaster.predict()
        if end is not None and row >= test:
            scorecard.add(outlook, trace, row, end)
        yield outlook
    record.figures.update(scorecard.figures())


def forecast(
    name: str, trace: Trace, trained: Path | None, settings: ModelSettings, folder: Path
) -> Record:
    """Write every forecast to `folder/demand`, and the final model to `folder/model`."""
    forecaster = start(name, trace, trained, settings)
    record = Record()
    with one_thread():
        write_forecasts(walk(forecaster, trace, record, f"forecast {name}"), trace, folder)
    model = SavedModel(name, forecaster.settings, forecaster.weights(), trace, len(trace))
    model.save(folder / "model")
    return record
