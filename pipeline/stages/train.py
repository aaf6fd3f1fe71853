"""A trace to the rating model and the preference features."""

from cellcache.datasets.trace import Trace
from cellcache.models.settings import ModelSettings
from cellcache.models.training import train
from cellcache.pipeline.workspace import RECORD, Workspace, rewritten
from cellcache.progress import log


def run_train(trace: Trace, settings: ModelSettings, work: Workspace) -> None:
    log.info("train: fitting the rating model")
    with rewritten(work.trained) as folder:
        train(trace, settings, folder).save(folder / RECORD)
