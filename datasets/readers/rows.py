"""Requests as a reader gives them: the source's own ids, before cells, slots and phases."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, stable_order
from cellcache.columns import gathered, partitions, rows_where
from cellcache.datasets.labels import Labels

ANONYMOUS = "anonymous"
"""The user of requests that name none."""
FILE_SCOPE = r"^([a-z0-9]+\.\d{8}|[0-9a-f]{10})#"
"""What stands before a client id that holds within one file: its site and day, or a digest."""
SYNTHETIC_DOMAIN, SYNTHETIC_TITLE = ".synthetic.example/", "Synthetic film "
"""What marks the URLs and the titles that `synthesize` writes."""
NO_SIZE = -1
CONDITIONAL = 0
"""As the bytes that a request got: it was answered with 304, since the client had a good copy."""
HIT, MISS, NO_RESULT = 1, 0, -1
EARLIEST, LATEST = -2.3e9, 7.3e9
"""Unix seconds outside these, about 1900 and 2200, are taken for faults."""
LARGEST_SIZE = 10**15
BLANKS: dict[str, Any] = {
    "rating": np.nan,
    "lifetime": np.float32(np.nan),
    **dict.fromkeys(("size", "part", "range_start"), np.int64(NO_SIZE)),
    **dict.fromkeys(("hit", "result"), np.int8(NO_RESULT)),
}
"""What stands in a column of numbers where a source has nothing."""


@dataclass(frozen=True)
class Rows:
    """A column is None where the source has no such thing."""

    time: Floats
    user: Labels
    item: Labels
    rating: Floats | None = None
    size: Ints | None = None
    """The item's, as far as this request shows it."""
    cell: Labels | None = None
    content_type: Labels | None = None
    """Set for web requests, if only to an empty text."""
    site: Labels | None = None
    """The IRCache site that the file is named after."""
    hit: Ints | None = None
    """What the cache logged: `HIT`, `MISS` or `NO_RESULT`."""
    part: Ints | None = None
    """The bytes that a range request got; `NO_SIZE` for a request for the whole item."""
    range_start: Ints | None = None
    """The first byte of that range; `NO_SIZE` where the log does not say."""
    result: Ints | None = None
    """The `Result` behind `hit`."""
    lifetime: Floats | None = None
    """What the answer's `Cache-Control` or TTL states; NaN where it states nothing."""
    variant: Labels | None = None
    """What tells the variants of one URL apart."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Ints | Bools | slice) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(**{k: v[rows] for k, v in columns.items() if v is not None})

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0), Labels.constant("", 0), Labels.constant("", 0))

    def count_conditional(self) -> int:
        return count_conditional(self.part)

    def unconditional(self) -> Self:
        if self.part is None or not self.count_conditional():
            return self
        part = self.part
        kept = rows_where(lambda rows: part[rows] != CONDITIONAL, 0, len(self))
        columns: dict[str, Any] = {}
        for name, column in vars(self).items():
            if isinstance(column, Labels):
                columns[name] = Labels(gathered(column.codes, kept), column.names)
            elif column is not None:
                columns[name] = gathered(column, kept)
        if columns["part"].max(initial=NO_SIZE) == NO_SIZE:
            del columns["part"]
        return type(self)(**columns)

    def in_time_order(self) -> Self:
        if np.all(self.time[1:] >= self.time[:-1]):
            return self
        order, given = time_order(self.time), {k: v for k, v in vars(self).items() if v is not None}
        with ThreadPoolExecutor(2) as threads:
            columns = threads.map(lambda column: column[order], given.values())
        return type(self)(**dict(zip(given, columns, strict=True)))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        present = [
            f.name for f in fields(cls) if any(getattr(p, f.name) is not None for p in parts)
        ]
        return cls(**{name: _joined(name, parts) for name in present})


def _joined(name: str, parts: Sequence[Rows]) -> Any:
    columns = [getattr(part, name) for part in parts]
    for index, part in enumerate(parts):
        if columns[index] is None:
            columns[index] = blank(name, len(part))
    join = Labels.concatenate if isinstance(columns[0], Labels) else np.concatenate
    return join(columns)


def count_conditional(part: Ints | None) -> int:
    """From the bytes that each request got."""
    if part is None:
        return 0
    return sum(int((part[rows] == CONDITIONAL).sum()) for rows in partitions(0, len(part)))


def blank(name: str, rows: int) -> Labels | Floats | Ints:
    return np.full(rows, BLANKS[name]) if name in BLANKS else Labels.constant("", rows)


def time_order(time: Floats) -> Ints:
    """A stable argsort. Whole seconds, as tables of ratings have, sort several times faster."""
    since = time - time.min(initial=np.inf)
    if since.max(initial=0) < 2**31 and np.array_equal(whole := since.astype(np.int32), since):
        return stable_order(whole)
    return np.argsort(time, kind="stable")
