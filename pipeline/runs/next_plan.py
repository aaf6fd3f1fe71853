"""The folder `next/`: what to hold after the log ends, and the forecast behind it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from cellcache.datasets.labels import TEXT, positions, whole
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand, Outlook
from cellcache.errors import InputError
from cellcache.models.store import save_outlook
from cellcache.pipeline.runs.folder import RunFolder
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.placement.contents import Action, Contents, Listing
from cellcache.text import to_spreadsheet

ACTIONS = ("keep", "fill", "evict", "admit")
_LISTING = "listing.parquet"


def write_next(
    run: Path,
    trace: Trace,
    held: Contents,
    planned: Contents,
    demand: Outlook | None,
    terms: RuleTerms,
) -> dict[str, float]:
    """Write the plan as changes from `held`. Returns its counts of each action."""
    folder, actions = run / "next", [a for a in ACTIONS if a != "admit"]
    folder.mkdir()
    terms.write(folder)
    if isinstance(planned, Listing):
        pq.write_table(pa.table(vars(planned)), folder / _LISTING)
        plan, actions = _orders(trace, planned), list(ACTIONS)
    else:
        plan = _changes(trace, held, planned)
    # Updates go on from the Parquet copy, which no spreadsheet will have saved over.
    plan.to_parquet(folder / "plan.parquet", index=False)
    safe = {name: plan[name].map(to_spreadsheet) for name in ("cache", "item")}
    plan.assign(**safe).to_csv(folder / "plan.csv", index=False, lineterminator="\r\n")
    if demand is not None:
        forecast_table(trace, demand).to_parquet(folder / "forecast.parquet", index=False)
        save_outlook(demand, RunFolder(run).outlook)
    return {action: int((plan.action == action).sum()) for action in actions}


def read_standing(run: Path, trace: Trace) -> Contents:
    """What the caches hold once the run's plan is applied."""
    is_listing = RuleTerms.beside(run / "next" / "plan.csv").steered
    path = run / "next" / (_LISTING if is_listing else "plan.parquet")
    try:
        if is_listing:
            return Listing(*map(np.array, pq.read_table(path).columns))
        plan = pq.read_table(path).filter(pc.field("fraction") > 0)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it.") from None
    station = pc.index_in(plan["cache"].cast(pa.string()), pa.array(trace.stations))
    item = positions(whole(plan["item"]).cast(TEXT), trace.catalog.ids)
    return Contents(np.array(station), item, np.array(plan["fraction"]))


def forecast_table(trace: Trace, demand: Demand) -> pd.DataFrame:
    """`cell`, `item` and `expected_requests`, the largest first within each cell."""
    station, item, expected = demand.entries()
    order = np.lexsort((-expected, station))
    columns = {
        "cell": pa.array(trace.stations).take(station[order]),
        "item": trace.catalog.ids.take(item[order]),
        "expected_requests": expected[order].astype(np.float64),
    }
    return pa.table(columns).to_pandas()


def _changes(trace: Trace, held: Contents, planned: Contents) -> pd.DataFrame:
    before, after = (pd.DataFrame(vars(contents)) for contents in (held, planned))
    both = after.merge(before, "outer", on=["station", "item"], suffixes=("", "_held"), sort=True)
    fraction, fraction_held = both.fraction.fillna(0.0), both.fraction_held.fillna(0.0)
    action = np.select([fraction == 0, fraction > fraction_held], ["evict", "fill"], "keep")
    rows = Contents(both.station.to_numpy(), both.item.to_numpy(), fraction.to_numpy())
    return _table(trace, rows, action)


def _orders(trace: Trace, listing: Listing) -> pd.DataFrame:
    rows = listing.part(listing.action != Action.NONE)
    action = np.array([each.name.lower() for each in Action])[rows.action]
    return _table(trace, replace(rows, fraction=(action != "evict").astype(float)), action)


def _table(trace: Trace, rows: Contents, action: NDArray[np.str_]) -> pd.DataFrame:
    columns = {
        "cache": pa.array(trace.stations).take(rows.station),
        "item": trace.catalog.ids.take(rows.item),
        "fraction": rows.fraction,
        "size": trace.catalog.size[rows.item],
        "action": action,
    }
    return pa.table(columns).to_pandas()
