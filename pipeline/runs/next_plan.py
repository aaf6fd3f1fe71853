"""The folder `next/`: what to hold after the log ends, and the forecast behind it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.errors import InputError
from cellcache.placement.contents import Contents
from cellcache.text import to_spreadsheet


def write_next(
    run: Path, trace: Trace, held: Contents, planned: Contents, demand: Demand | None
) -> dict[str, float]:
    """Write the plan as changes from `held`. Returns its counts of each action."""
    folder = run / "next"
    folder.mkdir()
    plan = _changes(trace, held, planned)
    # Updates go on from the Parquet copy, which no spreadsheet will have saved over.
    plan.to_parquet(folder / "plan.parquet", index=False)
    safe = {name: plan[name].map(to_spreadsheet) for name in ("cache", "item")}
    plan.assign(**safe).to_csv(folder / "plan.csv", index=False, lineterminator="\r\n")
    if demand is not None:
        forecast_table(trace, demand).to_parquet(folder / "forecast.parquet", index=False)
    return {action: int((plan.action == action).sum()) for action in ("keep", "fill", "evict")}


def read_standing(run: Path, trace: Trace) -> Contents:
    """What the caches hold once the run's plan is applied."""
    path = run / "next" / "plan.parquet"
    try:
        plan = pq.read_table(path).filter(pc.field("fraction") > 0)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it.") from None
    ids = trace.catalog.ids
    station = pc.index_in(plan["cache"].cast(pa.string()), pa.array(trace.stations))
    item = pc.index_in(plan["item"].cast(ids.type), ids)
    return Contents(np.array(station), np.array(item), np.array(plan["fraction"]))


def forecast_table(trace: Trace, demand: Demand) -> pd.DataFrame:
    """`cell`, `item` and `expected_requests`, the largest first within each cell."""
    station, column = np.nonzero(demand.requests)
    expected = demand.requests[station, column].astype(np.float64)
    order = np.lexsort((-expected, station))
    columns = {
        "cell": pa.array(trace.stations).take(station[order]),
        "item": trace.catalog.ids.take(demand.items[column[order]]),
        "expected_requests": expected[order],
    }
    return pa.table(columns).to_pandas()


def _changes(trace: Trace, held: Contents, planned: Contents) -> pd.DataFrame:
    before, after = (pd.DataFrame(vars(contents)) for contents in (held, planned))
    both = after.merge(before, "outer", on=["station", "item"], suffixes=("", "_held"), sort=True)
    fraction, fraction_held = both.fraction.fillna(0.0), both.fraction_held.fillna(0.0)
    item = both.item.to_numpy()
    columns = {
        "cache": pa.array(trace.stations).take(both.station.to_numpy()),
        "item": trace.catalog.ids.take(item),
        "fraction": fraction,
        "size": trace.catalog.size[item],
        "action": np.select([fraction == 0, fraction > fraction_held], ["evict", "fill"], "keep"),
    }
    return pa.table(columns).to_pandas()
