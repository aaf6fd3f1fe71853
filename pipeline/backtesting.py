"""The forecasters side by side on one log."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cellcache.datasets.ingest import ingest
from cellcache.errors import InputError
from cellcache.evaluation import backtest as rolling
from cellcache.evaluation.network import catalog_bytes, resolve_capacity
from cellcache.pipeline.params import PathName, Source, load_params


def backtest(
    source: Source | None = None,
    *,
    params: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    forecasters: Sequence[str] | None = None,
    ablations: bool = True,
) -> pd.DataFrame:
    """Deviance, calibration and hit ratio at the network's total capacity, per forecaster."""
    settings = load_params(params, overrides, source)
    trace, _ = ingest(settings)
    share = min(float(resolve_capacity(trace, settings).sum()) / catalog_bytes(trace), 1.0)
    if not share:
        raise InputError("A backtest needs some cache: raise network.cell_cache.")
    return rolling.backtest(trace, settings, share, forecasters, ablations)
