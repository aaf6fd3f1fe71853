"""The log lines that `serve` has seen, so that `update` does not count them again.

Each line, of a request or of one of our own fetches, leaves a 64-bit key. The keys are written with
the journal's requests, and enter the run with them.
"""

from contextlib import closing

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.datasets.clients import public_ids
from cellcache.datasets.labels import uniform_by_name
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.strays import DAY
from cellcache.datasets.trace import Trace
from cellcache.pipeline.runs.folder import Manifest, RunFolder
from cellcache.pipeline.serve.journal import Checkpoint, Journal, journal_of
from cellcache.pipeline.serve.own_fetches import OwnFetches
from cellcache.pipeline.serve.parsing import Spelling
from cellcache.records import Record

# Large odd numbers, so that the parts of a key cannot cancel one another.
_USER_FACTOR, _ITEM_FACTOR = 0x5851F42D4C957F2D, 0x14057B7EF767814F
_LONGEST_FETCH_SECONDS = 3600


def line_keys(rows: Rows, client_key: bytes | None) -> Ints:
    """Of rows as they were logged. An address enters only as the id that the run has for it."""
    users = uniform_by_name(public_ids(rows.user.names, client_key), "user")
    items = uniform_by_name(rows.item.names, "item")
    return (
        rows.user.each(users.view(np.int64) * _USER_FACTOR)
        + rows.item.each(items.view(np.int64) * _ITEM_FACTOR)
        + np.round(rows.time * 1000).astype(np.int64)
    )


def updated_until(run: RunFolder, manifest: Manifest) -> float:
    """Requests up to this time may have come into the run by `update`, past `serve`."""
    for version in range(manifest.version, 1, -1):
        event = manifest.history[version - 1]
        if event.kind != "rollback" and not event.is_served:
            return _end_after(run, version)
    return -np.inf


def seen_by_serve(
    run: RunFolder,
    manifest: Manifest,
    trace: Trace,
    client_key: bytes | None,
    rows: Rows,
    is_held: Bools,
) -> Bools:
    """Which of the logged `rows`, in time order, `serve` has counted or has caused itself.

    `is_held` marks those that `trace` has.
    """
    keys = _stored_keys(run, manifest, since=float(rows.time[0]) - DAY)
    journal = journal_of(run.path, manifest)
    checkpoint = journal.latest() if journal else None
    if journal and checkpoint:
        keys.append(journal.line_keys(checkpoint.folded_into(manifest), checkpoint.part))
    is_seen = np.zeros(len(rows), bool)
    if keys:
        is_seen = _matched(line_keys(rows, client_key), np.concatenate(keys))
    if journal and checkpoint and journal.fetches.exists():
        unknown = np.flatnonzero(~is_seen & ~is_held)
        is_seen[unknown] = _awaited(journal, checkpoint, trace, rows[unknown])
    return is_seen


def _end_after(run: RunFolder, version: int) -> float:
    path = run.update_record(version)
    return Record.load(path).metrics["last"] if path.exists() else np.inf


def _stored_keys(run: RunFolder, manifest: Manifest, since: float) -> list[Ints]:
    keys = []
    for version in range(manifest.version, 1, -1):
        if run.served_lines(version).exists():
            if _end_after(run, version) < since:
                break
            keys.append(np.load(run.served_lines(version)))
    return keys


def _matched(keys: Ints, known: Ints) -> Bools:
    """One for one, since a client may ask for an item twice in one second."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    known = np.sort(known)
    earlier_copies = np.arange(len(keys)) - np.searchsorted(ordered, ordered)
    known_copies = np.searchsorted(known, ordered, "right") - np.searchsorted(known, ordered)
    is_matched = np.zeros(len(keys), bool)
    is_matched[order] = earlier_copies < known_copies
    return is_matched


def _awaited(journal: Journal, checkpoint: Checkpoint, trace: Trace, rows: Rows) -> Bools:
    """Our own fetches whose lines `serve` has not read yet, or was stopped before."""
    is_ours = np.zeros(len(rows), bool)
    own = OwnFetches(journal.fetches, checkpoint.awaited, checkpoint.fetches, is_read_only=True)
    with closing(own):
        near = np.flatnonzero(rows.time <= own.latest() + _LONGEST_FETCH_SECONDS)
        if len(near):
            spelling = Spelling(trace.catalog.ids, checkpoint.url_template)
            is_ours[near] = own.claim(spelling.items_of(rows[near]))
    return is_ours
