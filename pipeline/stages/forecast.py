"""A trace to one forecaster's demand for every planned slot."""

from cellcache.datasets.trace import Trace
from cellcache.models.forecasting import forecast, needs_training
from cellcache.models.settings import ModelSettings
from cellcache.pipeline.workspace import RECORD, Workspace, rewritten
from cellcache.progress import log


def run_forecast(name: str, trace: Trace, settings: ModelSettings, work: Workspace) -> None:
    log.info("forecast@%s: %s slots", name, f"{len(trace.plan_rows):,}")
    trained = work.trained if needs_training(name) else None
    with rewritten(work.forecast(name)) as folder:
        forecast(name, trace, trained, settings, folder).save(folder / RECORD)
