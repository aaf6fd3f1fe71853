"""Collects the requests of all files, and merges them in time order.

Those that do not fit in memory go through an external merge sort: sorted runs are written to long
columns, and then merged one span of time after another.
"""

from collections.abc import Iterator
from dataclasses import fields
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from cellcache import columns
from cellcache.columns import GrowingColumn, is_long, partitions, release_pages
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.overlaps import merge, place_among_files
from cellcache.datasets.readers.rows import Rows, blank

if TYPE_CHECKING:
    from cellcache.datasets.readers.formats.interning import Interner

_SAMPLES_PER_PARTITION = 64


class Spool:
    def __init__(self) -> None:
        self.count = 0
        self._held: list[tuple[int, Rows]] = []
        self._written = _LongRows()
        self._runs: list[tuple[int, slice]] = []
        self._places: dict[int, tuple[float, float, str]] = {}

    def add(self, file: int, rows: Rows) -> None:
        """Take in the next piece of the file with this number."""
        if not len(rows):
            return
        first, last, item = place = place_among_files(rows.unconditional() or rows)
        if before := self._places.get(file):
            place = (
                min(first, before[0]),
                max(last, before[1]),
                item if first < before[0] else before[2],
            )
        self._places[file] = place
        self._held.append((file, rows))
        self.count += len(rows)
        while is_long(self.count) and self._held:
            self._write(*self._held.pop(0))

    def place(self, file: int) -> tuple[float, float, str]:
        """As `place_among_files`."""
        return self._places.get(file) or place_among_files(Rows.none())

    def merged(self, formats: set[str]) -> tuple[Rows, int]:
        """The rows without those that two files share, and how many those were."""
        if not self._runs:
            held, self._held = self._held, []
            return self._merge(held, formats)
        rows, merged, duplicates = self._written.rows(), _LongRows(), 0
        if len(self._places) == 1 and self._is_in_order(rows):
            return rows, 0
        for runs in self._spans(rows):
            span, shared = self._merge([(file, rows[run]) for file, run in runs], formats)
            merged.append(span)
            duplicates += shared
            release_pages()
        return merged.rows(), duplicates

    def _write(self, file: int, rows: Rows) -> None:
        rows = self._written.numbered(rows)
        for part in partitions(0, len(rows)):
            start = self._written.count
            self._written.append(rows[part].in_time_order())
            self._runs.append((file, slice(start, self._written.count)))

    def _merge(self, pieces: list[tuple[int, Rows]], formats: set[str]) -> tuple[Rows, int]:
        by_file: dict[int, list[Rows]] = {}
        for file, rows in sorted(pieces, key=lambda piece: self.place(piece[0])):
            by_file.setdefault(file, []).append(rows)
        return merge([Rows.concatenate(own) for own in by_file.values()], formats)

    def _is_in_order(self, rows: Rows) -> bool:
        return all(rows.time[run.start - 1] <= rows.time[run.start] for _, run in self._runs[1:])

    def _spans(self, rows: Rows) -> Iterator[list[tuple[int, slice]]]:
        """What each run has of about a partition's time. No second is cut, so copies meet."""
        sample = np.sort(rows.time[:: max(columns.PARTITION_ROWS // _SAMPLES_PER_PARTITION, 1)])
        times = [-np.inf, *np.unique(np.floor(sample[::_SAMPLES_PER_PARTITION])), np.inf]
        bounds = [run.start + np.searchsorted(rows.time[run], times) for _, run in self._runs]
        for starts, ends in pairwise(np.array(bounds).T):
            if len(present := np.flatnonzero(ends > starts)):
                yield [(self._runs[k][0], slice(starts[k], ends[k])) for k in present]


class _LongRows:
    """Rows that arrive in parts, with each text numbered once."""

    def __init__(self) -> None:
        self.count = 0
        self._columns: dict[str, GrowingColumn] = {}
        self._interners: dict[str, Interner] = {}
        self._names: dict[str, pa.Array] = {}

    def numbered(self, rows: Rows) -> Rows:
        """With the codes and names of all rows so far. Code 0 is the empty text."""
        from cellcache.datasets.readers.formats.interning import Interner

        own = dict(vars(rows))
        for name, labels in own.items():
            if isinstance(labels, Labels):
                if name not in self._interners:
                    self._interners[name] = Interner()
                    self._interners[name].add_column(Labels.constant("", 0).names)
                codes = self._interners[name].add_column(labels.names)
                own[name] = Labels(labels.each(codes), self._interners[name].names())
        return Rows(**own)

    def append(self, rows: Rows) -> None:
        for name in (field.name for field in fields(Rows)):
            if (values := getattr(rows, name)) is None and name not in self._columns:
                continue
            if isinstance(values, Labels):
                self._names[name] = values.names
            numbers = _numbers(blank(name, len(rows)) if values is None else values)
            column = self._columns.setdefault(name, GrowingColumn(numbers.dtype))
            for lacking in partitions(len(column), self.count):
                column.append(_numbers(blank(name, lacking.stop - lacking.start)))
            column.append(numbers)
        self.count += len(rows)

    def rows(self) -> Rows:
        values: dict[str, Any] = {name: column.values() for name, column in self._columns.items()}
        values |= {name: Labels(values[name], names) for name, names in self._names.items()}
        return Rows(**values)


def _numbers(column: Any) -> Any:
    return column.codes if isinstance(column, Labels) else column
