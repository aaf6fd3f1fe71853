"""Gathers a table's columns block by block, in a compact form, and converts them at the end.

Some values, such as 03/04/2024 and 1,234, can be read only once their whole column is known.
"""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Floats, Ints
from cellcache.datasets.labels import Labels, texts
from cellcache.datasets.readers.columns import size_unit
from cellcache.datasets.readers.rows import LARGEST_SIZE
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.values import BAD, ColumnContext, parse_numbers, parse_sizes

_PLAIN_NUMBERS = {"time": pa.float64(), "size": pa.int64()}
_LARGEST_RATING = 1e9

Batch = tuple[dict[str, pa.Array], Ints]
"""Values by role, and their lines."""


@dataclass(frozen=True)
class Table:
    columns: dict[str, Labels | Floats]
    """By role. Times and sizes are numbers already if all are plain ones."""
    context: ColumnContext
    tally: Tally

    def __len__(self) -> int:
        return len(self.context.lines)

    def labels(self, role: str) -> Labels:
        return _as_labels(self.columns.get(role, Labels.constant("", len(self))))

    def has(self, role: str) -> bool:
        """Whether there is such a column, with a value in it."""
        column = self.columns.get(role)
        return column is not None and not (isinstance(column, Labels) and column.is_blank().all())

    def ratings(self) -> Floats:
        rating = parse_numbers(self.labels("rating"), self.context)
        return np.where(np.abs(rating) > _LARGEST_RATING, BAD, rating)

    def sizes(self) -> Floats:
        column = self.columns.get("size", np.full(len(self), np.nan))
        unit = size_unit(self.tally.columns.get("size", ""))
        if isinstance(column, Labels):
            size = parse_sizes(column, self.context, unit)
        else:
            size = column * float(unit)
        return np.where((size < 0) | (size > LARGEST_SIZE), BAD, size)


def gather(batches: Iterable[Batch], tally: Tally, usual_mark: str | None = ".") -> Table:
    parts: list[dict[str, Any]] = []
    lines = [np.empty(0, np.uint32)]
    for columns, numbers in batches:
        columns = {role: pc.utf8_trim_whitespace(values) for role, values in columns.items()}
        filled = np.any([pc.binary_length(x).to_numpy() > 0 for x in columns.values()], axis=0)
        if not filled.all():
            columns = {role: values.filter(filled) for role, values in columns.items()}
        parts.append({role: _compact(role, values) for role, values in columns.items()})
        lines.append(numbers[filled].astype(np.uint32))
        tally.lines += len(lines[-1])
        tally.check_so_far()
    joined = {}
    for role in dict.fromkeys(role for part in parts for role in part):
        blanks = (Labels.constant("", len(numbers)) for numbers in lines[1:])
        joined[role] = _join([p.pop(role, b) for p, b in zip(parts, blanks, strict=True)])
    return Table(
        joined, ColumnContext(tally.file, np.concatenate(lines), tally.reading, usual_mark), tally
    )


def _compact(role: str, values: pa.Array) -> Labels | Floats:
    if role in _PLAIN_NUMBERS:
        try:
            # Arrow goes on after a failure, slowly, so a few values are tried first.
            values[:8].cast(_PLAIN_NUMBERS[role])
            return values.cast(_PLAIN_NUMBERS[role]).to_numpy()
        except pa.ArrowInvalid:
            pass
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
