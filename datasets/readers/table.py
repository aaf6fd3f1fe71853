"""Gathers a table's columns block by block, in a compact form, and converts them at the end.

Some values, such as 03/04/2024 and 1,234, can be read only once their whole column is known.
"""

import unicodedata
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.columns import is_long
from cellcache.datasets.labels import Labels, text_bytes, texts
from cellcache.datasets.readers.columns import is_url, plain, size_unit
from cellcache.datasets.readers.contents import holds, share_of
from cellcache.datasets.readers.rows import LARGEST_SIZE
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.values import (
    BAD,
    MID_1979,
    ColumnContext,
    parse_numbers,
    parse_sizes,
    parse_zoned,
)
from cellcache.datasets.readers.web_fields import (
    split_requests,
    with_hosts,
    with_queries,
    with_slashes,
    without_keys,
)

if TYPE_CHECKING:
    from cellcache.datasets.readers.formats.interning import Interner

_PLAIN_NUMBERS = {"time": pa.float64(), "size": pa.int64(), "total": pa.int64()}
_LARGE_BATCH_ROWS = 5000
_LARGEST_RATING = 1e9
_TOO_LARGE = -BAD

Batch = tuple[dict[str, pa.Array], Ints]
"""Values by role, and their lines."""


@dataclass(frozen=True)
class Table:
    columns: dict[str, Labels | Floats]
    """By role. Times and sizes are numbers already if all are plain ones."""
    context: ColumnContext
    tally: Tally
    following: Callable[[], "Table"] | None = None
    """Reads the next piece of a table of requests that is too long for memory."""

    def __len__(self) -> int:
        return len(self.context.lines)

    def labels(self, role: str) -> Labels:
        return _as_labels(self.columns.get(role, Labels.constant("", len(self))))

    def has(self, role: str) -> bool:
        """Whether there is such a column, with a value in it."""
        column = self.columns.get(role)
        if not isinstance(column, Labels):
            return column is not None
        return not (column[:100].is_blank().all() and column.is_blank().all())

    def ratings(self) -> Floats:
        rating = parse_numbers(self.labels("rating"), self.context)
        rating[(rating > _LARGEST_RATING) | (rating < -_LARGEST_RATING)] = BAD
        return rating

    def sizes(self, role: str = "size") -> Floats:
        """Infinite where there is a fault, which `size_faults` names."""
        column = self.columns.get(role, np.full(len(self), np.nan))
        unit = size_unit(self.tally.columns.get(role, ""))
        if isinstance(column, Labels):
            size = parse_sizes(column, self.context, unit)
        else:
            size = column * float(unit)
        is_too_large = np.isfinite(size) & (size > LARGEST_SIZE)
        return np.where(is_too_large, _TOO_LARGE, np.where(size < 0, BAD, size))


def size_faults(size: Floats) -> dict[str, Bools]:
    return {"the size cannot be read": size == BAD, "the size is over 1 PB": size == _TOO_LARGE}


def gather(batches: Iterable[Batch], tally: Tally, usual_mark: str | None = ".") -> Table:
    """While one batch is parsed, the one before is made compact on another thread."""
    batches = iter(batches)
    first = list(islice(batches, 2))
    store = _Store(tally, is_large=len(first) > 1 and len(first[0][1]) >= _LARGE_BATCH_ROWS)
    batches, rows, following = chain(first, batches), 0, None
    with ThreadPoolExecutor(1) as thread:
        adding: Future[int] = thread.submit(int)
        for columns, lines in batches:
            if rows and is_long(rows + len(lines)) and "time" in columns:
                following = partial(gather, chain([(columns, lines)], batches), tally, usual_mark)
                break
            before, adding = adding, thread.submit(store.add, columns, lines)
            tally.lines += before.result()
            tally.check_so_far()
            rows += len(lines)
        tally.lines += adding.result()
    tally.check_so_far()
    context = ColumnContext(tally.file, np.concatenate(store.lines), tally.reading, usual_mark)
    return Table(store.columns(), context, tally, following)


class _Store:
    def __init__(self, tally: Tally, is_large: bool) -> None:
        self.lines = [np.empty(0, np.uint32)]
        self._tally, self._is_large = tally, is_large
        self._parts: list[dict[str, Any]] = []
        self._interners: dict[str, Interner] = {}

    def add(self, columns: dict[str, pa.Array], lines: Ints) -> int:
        """Returns the number of rows that are not empty."""
        columns = {role: _trimmed(values) for role, values in columns.items()}
        filled = np.zeros(len(lines), bool)
        for values in columns.values():
            if not filled.all():
                filled |= pc.binary_length(values).to_numpy() > 0
        if not filled.all():
            columns = {role: values.filter(filled) for role, values in columns.items()}
        columns = _with_whole_urls(columns, self._tally)
        self._parts.append({role: self._compact(role, values) for role, values in columns.items()})
        self.lines.append((lines if filled.all() else lines[filled]).astype(np.uint32))
        return len(self.lines[-1])

    def _compact(self, role: str, values: pa.Array) -> Labels | Floats | Ints:
        if role in _PLAIN_NUMBERS or not self._is_large:
            return _compact(role, values, self._tally)
        if role not in self._interners:
            # Only a large table repays the wait for numba.
            from cellcache.datasets.readers.formats.interning import Interner

            self._interners[role] = Interner()
        return self._interners[role].add_column(values)

    def columns(self) -> dict[str, Labels | Floats]:
        joined = {}
        for role in dict.fromkeys(role for part in self._parts for role in part):
            counts = zip(self._parts, map(len, self.lines[1:]), strict=True)
            if interner := self._interners.get(role):
                codes = [
                    part.pop(role) if role in part else interner.add_column(texts([""] * rows))
                    for part, rows in counts
                ]
                parts: list[Any] = [Labels(np.concatenate(codes), interner.names())]
            else:
                parts = [part.pop(role, Labels.constant("", rows)) for part, rows in counts]
            joined[role] = _join(parts)
        return joined


def _trimmed(values: pa.Array) -> pa.Array:
    """Most columns have no space at all, which is quicker to see than to trim."""
    if np.frombuffer(text_bytes(values), np.int8).min(initial=127) > ord(" "):
        return values
    return pc.utf8_trim_whitespace(values)


def _with_whole_urls(columns: dict[str, pa.Array], tally: Tally) -> dict[str, pa.Array]:
    """Done block by block, so that the tokens of signed URLs are never all in memory."""
    if "item" not in columns or "time" not in columns:
        return columns
    item = columns["item"]
    sample = item[:: len(item) // 100 + 1].to_pylist()
    tally.has_request_lines |= holds("request", sample) or (
        "status" in columns and _are_spoiled_requests(sample, tally)
    )
    if tally.has_request_lines:
        method, item = split_requests(item)
        columns.setdefault("method", method)
        tally.has_urls = True
    elif tally.layout and tally.layout.lacks_slash:
        item = with_slashes(item)
    tally.has_urls |= is_url(tally.columns.get("item", ""))
    is_web_layout = tally.layout is not None and "status" in tally.layout.fields
    is_log = "status" in columns or "method" in columns
    tally.has_urls |= is_web_layout or (is_log and holds("url", sample))
    if (query := columns.pop("query", None)) is not None and tally.has_urls and is_log:
        item = with_queries(item, query)
    if tally.reading.ignore_query and (tally.has_urls or holds("url", sample)):
        item = without_keys(item, tally.reading.ignore_query)
    if tally.has_urls and "host" in columns:
        item = with_hosts(columns.pop("host"), item)
    return columns | {"item": item}


def _are_spoiled_requests(sample: list[str], tally: Tally) -> bool:
    """A server logs whatever a client sends, so any share of a batch may be no requests at all."""
    if share_of("request", sample) > share_of("url", sample):
        return True
    is_named = plain(tally.columns.get("item", "")) == "request" and not tally.layout
    return is_named and not tally.reading.columns.item and not holds("url", sample)


def _compact(role: str, values: pa.Array, tally: Tally) -> Labels | Floats:
    if role in _PLAIN_NUMBERS:
        try:
            # Arrow goes on after a failure, slowly, so a few values are tried first.
            values[:8].cast(_PLAIN_NUMBERS[role])
            return values.cast(_PLAIN_NUMBERS[role]).to_numpy()
        except pa.ArrowInvalid:
            pass
    if role == "time" and tally.reading.time_unit == "auto":
        # Times to the microsecond all differ, so encoding them would save nothing.
        seconds = parse_zoned(values)
        if seconds is not None and seconds.min(initial=np.inf) > MID_1979:
            return seconds
    return Labels.encode(values)


def _as_labels(column: Labels | Floats) -> Labels:
    return column if isinstance(column, Labels) else Labels.encode(pa.array(column))


def _join(parts: list[Any]) -> Labels | Floats:
    if not any(isinstance(part, Labels) for part in parts):
        return np.concatenate(parts)
    labels = Labels.concatenate([_as_labels(part) for part in parts])
    if pc.all(pc.string_is_ascii(labels.names)).as_py() is not False:
        return labels
    # An accent may be saved as part of its letter or after it.
    return labels.renamed(
        texts([unicodedata.normalize("NFC", x) for x in labels.names.to_pylist()])
    )
