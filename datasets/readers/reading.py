"""Reads every source into one list of requests in time order, without the overlaps of files."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.datasets.catalog import merge_listings
from cellcache.datasets.labels import positions, whole
from cellcache.datasets.readers.files import File, close_archives
from cellcache.datasets.readers.overlaps import merge, place_among_files
from cellcache.datasets.readers.requests import (
    FileRequests,
    has_request_columns,
    read_file,
    read_sample,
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
from cellcache.datasets.readers.table_requests import table_requests
from cellcache.datasets.readers.tally import Tally, UnknownFormat, check_size, quoted
from cellcache.datasets.readers.web_rules import warn_of_queries
from cellcache.datasets.settings import ReadingSettings, TraceSettings
from cellcache.errors import InputError
from cellcache.parallel import has_remote_workers, parallel_map
from cellcache.progress import log
from cellcache.text import printable

_LIGHT_BYTES = 500_000_000
_FILES_TRIED, _MOST_FILES_NAMED = 100, 10
_FEWEST_FOR_ONE_USER = 20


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
    """Files in a folder, an archive or a glob that hold no requests."""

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
            "The rules are reading.methods, reading.statuses and reading.skip_urls, and "
            "reading.ignore_query strips tokens from URLs."
        )


def read_sources(names: list[str], settings: TraceSettings, catalog_file: str | None) -> Log:
    try:
        return _read_sources(names, settings, catalog_file)
    finally:
        close_archives()


def _read_sources(names: list[str], settings: TraceSettings, catalog_file: str | None) -> Log:
    sources, reading = find_sources(names, settings), settings.reading
    # A log of films may be called movies.csv too.
    logs = sources.logs | {x: True for x in sources.listings if has_request_columns(x, reading)}
    own = [side_file(catalog_file, "catalog.file")] if catalog_file else []
    lists = dict.fromkeys(own + [file for file in sources.listings if file not in logs])
    listed = [read_listing(file, reading) for file in lists]
    parts, skipped = _read_parts(replace(sources, logs=logs), reading)
    if not parts:
        raise InputError(f"{printable(', '.join(names))} holds no log and no table of requests.")
    parts.sort(key=lambda part: place_among_files(part.rows))
    formats = {part.tally.format for part in parts}
    rows, duplicates = merge([part.rows for part in parts if len(part.rows)], formats)
    _warn([part.tally for part in parts], rows)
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
    if len(tasks) > 2 * _FILES_TRIED and not sources.has_sample:
        _refuse_if_none_is_a_log(tasks, reading)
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
    for fault in list(faults.values())[:_MOST_FILES_NAMED]:
        log.warning("Skipped: %s", fault)
    if len(faults) > _MOST_FILES_NAMED:
        log.warning("%s files were skipped in all; `inspect` lists them.", f"{len(faults):,}")
    return parts, list(faults)


def _refuse_if_none_is_a_log(tasks: list[tuple[File, bool]], reading: ReadingSettings) -> None:
    """Of very many files, try the largest and a hundred others before reading them all."""
    largest = sorted(tasks, key=lambda task: task[0].path.stat().st_size)[-10:]
    faults = []
    for task in (*tasks[:: len(tasks) // _FILES_TRIED], *largest):
        if isinstance(result := _read(reading, *task), UnknownFormat):
            faults.append(result)
        elif result.tally.lines:
            return
    if faults:
        raise UnknownFormat(
            f"{faults[0]} So it is with all {len(faults)} that were tried of {len(tasks):,} files. "
            "If a few of them are logs, name just those."
        )


def _warn(tallies: list[Tally], rows: Rows) -> None:
    for tally in [each for each in tallies if each.malformed or each.guessed_encoding][:20]:
        tally.warn()
    doubts = {
        text: each.file for each in tallies[::-1] for text, is_so in each.assumed.items() if is_so
    }
    for text, file in doubts.items():
        log.warning("%s: %s", file, text)
    warn_of_queries(tallies, len(rows))
    is_one = len(rows) >= _FEWEST_FOR_ONE_USER and np.ptp(rows.user.codes) == 0
    if is_one and rows.user[np.arange(1)].tolist() != [ANONYMOUS]:
        log.warning(
            "All requests are of one user, who may be a proxy. If the log has the clients "
            "behind it, name that field in reading.columns.user or reading.logformat."
        )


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
