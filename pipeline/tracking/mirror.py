"""The one way into MLflow. A run's folder is the original, so a failure here loses nothing."""

import importlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cellcache.pipeline.params import TrackingSettings
from cellcache.progress import log

_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # MLflow's own default tries a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}


def mirror(folder: Path, tracking: TrackingSettings, started: float | None = None) -> None:
    """Log the update or rollback that began at `started`, and move the champion with it.

    Without `started`, log the latest event in `folder` only if MLflow lacks it.
    """

    def log_it() -> None:
        from cellcache.pipeline.tracking.history import log_latest

        log_latest(folder, tracking, started)

    guarded(log_it, tracking, folder)


@contextmanager
def reporting_failure(folder: Path, tracking: TrackingSettings, kind: str) -> Iterator[None]:
    """If the block raises, add a failed update or rollback to the history of the run."""
    started = time.time()
    try:
        yield
    except BaseException as error:
        cause = error

        def log_it() -> None:
            from cellcache.pipeline.tracking.history import log_failure

            log_failure(folder, tracking, kind, started, cause)

        guarded(log_it, tracking)
        raise


def guarded(
    log_it: Callable[[], object], tracking: TrackingSettings, results: Path | None = None
) -> bool:
    """Call `log_it` with MLflow set up, and say if it worked. With `results`, a failure warns."""
    if not tracking.enabled:
        return True
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    try:
        importlib.import_module("mlflow")
        for name in ("mlflow", "alembic"):
            logging.getLogger(name).setLevel(logging.WARNING)
        log_it()
    except Exception as error:  # Whatever the server, database or artifact store raises.
        if results:
            log.warning(
                "The results are in %s, but MLflow did not record them all: %.300s "
                "Check MLFLOW_TRACKING_URI, or set tracking.enabled=false.",
                results,
                error,
            )
        return False
    return True
