"""The one way into MLflow. A run's folder is the original, so a failure here loses nothing."""

import importlib
import logging
import os
from collections.abc import Callable
from pathlib import Path

from cellcache.pipeline.params import TrackingSettings
from cellcache.pipeline.runs.folder import read_manifest
from cellcache.progress import log

_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # MLflow's own default tries a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}


def mirror(folder: Path, settings: TrackingSettings | None = None) -> None:
    """Log the latest event of the run in `folder`: the run itself, an update or a rollback."""
    manifest = read_manifest(folder)
    tracking = settings or TrackingSettings.model_validate(manifest.params["tracking"])

    def log_it() -> None:
        from cellcache.pipeline.tracking.runs import log_latest

        log_latest(folder, manifest, tracking, again=settings is None)

    guarded(log_it, tracking, folder)


def guarded(log_it: Callable[[], None], tracking: TrackingSettings, results: Path) -> None:
    """Call `log_it` with MLflow set up, and turn its failure into a warning."""
    if not tracking.enabled:
        return
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    try:
        importlib.import_module("mlflow")
        for name in ("mlflow", "alembic"):
            logging.getLogger(name).setLevel(logging.WARNING)
        log_it()
    except Exception as error:  # Whatever the server, database or artifact store raises.
        log.warning(
            "The results are in %s, but MLflow did not record them all: %.300s "
            "Check MLFLOW_TRACKING_URI, or set tracking.enabled=false.",
            results,
            error,
        )
