"""The folder `next/`: what to hold after the log ends, and the forecast behind it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.arrays import Ints, pair_keys, split_keys, union
from cellcache.datasets.labels import TEXT, positions, text_bytes, texts, whole
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand, Outlook
from cellcache.errors import InputError
from cellcache.models.storage.store import save_outlook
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
    pq.write_table(plan, folder / "plan.parquet", use_dictionary=["cache", "fraction", "action"])
    (folder / "plan.csv").write_bytes(csv_bytes(plan))
    if demand is not None:
        forecast_table(trace, demand).to_parquet(folder / "forecast.parquet", index=False)
        save_outlook(demand, RunFolder(run).outlook)
    return {action: pc.sum(pc.equal(plan["action"], action)).as_py() or 0 for action in actions}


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


def _changes(trace: Trace, held: Contents, planned: Contents) -> pa.Table:
    before, after = (pair_keys(contents.station, contents.item) for contents in (held, planned))
    keys = union(before, after)
    old, new = np.zeros((2, len(keys)))
    old[np.searchsorted(keys, before)] = held.fraction
    new[np.searchsorted(keys, after)] = planned.fraction
    action = np.select([new == 0, new > old], [Action.EVICT, Action.FILL], Action.KEEP)
    return _table(trace, Contents(*split_keys(keys), new), action)


def _orders(trace: Trace, listing: Listing) -> pa.Table:
    rows = listing.part(listing.action != Action.NONE)
    stays = (rows.action != Action.EVICT).astype(float)
    return _table(trace, replace(rows, fraction=stays), rows.action)


def _table(trace: Trace, rows: Contents, action: Ints) -> pa.Table:
    columns = {
        "cache": texts(trace.stations).take(rows.station),
        "item": trace.catalog.ids.take(rows.item),
        "fraction": rows.fraction,
        "size": trace.catalog.size[rows.item],
        "action": texts([each.name.lower() for each in Action]).take(action),
    }
    return pa.table(columns)


def csv_bytes(plan: pa.Table) -> bytes:
    """As pandas would, which takes seconds for a million rows. Arrow's writer quotes every text."""
    fractions, place = np.unique(plan["fraction"], return_inverse=True)
    cells = [_as_cells(whole(plan[name]).cast(TEXT)) for name in ("cache", "item")]
    cells += [texts([repr(x) for x in fractions.tolist()]).take(place)]
    cells += [whole(plan[name]).cast(TEXT) for name in ("size", "action")]
    comma, end, nothing = (pa.scalar(text, TEXT) for text in (",", "\r\n", ""))
    lines = pc.binary_join_element_wise(pc.binary_join_element_wise(*cells, comma), nothing, end)
    header = f"{','.join(plan.column_names)}\r\n".encode()
    return header + bytes(text_bytes(lines)) if len(lines) else header


def _as_cells(values: pa.Array) -> pa.Array:
    """Few texts begin with other than a letter, a digit or a slash, or hold what needs quotes."""

    def cell(text: str) -> str:
        text = to_spreadsheet(text)
        return '"{}"'.format(text.replace('"', '""')) if re.search('[",\r\n]', text) else text

    is_odd = pc.match_substring_regex(values, r'^[^A-Za-z0-9/]|[",\r\n]')
    return pc.replace_with_mask(
        values, is_odd, texts([*map(cell, values.filter(is_odd).to_pylist())])
    )
