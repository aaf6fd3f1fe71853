"""The table that says where preferences pay. `models/gain/` measures it."""

from pathlib import Path

import pandas as pd

FILE = "preference_gain.csv"
CASE = ("people_per_cell", "plan_every", "cache", "cache_items", "forecast")
TOTALS = ("requests", "hits", "requested_bytes", "origin_bytes", "fill_bytes")
"""Estimates for the whole periods of the test phase. The origin sends misses and fills."""
COLUMNS = (*CASE, *TOTALS, "sampled_requests")


def save(table: pd.DataFrame, folder: Path) -> None:
    table.to_csv(folder / FILE, columns=list(COLUMNS), index=False, lineterminator="\n")


def load(folder: Path) -> pd.DataFrame | None:
    """From a forecaster's folder. None if the forecast stage did not measure it."""
    path = folder / FILE
    return pd.read_csv(path) if path.is_file() else None
