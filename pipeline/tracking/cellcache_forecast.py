"""What `mlflow.pyfunc.load_model` gives. Each model carries a copy, which needs no cellcache."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

FORMAT_VERSION = 1


class Forecast:
    def __init__(self, table: pd.DataFrame, cells: Sequence[str]) -> None:
        self._table, self._cells = table, cells

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        """`expected_requests` for each row of a table with `cell`, `item` or both.

        With one column, the rows of the other are all given. With no rows, the whole forecast is.
        """
        asked = pd.DataFrame(model_input)
        if not len(asked):
            return self._table.copy()
        keys = [name for name in ("cell", "item") if name in asked]
        if not keys:
            raise _refusal("Give a table with a column `cell` or `item`, or an empty one.")
        # Under a signature, MLflow makes one row of a dictionary of lists of text.
        if isinstance(asked[keys[0]].iloc[0], list | np.ndarray):
            asked = asked.explode(keys).dropna(subset=keys)
        asked = asked[keys].astype(str)
        for cell in set(asked.get("cell", ())) - set(self._cells):
            raise _refusal(f"Unknown cell {cell!r}. Known: {', '.join(self._cells)}.")
        if keys == ["cell"]:
            return asked.merge(self._table, on="cell")
        return asked.merge(self._table, "left", on=keys).fillna({"expected_requests": 0.0})


def _refusal(message: str) -> ValueError:
    try:
        from cellcache.errors import InputError
    except ImportError:
        return ValueError(message)
    return InputError(message)


def save(table: pd.DataFrame, cells: Sequence[str], path: Path) -> None:
    """In order of item, so that each id is stored about once."""
    rows = table.sort_values(["item", "cell"]).astype({"expected_requests": "float32"})
    about = {"cellcache": json.dumps({"format_version": FORMAT_VERSION, "cells": list(cells)})}
    pq.write_table(
        pa.Table.from_pandas(rows, preserve_index=False).replace_schema_metadata(about),
        path,
        compression="zstd",
        compression_level=12,
        use_dictionary=["cell"],
        column_encoding={"item": "DELTA_BYTE_ARRAY"},
    )


def _load_pyfunc(data_path: str) -> Forecast:
    with Path(data_path).open("rb") as file:
        stored = pq.read_table(file)
    about = json.loads(stored.schema.metadata[b"cellcache"])
    if about["format_version"] > FORMAT_VERSION:
        raise _refusal("This model is newer than one that was loaded before. Load it by itself.")
    table = stored.to_pandas().astype({"expected_requests": "float64"})
    place = table.cell.map({cell: at for at, cell in enumerate(about["cells"])})
    order = table.assign(cell=place).sort_values(
        ["cell", "expected_requests"], ascending=[True, False]
    )
    return Forecast(table.loc[order.index].reset_index(drop=True), about["cells"])
