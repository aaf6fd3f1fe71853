"""The forecast of a model with its trace. Older registered models name this module."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cellcache.datasets.regions import has_many_cells
from cellcache.datasets.store import load_trace
from cellcache.models.forecasting import load_forecaster
from cellcache.models.storage.store import load_outlook, with_tail
from cellcache.pipeline.runs.folder import RunFolder
from cellcache.pipeline.runs.next_plan import forecast_table
from cellcache.pipeline.tracking.cellcache_forecast import Forecast

_MOST_ROWS = 5_000_000


def whole_forecast(
    folder: Path, most_items: float = math.inf
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """For the next slot, from a run or from its `model/` and `trace/`; and the cells.

    It covers every item, or in a larger catalogue the candidates and about `most_items` others.
    For very many cells it covers the candidates alone.
    """
    trace, stored = load_trace(folder / "trace"), RunFolder(folder).outlook
    outlook = (
        load_outlook(stored)
        if stored.exists()
        else load_forecaster(folder / "model", trace).predict()
    )
    count = int(min(most_items, len(trace.catalog)))
    is_too_large = has_many_cells(trace) and count * len(trace.stations) > _MOST_ROWS
    # Forecasts by macro cell have no shared ranking to go on with.
    if len(outlook.items) and not is_too_large:
        equal = replace(trace.catalog, size=np.ones_like(trace.catalog.size))
        outlook = with_tail(outlook, replace(trace, catalog=equal), count)
    return forecast_table(trace, outlook), trace.stations


class NextSlotForecast(Forecast):
    def __init__(self, folder: Path) -> None:
        super().__init__(*whole_forecast(folder))


def _load_pyfunc(data_path: str) -> NextSlotForecast:
    return NextSlotForecast(Path(data_path))
