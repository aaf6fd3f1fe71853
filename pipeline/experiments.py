"""`backtest` and `study`: the forecasters side by side, and a paper's plots."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cellcache.datasets.ingest import ingest
from cellcache.errors import InputError
from cellcache.evaluation import backtest as rolling
from cellcache.evaluation.replay.network import catalog_bytes, resolve_capacity
from cellcache.evaluation.study import run_study
from cellcache.models.settings import Signal
from cellcache.pipeline.params import PathName, Source, TrackingSettings, load_params, source_list
from cellcache.pipeline.runs.publishing import MANIFEST, locked
from cellcache.pipeline.tracking.mirror import guarded


def backtest(
    source: Source | None = None,
    *,
    params: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    forecasters: Sequence[str] | None = None,
    ablations: bool | Sequence[Signal] = True,
) -> pd.DataFrame:
    """Score the named `forecasters`, by default all, on a log's test phase.

    `source`, `params` and `overrides` are as for `run`. With `ablations`, the learned forecaster
    also runs without each of its signals, or of those named. Returns a row for each, with its
    deviance, calibration and hit ratio at the network's total capacity.
    """
    settings = load_params(params, overrides, source)
    trace, _ = ingest(settings)
    share = min(float(resolve_capacity(trace, settings).sum()) / catalog_bytes(trace), 1.0)
    if not share:
        raise InputError("A backtest needs some cache: raise network.cell_cache.")
    return rolling.backtest(trace, settings, share, forecasters, ablations)


def study(
    name: str,
    *,
    out: PathName,
    source: Source | None = None,
    seed: int = 0,
    seeds: int | None = None,
    quick: bool = False,
    tracking: bool = True,
) -> dict[str, float]:
    """Redraw the plots of the study `name` into the folder `out`, with their data.

    `source` is the log, for a study that reads one. It is repeated with `seeds` seeds from `seed`
    on. `quick` makes it small, and `tracking` logs it in MLflow. Returns the headline numbers.
    """
    if Path(out, MANIFEST).exists():
        raise InputError(f"{out} holds a run. Give the study a folder of its own.")
    with locked(Path(out)) as folder:
        sources, started = source_list(source) if source else None, time.time()
        record = run_study(name, folder.draft, seed, seeds, sources, quick)
        folder.publish()
        files = [folder.path / file for file in sorted(folder.own_files())]
        settings = TrackingSettings(enabled=tracking)

        def log_it() -> None:
            from cellcache.pipeline.tracking.experiments import log_study

            log_study(name, record, files, settings, started)

        guarded(log_it, settings, folder.path)
    return record.metrics
