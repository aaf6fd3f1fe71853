"""Appends rows to a trace. A first ingest appends to an empty one."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from cellcache.arrays import Floats, Ints
from cellcache.datasets.catalog import empty_catalog, grow_catalog, with_released
from cellcache.datasets.clients import public_ids
from cellcache.datasets.labels import TEXT, Labels, positions, texts
from cellcache.datasets.rows import Rows
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import slot_numbers
from cellcache.datasets.trace import Setup, Slots, Trace


def empty_trace(
    stations: tuple[str, ...], slots: Slots, setup: Setup, parents: tuple[int, ...] = ()
) -> Trace:
    reals, codes = np.empty(0), np.empty(0, np.int32)
    slot, phase = np.empty(0, np.int64), np.empty(0, np.int8)
    columns = (reals, codes, codes, reals, codes, slot, phase)
    return Trace(*columns, texts([]), empty_catalog(), stations, slots, setup, parents=parents)


def append_rows(
    trace: Trace, rows: Rows, station: Ints, phase: Ints, key: bytes | None, settings: TraceSettings
) -> Trace:
    """`trace` followed by `rows`, which are in time order and no earlier than its end."""
    slot = slot_numbers(trace.slots, rows.time, len(trace))
    listing, decided = trace.setup.listing, None
    if listing is not None and listing["release"].null_count < len(listing):
        decided = _decision_times(trace, rows.time, slot)
        rows = replace(rows, item=with_released(rows.item, listing, decided[-1]))
    with ThreadPoolExecutor(1) as thread:
        given = (trace.catalog, rows, len(trace), decided, listing, settings)
        growing = thread.submit(grow_catalog, *given)
        user_ids, user = _grow_users(trace.user_ids, rows.user, key)
        rating = np.full(len(rows), np.nan) if rows.rating is None else rows.rating
    catalog, item = growing.result()
    added = {"time": rows.time, "user": user, "item": item, "rating": rating}
    added |= {"station": station, "slot": slot, "phase": phase}
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(trace, name), column])
        if len(trace)
        else np.require(column, requirements=["C", "W"])
        for name, column in added.items()
    }
    return replace(trace, **columns, user_ids=user_ids, catalog=catalog)


def _decision_times(trace: Trace, time: Floats, slot: Ints) -> Floats:
    """The clock before each row and after the last: the last request's, or the slot's start."""
    clock = np.concatenate([trace.time[-1:] if len(trace) else [-np.inf], time])
    if trace.slots.seconds is not None:
        starts = np.append(slot, slot[-1] + 1) * trace.slots.seconds
        starts += trace.slots.origin
        np.maximum(clock, starts, out=clock)
    return clock


def _grow_users(known: pa.Array, users: Labels, key: bytes | None) -> tuple[pa.Array, Ints]:
    ids, first = public_ids(users.names, key), users.first_rows()
    code = positions(ids, known.cast(TEXT))
    new = np.flatnonzero((code < 0) & (first < len(users.codes)))
    new = new[np.argsort(first[new])]
    code[new] = len(known) + np.arange(len(new))
    return pa.concat_arrays([known.cast(TEXT), ids.take(new)]), code[users.codes]
