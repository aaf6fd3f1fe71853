"""The forecast of a model with its trace. Older registered models name this module."""

from pathlib import Path

import pandas as pd

from cellcache.datasets.store import load_trace
from cellcache.models.forecasting import load_forecaster
from cellcache.models.store import with_tail
from cellcache.pipeline.runs.next_plan import forecast_table
from cellcache.pipeline.tracking.cellcache_forecast import Forecast


def whole_forecast(folder: Path) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """For every item and the next slot, from `folder/model` and `folder/trace`; and the cells."""
    trace = load_trace(folder / "trace")
    outlook = load_forecaster(folder / "model", trace).predict()
    everything = with_tail(outlook, trace, int(trace.catalog.size.sum()))
    return forecast_table(trace, everything), trace.stations


class NextSlotForecast(Forecast):
    def __init__(self, folder: Path) -> None:
        super().__init__(*whole_forecast(folder))


def _load_pyfunc(data_path: str) -> NextSlotForecast:
    return NextSlotForecast(Path(data_path))
