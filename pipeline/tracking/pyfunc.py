"""What `mlflow.pyfunc.load_model` gives for a registered forecaster."""

from pathlib import Path
from typing import Any

import pandas as pd

from cellcache.datasets.store import load_trace
from cellcache.errors import InputError, unknown
from cellcache.models.forecasting import load_forecaster
from cellcache.models.store import with_tail
from cellcache.pipeline.runs.next_plan import forecast_table


class NextSlotForecast:
    def __init__(self, folder: Path) -> None:
        trace = load_trace(folder / "trace")
        outlook = load_forecaster(folder / "model", trace).predict()
        self._cells = trace.stations
        self._table = forecast_table(
            trace, with_tail(outlook, trace, int(trace.catalog.size.sum()))
        )

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        """`expected_requests` for each row of a table with `cell`, `item` or both.

        With one column, the rows of the other are all given. With no rows, the whole forecast is.
        """
        asked = pd.DataFrame(model_input)
        if not len(asked):
            return self._table.copy()
        keys = [name for name in ("cell", "item") if name in asked]
        if not keys:
            raise InputError("Give a table with a column `cell` or `item`, or an empty one.")
        asked = asked[keys].astype(str)
        for cell in set(asked.get("cell", ())) - set(self._cells):
            raise unknown("cell", cell, self._cells)
        if keys == ["cell"]:
            return asked.merge(self._table, on="cell")
        return asked.merge(self._table, "left", on=keys).fillna({"expected_requests": 0.0})


def _load_pyfunc(data_path: str) -> NextSlotForecast:
    return NextSlotForecast(Path(data_path))
