"""Adds new logs to a stored trace. What the trace already has never changes, but for sizes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.datasets.assembly import append_rows
from cellcache.datasets.catalog import merge_listings
from cellcache.datasets.cells import or_macro, place, stored_mapping
from cellcache.datasets.clients import key_check, public_ids, read_key
from cellcache.datasets.labels import positions
from cellcache.datasets.overlap import repeated
from cellcache.datasets.readers.mapping import read_mapping
from cellcache.datasets.reading import ANONYMOUS_OVERLAP_SHARE, Log, read_sources
from cellcache.datasets.rows import ANONYMOUS, Rows
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.sources import side_file
from cellcache.datasets.summary import summarise
from cellcache.datasets.trace import Phase, Setup, Trace
from cellcache.errors import InputError
from cellcache.progress import log
from cellcache.records import Record
from cellcache.units import parse_seconds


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
    return extended, _record(trace, extended, dropped, placed)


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
    record = summarise(after, dropped, placed)
    record.figures.update(
        new_requests=len(after) - len(before),
        new_users=len(after.user_ids) - len(before.user_ids),
        new_items=len(after.catalog) - len(before.catalog),
        late_requests=len(after.late_rows) - len(before.late_rows),
    )
    return record
