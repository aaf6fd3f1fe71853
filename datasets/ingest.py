"""From the user's files to a trace: the first ingest, and the logs that are appended later.

What a trace already has never changes, but for the sizes of its items.
"""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.catalog import empty_catalog, grow_catalog, merge_listings, with_released
from cellcache.datasets.cells import (
    UNPLACED,
    or_macro,
    parents_of,
    place,
    resolve_cells,
    stored_mapping,
)
from cellcache.datasets.clients import key_check, public_ids, read_key
from cellcache.datasets.labels import TEXT, Labels, positions, texts
from cellcache.datasets.readers.reading import (
    ANONYMOUS_OVERLAP_SHARE,
    Log,
    read_sources,
    read_usable,
    repeated,
)
from cellcache.datasets.readers.results import logged_metrics
from cellcache.datasets.readers.rows import ANONYMOUS, Rows
from cellcache.datasets.readers.side_tables import read_mapping
from cellcache.datasets.readers.sources import side_file
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import cut, slot_numbers
from cellcache.datasets.summary import describe_trace
from cellcache.datasets.trace import Phase, Setup, Slots, Trace
from cellcache.errors import InputError
from cellcache.progress import log
from cellcache.records import Record
from cellcache.text import printable
from cellcache.units import parse_seconds


def ingest(settings: TraceSettings) -> tuple[Trace, Record]:
    """Read `settings.source`, and give each request its cell, slot and phase.

    Returns the trace, and a record of what was read and dropped.
    """
    key, mapping = read_key(settings.reading.client_key), None
    if name := settings.network.mapping:
        mapping = read_mapping(side_file(name, "network.mapping"), settings.reading)
    found = read_usable(settings)
    every, slots, phase = cut(found.rows.time, settings)
    stations, setup = resolve_cells(found.rows, settings.network, mapping, key)
    setup = replace(
        setup, listing=found.listing, key_check=key_check(key), synthetic=found.is_synthetic
    )
    placed = place(found.rows, stations, setup, key)
    if name and np.all(placed == UNPLACED):
        raise InputError(
            f"{printable(name)} (network.mapping) covers none of the source's users. "
            "Ids are text: 007, 7 and 7.0 all differ."
        )
    empty = empty_trace(stations, slots, setup, parents_of(stations, settings.network))
    trace = append_rows(empty, found.rows, or_macro(placed), phase, key, settings)
    record = describe_trace(trace, found.dropped, placed)
    record.metrics.update(logged_metrics(found.rows.hit))
    record.choices.update(format=found.format, every=every)
    if idle := int(record.metrics["idle_cells"]):
        log.warning("%d of the %d cells have no users.", idle, len(stations) - setup.macros)
    if setup.synthetic:
        log.warning("The source is synthetic: its metrics say nothing of real demand.")
    return trace, record


def extend_trace(
    trace: Trace, sources: str | Sequence[str | Path], settings: TraceSettings
) -> tuple[Trace, Record]:
    """`trace` with the new requests of `sources` as live rows; `trace` itself if there are none.

    A row older than the trace's end is late. It joins at the end, with the end's time, if it is
    late by at most `update.late`; otherwise it is dropped. Both are counted.
    """
    key = _same_key(trace, settings)
    names = [sources] if isinstance(sources, str) else [str(source) for source in sources]
    found = read_sources(names, settings, _if_present(settings.catalog.file))
    if not len(found.rows):
        log.warning("%s", found.why_empty())
        return trace, _record(trace, trace, found.dropped, np.empty(0, np.int32))
    setup = _updated_setup(trace.setup, found, key, settings)
    rows, end = found.rows, trace.time[-1]
    placed = place(rows, trace.stations, setup, key)
    held = _already_held(trace, rows, placed, key)
    too_late = ~held & (rows.time < end - parse_seconds(settings.update.late))
    dropped = found.dropped + Counter(duplicate=int(held.sum()), late=int(too_late.sum()))
    if too_late.any():
        log.warning(
            "%s requests are older than the run's end by more than update.late (%s), and are "
            "left out. Start a new run with all the files to use them.",
            *(f"{dropped['late']:,}", settings.update.late),
        )
    keep = ~held & ~too_late
    rows, placed = rows[keep], placed[keep]
    if not len(rows):
        return trace, _record(trace, trace, dropped, placed)
    late = np.flatnonzero(rows.time < end)
    standing = replace(
        trace,
        setup=setup,
        late_rows=np.concatenate([trace.late_rows, late + len(trace)]),
        late_times=np.concatenate([trace.late_times, rows.time[late]]),
    )
    rows = replace(rows, time=np.maximum(rows.time, end))
    live = np.full(len(rows), Phase.LIVE, trace.phase.dtype)
    extended = append_rows(standing, rows, or_macro(placed), live, key, settings)
    record = _record(trace, extended, dropped, placed)
    record.metrics.update(logged_metrics(rows.hit))
    return extended, record


def in_time_order(sources: Sequence[str | Path], settings: TraceSettings) -> list[str]:
    """`sources` by their first request; those without one come last. Each is read in full."""

    def first_time(name: str) -> tuple[float, str]:
        return read_sources([name], settings, None).rows.time.min(initial=np.inf), name

    names = [str(source) for source in sources]
    return sorted(names, key=first_time) if len(names) > 1 else names


def _same_key(trace: Trace, settings: TraceSettings) -> bytes | None:
    key = read_key(settings.reading.client_key)
    if key_check(key) != trace.setup.key_check:
        was = "has no hashed ids" if trace.setup.key_check is None else "was made with another key"
        raise InputError(
            f"The run {was}, so new requests would not match its users. "
            "Set reading.client_key as it was for the run."
        )
    return key


def _if_present(name: str | None) -> str | None:
    """A run keeps its own copy of the catalogue and the mapping, for when the file is gone."""
    return name if name and Path(name).expanduser().is_file() else None


def _updated_setup(setup: Setup, found: Log, key: bytes | None, settings: TraceSettings) -> Setup:
    if setup.mapping is not None and (name := _if_present(settings.network.mapping)):
        mapping = read_mapping(side_file(name, "network.mapping"), settings.reading)
        setup = replace(setup, mapping=stored_mapping(mapping, key))
    listing = merge_listings([x for x in (found.listing, setup.listing) if x is not None])
    return replace(setup, listing=listing, synthetic=setup.synthetic or found.is_synthetic)


def _already_held(trace: Trace, rows: Rows, placed: Ints, key: bytes | None) -> Bools:
    logged = trace.time.copy()
    logged[trace.late_rows] = trace.late_times
    old = np.flatnonzero(logged >= rows.time[0])
    pairs = [
        (trace.user, positions(public_ids(rows.user.names, key), trace.user_ids)[rows.user.codes]),
        (trace.item, positions(rows.item.names, trace.catalog.ids)[rows.item.codes]),
    ]
    if trace.setup.assign in ("column", "site"):
        pairs.append((trace.station, np.maximum(placed, 0)))
    time = np.concatenate([logged[old], rows.time])
    order = np.argsort(time, kind="stable")
    keys = [np.concatenate([ours[old], theirs])[order] for ours, theirs in pairs]
    is_new = order >= len(old)
    # A named user's request that the run has, to the instant, is a copy whatever is around it.
    share = ANONYMOUS_OVERLAP_SHARE if rows.user.equals(ANONYMOUS).all() else 0.0
    return repeated(time[order], keys, is_new.astype(np.int32), share)[is_new]


def _record(before: Trace, after: Trace, dropped: Counter[str], placed: Ints) -> Record:
    record = describe_trace(after, dropped, placed)
    record.metrics.update(
        new_requests=len(after) - len(before),
        new_users=len(after.user_ids) - len(before.user_ids),
        new_items=len(after.catalog) - len(before.catalog),
        late_requests=len(after.late_rows) - len(before.late_rows),
    )
    return record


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
        np.maximum(clock, trace.slots.starts(np.append(slot, slot[-1] + 1)), out=clock)
    return clock


def _grow_users(known: pa.Array, users: Labels, key: bytes | None) -> tuple[pa.Array, Ints]:
    ids, first = public_ids(users.names, key), users.first_rows()
    code = positions(ids, known.cast(TEXT))
    new = np.flatnonzero((code < 0) & (first < len(users.codes)))
    new = new[np.argsort(first[new])]
    code[new] = len(known) + np.arange(len(new))
    return pa.concat_arrays([known.cast(TEXT), ids.take(new)]), code[users.codes]
