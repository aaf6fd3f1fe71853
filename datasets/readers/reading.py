"""Reads every source into one list of requests in time order, without the overlaps of files."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.catalog import merge_listings
from cellcache.datasets.labels import positions, whole
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.requests import (
    FileRequests,
    has_request_columns,
    read_file,
    read_sample,
    table_requests,
)
from cellcache.datasets.readers.rows import ANONYMOUS, SYNTHETIC_DOMAIN, SYNTHETIC_TITLE, Rows
from cellcache.datasets.readers.side_tables import read_listing
from cellcache.datasets.readers.sources import (
    SAMPLE,
    Sources,
    find_sources,
    fingerprint,
    side_file,
    without_copies,
)
from cellcache.datasets.readers.tally import Tally, UnknownFormat, check_size, quoted
from cellcache.datasets.settings import ReadingSettings, TraceSettings
from cellcache.errors import InputError
from cellcache.parallel import has_remote_workers, parallel_map
from cellcache.progress import log
from cellcache.text import printable

OVERLAP_SHARE, ANONYMOUS_OVERLAP_SHARE = 0.5, 0.95
"""Without user ids, different requests often look alike, so an overlap needs more evidence."""
_LIGHT_BYTES = 500_000_000


@dataclass(frozen=True)
class Log:
    rows: Rows
    listings: list[pa.Table]
    """In order of authority: the user's catalogue, lists of films, titles among the requests."""
    dropped: Counter[str]
    tallies: list[Tally]
    """Of the files of requests."""
    listing_tallies: list[Tally]
    skipped: list[str]
    """Files in a folder, a zip or a glob that hold no requests."""

    @cached_property
    def listing(self) -> pa.Table | None:
        return merge_listings(self.listings)

    @property
    def format(self) -> str:
        return ", ".join(sorted({tally.format for tally in self.tallies} - {"empty"}))

    @property
    def is_synthetic(self) -> bool:
        marked = pc.any(pc.match_substring(self.rows.item.names[:1000], SYNTHETIC_DOMAIN)).as_py()
        if self.listing is not None and not marked:
            marked = pc.any(pc.starts_with(self.listing["title"], SYNTHETIC_TITLE)).as_py()
        return bool(marked)

    def why_empty(self) -> str:
        files = ", ".join(tally.file for tally in self.tallies[:3]) + ", ..." * (
            len(self.tallies) > 3
        )
        lines, tunnels = (
            sum(getattr(t, name) for t in self.tallies) for name in ("lines", "tunnels")
        )
        if not lines:
            return f"No usable request in {files}: it is empty, or has only a header."
        if tunnels == lines:
            return (
                f"No usable request in {files}: all {lines:,} lines are CONNECT tunnels, which "
                "hide their URLs and cannot be cached. Give a log of plain or decrypted requests."
            )
        reasons = ", ".join(f"{count:,} by {reason}" for reason, count in self.dropped.items())
        return (
            f"No usable request in {files}: all {lines:,} lines were dropped ({reasons}). "
            "The rules are reading.methods, reading.statuses and reading.skip_urls."
        )


def read_sources(names: list[str], settings: TraceSettings, catalog_file: str | None) -> Log:
    sources, reading = find_sources(names, settings), settings.reading
    # A log of films may be called movies.csv too.
    logs = sources.logs | {x: True for x in sources.listings if has_request_columns(x, reading)}
    own = [side_file(catalog_file, "catalog.file")] if catalog_file else []
    lists = dict.fromkeys(own + [file for file in sources.listings if file not in logs])
    listed = [read_listing(file, reading) for file in lists]
    parts, skipped = _read_parts(replace(sources, logs=logs), reading)
    if not parts:
        raise InputError(f"{printable(', '.join(names))} holds no log and no table of requests.")
    # By content, so that the order in which files are named changes nothing.
    parts.sort(
        key=lambda part: (part.rows.time.min(initial=np.inf), part.rows.time.max(initial=-np.inf))
    )
    rows, duplicates = _merge([part.rows for part in parts if len(part.rows)])
    dropped = sum((part.tally.dropped for part in parts), Counter(duplicate=duplicates))
    listings = [table for table, _ in listed] + [p.listing for p in parts if p.listing is not None]
    tallies = [part.tally for part in parts], [tally for _, tally in listed]
    return Log(rows, listings, dropped, *tallies, skipped)


def read_usable(settings: TraceSettings) -> Log:
    """The settings' own sources, which must give a request."""
    found = read_sources(settings.sources, settings, settings.catalog.file)
    if not len(found.rows):
        raise InputError(found.why_empty())
    if found.listing_tallies:
        _check_listed(found.rows.item.used_names(), found, settings.catalog.file)
    return found


def _read_parts(sources: Sources, reading: ReadingSettings) -> tuple[list[FileRequests], list[str]]:
    files = without_copies(list(sources.logs))
    tasks = [(file, sources.logs[file]) for file in files]
    light = len(files) < 2 or sum(file.path.stat().st_size for file in files) < _LIGHT_BYTES
    digest = cache(fingerprint) if has_remote_workers() else lambda _: None
    checked = ((file, named, digest(file.path)) for file, named in tasks)
    results = parallel_map(partial(_read_if_same, reading), checked, light=light)
    results = [result or _read(reading, *task) for result, task in zip(results, tasks, strict=True)]
    parts = [result for result in results if isinstance(result, FileRequests)]
    faults = {
        str(f): r for f, r in zip(files, results, strict=True) if isinstance(r, UnknownFormat)
    }
    if sources.has_sample:
        tally = Tally(SAMPLE, ReadingSettings())
        parts.append(FileRequests(*table_requests(read_sample(tally)), tally))
    if faults and not any(part.tally.lines for part in parts):
        raise next(iter(faults.values()))
    check_size(sum(len(part.rows) for part in parts), reading)
    for part in parts:
        part.tally.warn()
    for fault in faults.values():
        log.warning("Skipped: %s", fault)
    return parts, list(faults)


def _read_if_same(
    reading: ReadingSettings, task: tuple[File, bool, str | None]
) -> FileRequests | UnknownFormat | None:
    """None from a worker that has no file at that path, or one with another content."""
    file, named, content = task
    if content and not (
        os.access(file.location, os.R_OK) and content == fingerprint(file.location)
    ):
        return None
    return _read(reading, file, named)


def _read(reading: ReadingSettings, file: File, named: bool) -> FileRequests | UnknownFormat:
    try:
        return read_file(file, reading)
    except UnknownFormat as fault:
        if named:
            raise
        return fault


def _merge(parts: list[Rows]) -> tuple[Rows, int]:
    """The rows in time order without those that two files share, and how many those were."""
    if len(parts) <= 1:
        return (parts[0].in_time_order() if parts else Rows.none()), 0
    rows = Rows.concatenate(parts)
    order: Ints = np.argsort(rows.time, kind="stable")
    file = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
    labels = (rows.user, rows.item, rows.cell, rows.site)
    keys = [column.codes[order] for column in labels if column is not None]
    share = ANONYMOUS_OVERLAP_SHARE if rows.user.equals(ANONYMOUS).all() else OVERLAP_SHARE
    copies = repeated(rows.time[order], keys, file[order], share)
    return rows[order[~copies]], int(np.count_nonzero(copies))


def _check_listed(items: pa.Array, found: Log, catalog_file: str | None) -> None:
    ids = [whole(table["item"]) for table in found.listings]
    if catalog_file and np.all(positions(items, ids[0]) < 0):
        raise InputError(
            f"{printable(catalog_file)} (catalog.file) lists none of the requested items, "
            f"such as {quoted(items[0].as_py())}. Ids are text: 007, 7 and 7.0 all differ."
        )
    unlisted = items.filter(positions(items, pa.concat_arrays(ids)) < 0)
    if len(unlisted):
        log.warning(
            "%s of %s items are not in the catalogue, such as %s. They stay, without its "
            "size, title and genres.",
            *(f"{len(unlisted):,}", f"{len(items):,}", quoted(unlisted[0].as_py())),
        )


def repeated(time: Floats, keys: list[Ints], file: Ints, least_share: float) -> Bools:
    """Which rows, given in time order, an earlier file has too.

    Rows match by time and `keys`, one for one, so repeats within a file stay. A match counts only
    if the two files overlap: `least_share` of the rows match in the period that both cover. Two
    servers' logs of one period share a few rows by chance, and those are real requests.
    """
    rows = _at_shared_times(time, file)
    rows = rows[np.lexsort([file[rows], *(key[rows] for key in keys), time[rows]])]
    request = np.cumsum(_changes([time[rows], *(key[rows] for key in keys)]))
    starts = _changes([request, file[rows]])
    occurrence = np.arange(len(rows)) - np.flatnonzero(starts)[np.cumsum(starts) - 1]
    order = np.lexsort([occurrence, request])
    rows, matches = rows[order], ~_changes([request[order], occurrence[order]])
    copies, originals = rows[matches], rows[np.flatnonzero(matches) - 1]

    found = np.zeros(len(time), bool)
    found[copies] = True
    files = int(file.max(initial=0)) + 1
    pairs, pair = np.unique(
        file[originals].astype(np.int64) * files + file[copies], return_inverse=True
    )
    rows_of = np.split(np.argsort(file, kind="stable"), np.cumsum(np.bincount(file))[:-1])
    shares = [_share(time, found, rows_of[p // files], rows_of[p % files]) for p in pairs]
    found[copies] = (np.array(shares) >= least_share)[pair]
    return found


def _changes(columns: list[NDArray[Any]]) -> Bools:
    """Which rows differ from the row before."""
    differs = np.ones(len(columns[0]), bool)
    differs[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return differs


def _at_shared_times(time: Floats, file: Ints) -> Ints:
    new_time = _changes([time])
    moment = np.cumsum(new_time)
    shared = np.zeros(len(time) + 1, bool)
    shared[moment[_changes([file]) & ~new_time]] = True
    return np.flatnonzero(shared[moment])


def _share(time: Floats, matched: Bools, earlier: Ints, later: Ints) -> float:
    start = max(time[earlier[0]], time[later[0]])
    end = min(time[earlier[-1]], time[later[-1]])
    earlier, later = (
        rows[(time[rows] >= start) & (time[rows] <= end)] for rows in (earlier, later)
    )
    return np.count_nonzero(matched[later]) / min(len(earlier), len(later))
