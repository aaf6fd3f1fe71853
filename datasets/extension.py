"""Adds newer logs to a trace. Rows from the period that it covers join at their own times."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.catalog import catalog_before, merge_listings
from cellcache.datasets.cells import or_macro, place, stored_mapping
from cellcache.datasets.clients import key_check, public_ids, read_key
from cellcache.datasets.genres import typical_content_types
from cellcache.datasets.ingest import append_rows
from cellcache.datasets.labels import Labels, positions
from cellcache.datasets.readers.overlaps import (
    ANONYMOUS_OVERLAP_SHARE,
    is_in_seconds,
    paths_of,
    place_among_files,
    repeated,
)
from cellcache.datasets.readers.reading import Log, read_sources
from cellcache.datasets.readers.results import logged_metrics
from cellcache.datasets.readers.rows import ANONYMOUS, Rows
from cellcache.datasets.readers.side_tables import read_mapping
from cellcache.datasets.readers.sources import side_file
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.strays import (
    describe_requests,
    future_start,
    sound_end_after,
    sound_rows,
    warn_of_strays,
)
from cellcache.datasets.summary import reading_metrics
from cellcache.datasets.trace import Phase, Setup, Trace
from cellcache.errors import InputError
from cellcache.progress import log
from cellcache.records import Record
from cellcache.units import parse_seconds

_CHANCE_MATCHES = 0.05
"""Two servers log a user's request in the same instant less often than this."""


def extend_trace(
    trace: Trace,
    sources: str | Sequence[str | Path],
    settings: TraceSettings,
    fixed_rows: int = 0,
    update_ends: Sequence[int] = (),
    counted_elsewhere: Callable[[Rows, Bools], Bools] | None = None,
) -> tuple[Trace, Record]:
    """`trace` with the new requests of `sources` as live rows; `trace` itself if there are none.

    The first `fixed_rows`, and all before the live phase, stay as they are. A row that is older
    than their end is late. It joins there, with that end's time, if it is late by at most
    `update.late`; otherwise it is dropped. `unchanged_requests` counts the rows that stay.
    `update_ends` are the trace's lengths after earlier updates. `counted_elsewhere` marks further
    duplicates, given the rows as logged and those that the trace has. Stray dates are set aside.
    """
    key = same_key(trace, settings)
    names = [sources] if isinstance(sources, str) else [str(source) for source in sources]
    expires = trace.catalog.expiry is not None
    found = read_sources(names, settings, _if_present(settings.catalog.file), expires)
    if not len(found.rows):
        log.warning("%s", found.why_empty())
        return trace, _record(trace, trace, found.dropped, np.empty(0, np.int32))
    setup = _updated_setup(trace.setup, found, key, settings)
    fixed_rows = max(fixed_rows, trace.start_of(Phase.LIVE))
    rows, end = _spelled_as_before(found.rows, trace), _end_of(trace, fixed_rows)
    placed = place(rows, trace.stations, setup, key)
    rows = replace(rows, user=Labels(rows.user.codes, public_ids(rows.user.names, key)))
    held = _already_held(trace, rows, placed)
    if counted_elsewhere:
        held |= counted_elsewhere(found.rows, held)
    is_stray = ~held
    is_stray[: sound_end_after(trace.time, rows.time)] = False
    warn_of_strays(rows[is_stray])
    too_late = ~held & (rows.time < end - parse_seconds(settings.update.late))
    too_late |= ~held & (rows.time < trace.time[0]) & bool(trace.expired)
    dropped = found.dropped + Counter(
        duplicate=int(held.sum()), late=int(too_late.sum()), stray=int(is_stray.sum())
    )
    figures = {}
    if too_late.any():
        late = rows[too_late]
        figures["last_dropped_late"] = float(late.time[-1])
        log.warning(
            "%s requests are older than the run's end by more than update.late (%s), and are "
            "left out: %s. Start a new run with all the files to use them.",
            *(f"{len(late):,}", settings.update.late, describe_requests(late)),
        )
    keep = ~held & ~too_late & ~is_stray
    rows, placed = rows[keep], placed[keep]
    extended = trace
    if len(rows):
        extended, unchanged = _insert(
            replace(trace, setup=setup), rows, or_macro(placed), fixed_rows, update_ends, settings
        )
        figures.update(logged_metrics(rows.hit), unchanged_requests=unchanged)
    record = _record(trace, extended, dropped, placed)
    record.metrics.update(figures)
    return extended, record


def append_placed(
    trace: Trace, rows: Rows, station: Ints, settings: TraceSettings, updated_until: float = -np.inf
) -> tuple[Trace, Record]:
    """As `extend_trace`, for followed rows that have the run's ids. They all join at its end.

    Only those up to the time `updated_until` can be duplicates.
    """
    # An earlier release gave every request after a stray date that date.
    dates = np.sort(np.append(rows.time, trace.time[-1]))
    rows = replace(rows, time=np.minimum(rows.time, dates[future_start(dates) - 1]))
    is_new = ~held_until(trace, rows, station, updated_until)
    dropped = Counter(duplicate=len(rows) - int(is_new.sum()))
    rows, station = rows[is_new], station[is_new]
    if not len(rows):
        return trace, _record(trace, trace, dropped, station)
    extended, unchanged = _insert(trace, rows, station, len(trace), (), settings)
    record = _record(trace, extended, dropped, station)
    record.metrics.update(logged_metrics(rows.hit), unchanged_requests=unchanged)
    return extended, record


def held_until(trace: Trace, rows: Rows, station: Ints, until: float) -> Bools:
    """Which `rows`, in any order, are no later than `until` and are or were in `trace`."""
    is_held = np.zeros(len(rows), bool)
    early = np.flatnonzero(rows.time <= until)
    if len(early):
        early = early[np.argsort(rows.time[early], kind="stable")]
        is_held[early] = _already_held(trace, rows[early], station[early])
        is_held[early] |= (rows.time[early] < trace.time[0]) & bool(trace.expired)
    return is_held


def _insert(
    trace: Trace,
    rows: Rows,
    station: Ints,
    fixed_rows: int,
    update_ends: Sequence[int],
    settings: TraceSettings,
) -> tuple[Trace, int]:
    """Take off the rows that are later than the first new one, and append both in time order."""
    cut, end = len(trace), _end_of(trace, fixed_rows)
    if rows.time[0] < trace.time[-1]:
        cut = max(int(np.searchsorted(trace.time, rows.time[0])), fixed_rows)
    head = trace
    parts = [(replace(rows, time=np.maximum(rows.time, end)), station, rows.time)]
    if cut < len(trace):
        head = trace.head(cut)
        users = trace.user_ids[: int(head.user.max(initial=-1)) + 1]
        head = replace(head, user_ids=users, catalog=catalog_before(trace.catalog, cut))
        later = _as_rows(trace.select(slice(cut, None)), rows.content_type is not None)
        parts.insert(0, (later, trace.station[cut:], _logged_times(trace, cut)))
        # Rows of one instant are ordered as those of two files are: the earlier file's first.
        if cut in (fixed_rows, *update_ends):
            parts.sort(key=lambda part: place_among_files(part[0]))
    rows = Rows.concatenate([part[0] for part in parts])
    order = np.argsort(rows.time, kind="stable")
    station, logged = (np.concatenate([part[n] for part in parts])[order] for n in (1, 2))
    rows, earlier = rows[order], trace.late_rows < cut
    late = np.flatnonzero(logged < rows.time)
    head = replace(
        head,
        late_rows=np.concatenate([trace.late_rows[earlier], late + cut]),
        late_times=np.concatenate([trace.late_times[earlier], logged[late]]),
    )
    live = np.full(len(rows), Phase.LIVE, trace.phase.dtype)
    return append_rows(head, rows, station, live, None, settings), cut


def _as_rows(trace: Trace, is_web: bool) -> Rows:
    catalog = trace.catalog
    types = typical_content_types(catalog.genres, catalog.genre_names) if is_web else None
    return Rows(
        trace.time,
        Labels(trace.user, trace.user_ids),
        Labels(trace.item, catalog.ids),
        trace.rating,
        catalog.size[trace.item],
        content_type=None if types is None else types[trace.item],
        part=trace.part,
        range_start=trace.range_start,
        result=trace.result,
        lifetime=catalog.expiry.stated[trace.item].astype(np.float32) if catalog.expiry else None,
    )


def _spelled_as_before(rows: Rows, trace: Trace) -> Rows:
    """A run of bare paths goes on with them, also if the hosts in its logs are now read."""
    ids = trace.catalog.ids
    has_hosts = pc.match_substring_regex(rows.item.names[:100], "^[^/:]+/")
    if not pc.all(has_hosts).as_py() or not pc.all(pc.starts_with(ids, "/")).as_py():
        return rows
    log.warning("The run's items are bare paths, so the hosts of the new requests are left off.")
    return replace(rows, item=paths_of(rows.item))


def in_time_order(sources: Sequence[str | Path], settings: TraceSettings) -> list[str]:
    """`sources` by their first request; those without one come last. Each is read in full."""

    def first_time(name: str) -> tuple[float, str]:
        time = read_sources([name], settings, None, expires=False).rows.time
        return (time[sound_rows(time).start] if len(time) else np.inf), name

    names = [str(source) for source in sources]
    return sorted(names, key=first_time) if len(names) > 1 else names


def same_key(trace: Trace, settings: TraceSettings) -> bytes | None:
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


def _end_of(trace: Trace, rows: int) -> float:
    """The time of the last of the first `rows`; if all those have expired, of the first kept."""
    return float(trace.time[max(rows - 1, 0)])


def _logged_times(trace: Trace, first: int) -> Floats:
    """From row `first` on."""
    logged, is_later = trace.time[first:].copy(), trace.late_rows >= first
    logged[trace.late_rows[is_later] - first] = trace.late_times[is_later]
    return logged


def _already_held(trace: Trace, rows: Rows, placed: Ints) -> Bools:
    first = int(np.searchsorted(trace.time, np.floor(rows.time[0])))
    logged = _logged_times(trace, first)
    old = first + np.flatnonzero(logged >= np.floor(rows.time[0]))
    if not len(old):
        return np.zeros(len(rows), bool)
    pairs = [
        (trace.user, positions(rows.user.names, trace.user_ids)[rows.user.codes]),
        (trace.item, positions(rows.item.names, trace.catalog.ids)[rows.item.codes]),
    ]
    if trace.setup.assign in ("column", "site"):
        pairs.append((trace.station, np.maximum(placed, 0)))
    time = np.concatenate([logged[old - first], rows.time])
    if is_in_seconds(trace.time) != is_in_seconds(rows.time):  # One log in two formats
        time = np.floor(time)
    order = np.argsort(time, kind="stable")
    keys = [np.concatenate([ours[old], theirs])[order] for ours, theirs in pairs]
    is_new = order >= len(old)
    share = ANONYMOUS_OVERLAP_SHARE if rows.user.equals(ANONYMOUS).all() else _CHANCE_MATCHES
    return repeated(time[order], keys, is_new.astype(np.int32), share)[is_new]


def _record(before: Trace, after: Trace, dropped: Counter[str], placed: Ints) -> Record:
    record = Record(reading_metrics(dropped, placed))
    record.metrics.update(
        new_requests=len(after) - len(before),
        new_users=len(after.user_ids) - len(before.user_ids),
        new_items=len(after.catalog) - len(before.catalog),
        late_requests=len(after.late_rows) - len(before.late_rows),
    )
    return record
