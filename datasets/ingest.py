"""From the user's files to a trace: the first ingest, and the logs that are appended later.

What a trace already has never changes, but for the sizes and lifetimes of its items.
"""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from cellcache.arrays import Floats, Ints
from cellcache.columns import joined, new_column, partitions
from cellcache.datasets.catalog import empty_catalog, grow_catalog, with_released
from cellcache.datasets.cells import (
    UNPLACED,
    or_macro,
    parents_of,
    place,
    resolve_cells,
)
from cellcache.datasets.clients import key_check, public_ids, read_key
from cellcache.datasets.expiry.items import Expiry
from cellcache.datasets.expiry.knowledge import with_lifetimes
from cellcache.datasets.expiry.requests import with_sizes_of_conditionals
from cellcache.datasets.labels import TEXT, Labels, positions, texts
from cellcache.datasets.readers.reading import Log, read_usable
from cellcache.datasets.readers.results import logged_metrics
from cellcache.datasets.readers.rows import BLANKS, Rows
from cellcache.datasets.readers.side_tables import read_mapping
from cellcache.datasets.readers.sources import side_file
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import cut, slot_numbers
from cellcache.datasets.strays import sound_rows, warn_of_strays
from cellcache.datasets.summary import describe_trace, reading_metrics
from cellcache.datasets.trace import Setup, Slots, Trace
from cellcache.errors import InputError
from cellcache.progress import log
from cellcache.records import Record
from cellcache.text import printable
from cellcache.units import parse_share


def ingest(settings: TraceSettings) -> tuple[Trace, Record]:
    """Read `settings.source`, and give each request its cell, slot and phase.

    Returns the trace, and a record of what was read and dropped.
    """
    key, mapping = read_key(settings.reading.client_key), None
    if name := settings.network.mapping:
        mapping = read_mapping(side_file(name, "network.mapping"), settings.reading)
    found = _without_strays(read_usable(settings))
    every, slots, phase = cut(found.rows.time, settings)
    stations, setup = resolve_cells(found.rows, settings.network, mapping, key, settings.seed)
    setup = replace(
        setup,
        listing=found.listing,
        software=found.software,
        key_check=key_check(key),
        synthetic=found.is_synthetic,
        item_share=parse_share(settings.quick_look),
    )
    placed = place(found.rows, stations, setup, key)
    if name and placed.max() == UNPLACED:
        raise InputError(
            f"{printable(name)} (network.mapping) covers none of the source's users. "
            "Ids are text: 007, 7 and 7.0 all differ."
        )
    empty = empty_trace(stations, slots, setup, parents_of(stations, settings.network))
    if found.expires:
        empty = replace(empty, catalog=replace(empty.catalog, expiry=Expiry.empty(found.software)))
    trace = append_rows(empty, found.rows, or_macro(placed), phase, key, settings)
    record = describe_trace(trace)
    record.metrics.update(reading_metrics(found.dropped, placed) | logged_metrics(found.rows.hit))
    record.choices.update(format=found.format, every=every)
    if idle := int(record.metrics["idle_cells"]):
        log.warning("%d of the %d cells have no users.", idle, len(stations) - setup.macros)
    if setup.item_share < 1:
        log.warning("This is a quick look at %s of the items: an estimate.", settings.quick_look)
    if setup.synthetic:
        log.warning("The source is synthetic: its metrics say nothing of real demand.")
    return trace, record


def _without_strays(found: Log) -> Log:
    rows = found.rows
    sound = sound_rows(rows.time)
    strays = np.append(np.arange(sound.start), np.arange(sound.stop, len(rows)))
    if not len(strays):
        return found
    warn_of_strays(rows[strays])
    return replace(found, rows=rows[sound], dropped=found.dropped + Counter(stray=len(strays)))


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
    slot = slot_numbers(trace.slots, rows.time, trace.expired + len(trace))
    rows = with_sizes_of_conditionals(rows, trace.catalog)
    listing, decided = trace.setup.listing, None
    if listing is not None and listing["release"].null_count < len(listing):
        decided = _decision_times(trace, rows.time, slot)
        rows = replace(rows, item=with_released(rows.item, listing, decided[-1]))
    with ThreadPoolExecutor(1) as thread:
        given = (trace.catalog, rows, len(trace), decided, listing, settings)
        growing = thread.submit(grow_catalog, *given)
        user_ids, user = _grow_users(trace.user_ids, rows.user, key)
        rating = new_column(len(rows), float, np.nan) if rows.rating is None else rows.rating
    catalog, item = growing.result()
    added = {"time": rows.time, "user": user, "item": item, "rating": rating}
    added |= {"station": station, "slot": slot, "phase": phase}
    columns: dict[str, Any] = {name: joined(getattr(trace, name), x) for name, x in added.items()}
    for name in ("part", "range_start", "result"):
        new = getattr(rows, name)
        if getattr(trace, name) is not None or (new is not None and new.max(initial=-1) >= 0):
            columns[name] = joined(_or_blank(trace, name), _or_blank(rows, name))
    grown = replace(trace, **columns, user_ids=user_ids, catalog=catalog)
    if catalog.expiry is None:
        return grown
    return with_lifetimes(grown, len(trace), rows.lifetime, settings.expiry)


def _or_blank(requests: Trace | Rows, name: str) -> Ints:
    column, kind = getattr(requests, name), BLANKS[name].dtype
    if column is None:
        return new_column(len(requests), kind, BLANKS[name])
    return column.astype(kind, copy=False)


def _decision_times(trace: Trace, time: Floats, slot: Ints) -> Floats:
    """The clock before each row and after the last: the last request's, or the slot's start."""
    clock = joined(np.array(trace.time[-1:] if len(trace) else [-np.inf]), time)
    for rows in partitions(0, len(clock) if trace.slots.seconds is not None else 0):
        slots = np.append(slot[rows], slot[-1] + 1)[: rows.stop - rows.start]
        np.maximum(clock[rows], trace.slots.starts(slots), out=clock[rows])
    return clock


def _grow_users(known: pa.Array, users: Labels, key: bytes | None) -> tuple[pa.Array, Ints]:
    ids, first = public_ids(users.names, key), users.first_rows()
    code = positions(ids, known.cast(TEXT))
    new = np.flatnonzero((code < 0) & (first < len(users.codes)))
    new = new[np.argsort(first[new])]
    code[new] = len(known) + np.arange(len(new))
    return pa.concat_arrays([known.cast(TEXT), ids.take(new)]), users.each(code)
