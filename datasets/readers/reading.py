"""Reads every source into one list of requests in time order, without the overlaps of files."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.columns import partitions
from cellcache.datasets.catalog import merge_listings
from cellcache.datasets.expiry.requests import as_requests, items_expire
from cellcache.datasets.labels import Labels, positions, uniform_by_name, whole
from cellcache.datasets.readers.files import File, close_archives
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
from cellcache.datasets.readers.spool import Spool
from cellcache.datasets.readers.table_requests import table_requests
from cellcache.datasets.readers.tally import Tally, UnknownFormat, check_size, quoted
from cellcache.datasets.readers.web_rules import warn_of_queries
from cellcache.datasets.settings import ReadingSettings, TraceSettings
from cellcache.errors import InputError
from cellcache.parallel import has_remote_workers, parallel_map
from cellcache.progress import log
from cellcache.text import printable
from cellcache.units import parse_share

_LIGHT_BYTES = 500_000_000
_MOST_BYTES_FOR_A_WORKER = 1_000_000_000
"""A worker sends a file's requests back all at once, so larger files are read here."""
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
    expires: bool = False
    """Whether its items expire. Only then are the conditional requests among its `rows`."""
    conditional_requests: int = 0
    software: str = "nginx"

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
        if self.dropped["quick_look"]:
            return f"No request in {files} is for an item that was drawn. Raise quick_look."
        reasons = ", ".join(f"{count:,} by {reason}" for reason, count in self.dropped.items())
        return (
            f"No usable request in {files}: all {lines:,} lines were dropped ({reasons}). "
            "The rules are reading.methods, reading.statuses and reading.skip_urls, and "
            "reading.ignore_query strips tokens from URLs."
        )


class _Requests:
    """What the files have given so far, by their numbers."""

    def __init__(self, item_share: float, seed: int) -> None:
        self._item_share, self._seed = item_share, seed
        self.spool = Spool()
        self.tallies: dict[int, Tally] = {}
        self.listings: dict[int, list[pa.Table]] = defaultdict(list)
        self.left_out = 0
        """Requests for items that a quick look has not drawn."""
        self.conditional = 0

    def add(self, file: int, piece: FileRequests) -> None:
        rows, self.tallies[file] = piece.rows, piece.tally
        self.listings[file] += [] if piece.listing is None else [piece.listing]
        if self._item_share < 1:
            is_drawn = uniform_by_name(rows.item.names, f"sample {self._seed}") < self._item_share
            rows = rows[rows.item.each(is_drawn)]
            item = Labels(
                rows.item.each(np.cumsum(is_drawn, dtype=np.int32) - 1),
                rows.item.names.filter(is_drawn),
            )
            self.left_out += len(piece.rows.unconditional()) - len(rows.unconditional())
            rows = replace(rows, item=item)
        self.conditional += rows.count_conditional()
        self.spool.add(file, rows)


def read_sources(
    names: list[str], settings: TraceSettings, catalog_file: str | None, expires: bool | None = None
) -> Log:
    """Whether items `expire` is settled here, unless a run has done so."""
    try:
        found = _read_sources(names, settings, catalog_file)
    finally:
        close_archives()
    if expires is None:
        expires = items_expire(found.rows, found.listing, found.software, settings.expiry)
    dropped = found.dropped.copy()
    if expires:
        dropped -= Counter(status=found.conditional_requests)
    rows = as_requests(found.rows, expires)
    _warn(found.tallies, rows)
    return replace(found, rows=rows, dropped=dropped, expires=expires)


def _read_sources(names: list[str], settings: TraceSettings, catalog_file: str | None) -> Log:
    sources, reading = find_sources(names, settings), settings.reading
    # A log of films may be called movies.csv too.
    logs = sources.logs | {x: True for x in sources.listings if has_request_columns(x, reading)}
    own = [side_file(catalog_file, "catalog.file")] if catalog_file else []
    lists = dict.fromkeys(own + [file for file in sources.listings if file not in logs])
    listed = [read_listing(file, reading) for file in lists]
    read = _Requests(parse_share(settings.quick_look), settings.seed)
    skipped = _read_files(replace(sources, logs=logs), reading, read)
    if not read.tallies:
        raise InputError(f"{printable(', '.join(names))} holds no log and no table of requests.")
    files = sorted(read.tallies, key=read.spool.place)
    tallies = [read.tallies[file] for file in files]
    rows, duplicates = read.spool.merged({tally.format for tally in tallies})
    conditional = rows.count_conditional()
    duplicates -= read.conditional - conditional  # Those count as dropped by status.
    dropped = sum((tally.dropped for tally in tallies), Counter(duplicate=duplicates))
    dropped += Counter(quick_look=read.left_out)
    listings = [table for table, _ in listed] + [x for file in files for x in read.listings[file]]
    software = next((tally.software for tally in tallies if tally.software), "nginx")
    return Log(
        *(rows, listings, dropped, tallies, [tally for _, tally in listed], skipped),
        conditional_requests=conditional,
        software=software,
    )


def read_usable(settings: TraceSettings) -> Log:
    """The settings' own sources, which must give a request."""
    found = read_sources(settings.sources, settings, settings.catalog.file)
    if len(found.rows) == found.rows.count_conditional():
        raise InputError(found.why_empty())
    if found.listing_tallies:
        _check_listed(found.rows.item.used_names(), found, settings.catalog.file)
    return found


def _read_files(sources: Sources, reading: ReadingSettings, read: _Requests) -> list[str]:
    """Returns the files that were skipped."""
    files = without_copies(list(sources.logs))
    tasks = [(file, sources.logs[file]) for file in files]
    if len(tasks) > 2 * _FILES_TRIED and not sources.has_sample:
        _refuse_if_none_is_a_log(tasks, reading)
    faults: dict[str, UnknownFormat] = {}
    for number, result in enumerate(_read_by_workers(tasks, reading)):
        file, named = tasks[number]
        try:
            if isinstance(result, UnknownFormat):
                raise result
            for piece in result or read_file(file, reading):
                read.add(number, piece)
                del piece  # Two pieces at once would double the memory.
        except UnknownFormat as fault:
            if named or number in read.tallies:
                raise
            faults[str(file)] = fault
        check_size(read.spool.count - read.conditional, reading)
    if sources.has_sample:
        tally = Tally(SAMPLE, ReadingSettings())
        read.add(len(tasks), FileRequests(*table_requests(read_sample(tally)), tally))
    if faults and not any(tally.lines for tally in read.tallies.values()):
        raise next(iter(faults.values()))
    check_size(read.spool.count - read.conditional, reading)
    for error in list(faults.values())[:_MOST_FILES_NAMED]:
        log.warning("Skipped: %s", error)
    if len(faults) > _MOST_FILES_NAMED:
        log.warning("%s files were skipped in all; `inspect` lists them.", f"{len(faults):,}")
    return list(faults)


def _read_by_workers(
    tasks: list[tuple[File, bool]], reading: ReadingSettings
) -> Iterable[list[FileRequests] | UnknownFormat | None]:
    """None for each file that is left to this process."""
    sizes = {file: file.path.stat().st_size for file, _ in tasks}
    small = [size for size in sizes.values() if size <= _MOST_BYTES_FOR_A_WORKER]
    if not has_remote_workers() and (len(small) < 2 or sum(small) < _LIGHT_BYTES):
        return [None] * len(tasks)
    digest = cache(fingerprint) if has_remote_workers() else lambda _: ""
    checked = (
        (file, named, digest(file.path) if sizes[file] <= _MOST_BYTES_FOR_A_WORKER else None)
        for file, named in tasks
    )
    return parallel_map(partial(_read_if_same, reading), checked)


def _refuse_if_none_is_a_log(tasks: list[tuple[File, bool]], reading: ReadingSettings) -> None:
    """Of very many files, try the largest and a hundred others before reading them all."""
    largest = sorted(tasks, key=lambda task: task[0].path.stat().st_size)[-10:]
    faults = []
    for task in (*tasks[:: len(tasks) // _FILES_TRIED], *largest):
        if isinstance(result := _read(reading, *task), UnknownFormat):
            faults.append(result)
        elif result[0].tally.lines:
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
    is_one = len(rows) >= _FEWEST_FOR_ONE_USER and all(
        (rows.user.codes[part] == rows.user.codes[0]).all() for part in partitions(0, len(rows))
    )
    if is_one and rows.user[np.arange(1)].tolist() != [ANONYMOUS]:
        log.warning(
            "All requests are of one user, who may be a proxy. If the log has the clients "
            "behind it, name that field in reading.columns.user or reading.logformat."
        )


def _read_if_same(
    reading: ReadingSettings, task: tuple[File, bool, str | None]
) -> list[FileRequests] | UnknownFormat | None:
    """None if the file is too large, or the worker has another content at its path, or none."""
    file, named, content = task
    if content is None:
        return None
    if content and not (
        os.access(file.location, os.R_OK) and content == fingerprint(file.location)
    ):
        return None
    return _read(reading, file, named)


def _read(reading: ReadingSettings, file: File, named: bool) -> list[FileRequests] | UnknownFormat:
    try:
        return list(read_file(file, reading))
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
