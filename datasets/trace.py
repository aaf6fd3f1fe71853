"""A log as arrays: requests in replay order, and the items that they ask for."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import IntEnum
from functools import cached_property
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from cellcache.arrays import Bools, Floats, Ints
from cellcache.columns import gathered, is_long, partitions, rows_where
from cellcache.datasets.expiry.items import Expiry
from cellcache.datasets.genres import narrow_genres

FEW = 20
"""So many requests never bear out a jump of the log's clock."""
MACRO_NAME = "macro"
REQUEST_COLUMNS = ("time", "user", "item", "rating", "station", "slot", "phase")
OPTIONAL_COLUMNS = ("part", "range_start", "result", "known_lifetime", "known_change_rate")


class Phase(IntEnum):
    TRAIN = 0
    VALIDATION = 1
    TEST = 2
    LIVE = 3


@dataclass(frozen=True)
class Catalog:
    """Items by code. Codes follow the order in which items became known."""

    ids: pa.Array
    titles: pa.Array
    """Empty where there is none."""
    size: Ints
    genres: csr_array
    """`[item, genre]`, 0 or 1. Genres are numbered by their first item."""
    genre_names: tuple[str, ...]
    release: Floats
    """Unix seconds, from the user's catalogue; NaN where it gives none."""
    known_from: Ints
    """The first row before which the item may be a candidate. It never falls with the code."""
    narrow_genre: Ints | None = None
    """Stands in for `narrow_genres` in a catalogue that is filled in as it grows."""
    expiry: Expiry | None = None
    """None unless items expire."""

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def narrow_genres(self) -> Ints:
        """For each item, the first item of its narrowest genre."""
        if self.narrow_genre is not None:
            return self.narrow_genre
        return narrow_genres(self.ids, self.genres, self.genre_names)

    def known_before(self, row: int) -> int:
        """How many items a decision before `row` may know of: those with a lower code."""
        return int(np.searchsorted(self.known_from, row, side="right"))

    def part(self, items: Ints) -> Self:
        """These items, numbered anew."""
        columns = {
            name: getattr(self, name)[items] for name in ("size", "genres", "release", "known_from")
        }
        columns["expiry"] = self.expiry and self.expiry.part(items)
        return replace(self, ids=self.ids.take(items), titles=self.titles.take(items), **columns)


@dataclass(frozen=True)
class Slots:
    """How the log is cut: by the clock or by a count of requests. One of the two is set."""

    seconds: float | None = None
    requests: int | None = None
    origin: float = 0.0
    """Unix seconds at which slot 0 starts, for slots by the clock."""
    timezone: str | None = None
    """If set, the slots are whole days on this zone's clock, which may have 23 or 25 hours."""

    def starts(self, slots: Ints) -> Floats:
        """In Unix seconds, for slots by the clock."""
        assert self.seconds is not None
        if self.timezone is None:
            return slots * self.seconds + self.origin
        first = datetime.fromtimestamp(self.origin, ZoneInfo(self.timezone))
        length, (distinct, place) = (
            timedelta(seconds=self.seconds),
            np.unique(slots, return_inverse=True),
        )
        return np.array([(first + slot * length).timestamp() for slot in distinct.tolist()])[place]


@dataclass(frozen=True)
class Setup:
    """What the first ingest settled, so that later rows are treated alike without its files."""

    assign: str = "hash"
    """How users go to cells: a value of `network.assign` other than `auto`."""
    macro_share: float = 0.0
    """The share of hashed users that the macro station serves itself."""
    macros: int = 1
    mapping: pa.Table | None = None
    """`user` (an id as the trace has it, or a subnet) and `cell`."""
    listing: pa.Table | None = None
    """The user's whole catalogue: the columns of `catalog.LISTING`."""
    key_check: str | None = None
    """Tells the key of the users' hashes from another. None if ids are the source's own."""
    synthetic: bool = False
    item_share: float = 1.0
    """Under 1 in a quick look, which has the requests for this share of the items."""
    cell_seed: int = 0
    """Of the hash that puts users in cells. Runs that were stored without one used 0."""
    members: pa.Table | None = None
    """Under `network.users_per_cell`, the first ingest's users: `user` and `station`."""
    software: str = "nginx"
    """The server whose words the log's results are, in case that items later turn out to expire."""


@dataclass(frozen=True)
class Trace:
    """One entry per request in each array. Users are numbered by their first request."""

    time: Floats
    user: Ints
    item: Ints
    rating: Floats
    """NaN where the source gives none."""
    station: Ints
    """Index into `stations`."""
    slot: Ints
    """Never falls, and skips the slots that have no requests."""
    phase: Ints
    user_ids: pa.Array
    catalog: Catalog
    stations: tuple[str, ...]
    """The caches' names: the first macro station, the small cells, any other macro stations."""
    slots: Slots
    setup: Setup = Setup()
    late_rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Rows that an update took in late. Their `time` is that of the row before."""
    late_times: Floats = field(default_factory=lambda: np.empty(0))
    """The times that the log gave for `late_rows`."""
    parents: tuple[int, ...] = ()
    """Each station's macro station; a macro station's is itself. Empty if there is only one."""
    part: Ints | None = None
    """The bytes of each range request, 0 for a conditional one, and -1 for others; or None."""
    expired: int = 0
    """How many earlier requests have been dropped by `update.keep`."""
    range_start: Ints | None = None
    """The first byte of each range, and -1 where the log does not give it; or None."""
    result: Ints | None = None
    """The `Result` that the real cache logged. None if the log has no results."""
    known_lifetime: Floats | None = None
    """The item's, as far as requests up to this one show it. None unless items expire."""
    known_change_rate: Floats | None = None
    """Likewise. Plans may use these two, and not the catalogue's `expiry`."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def column_names(self) -> list[str]:
        """Of the arrays that have an entry per request."""
        names = (*REQUEST_COLUMNS, *OPTIONAL_COLUMNS)
        return [name for name in names if getattr(self, name) is not None]

    @property
    def macro_stations(self) -> list[int]:
        return sorted(set(self.parents)) or [0]

    @cached_property
    def slot_bounds(self) -> Ints:
        """The first row of each slot that has requests, then the number of rows."""
        slot = self.slot
        ends = rows_where(lambda rows: slot[1:][rows] != slot[rows], 0, len(self) - 1)
        return np.unique(np.concatenate([[0], ends + 1, [len(self)]]))

    @property
    def last_slot_start(self) -> int:
        """The first row of the last slot that has requests."""
        return int(np.searchsorted(self.slot, self.slot[-1])) if len(self) else 0

    def has_ratings(self) -> bool:
        return not all(np.isnan(self.rating[rows]).all() for rows in partitions(0, len(self)))

    def start_of(self, phase: Phase) -> int:
        """The first row in `phase` or a later one."""
        return int(np.searchsorted(self.phase, self.phase.dtype.type(phase)))

    @cached_property
    def plan_rows(self) -> Ints:
        """The rows before which plans are made. The last is the end of the log."""
        return self.slot_bounds[self.slot_bounds >= self.start_of(Phase.VALIDATION)]

    def head(self, rows: int) -> Self:
        """The first `rows` requests, without copying. The catalogue stays whole."""
        head = self.select(slice(rows))
        if is_long(len(head)) and (bounds := vars(self).get("slot_bounds")) is not None:
            vars(head)["slot_bounds"] = np.append(bounds[bounds < len(head)], len(head))
        return head

    def tail(self, first: int) -> Self:
        """The requests from row `first` on as a log of their own, with the same codes."""
        if not first:
            return self
        known_from, is_kept = (
            np.maximum(self.catalog.known_from - first, 0),
            self.late_rows >= first,
        )
        return replace(
            self.select(slice(first, None)),
            catalog=replace(self.catalog, known_from=known_from),
            late_rows=self.late_rows[is_kept] - first,
            late_times=self.late_times[is_kept],
            expired=self.expired + first,
        )

    def growing(self, first: int = 0) -> Iterator[Self]:
        """Ever longer heads, each a partition more than the last, from beyond `first` to all."""
        for rows in partitions(first, len(self)):
            yield self if rows.stop == len(self) else self.head(rows.stop)

    def select(self, rows: slice | Ints | Bools) -> Self:
        """Some of the requests. The users and the catalogue stay whole."""
        columns: dict[str, Any] = {x: gathered(getattr(self, x), rows) for x in self.column_names}
        return replace(self, **columns)

    def asked_bytes(self, rows: slice, size: Ints) -> Ints:
        """The bytes that some requests asked for, given each item's `size`."""
        whole = size[self.item[rows]]
        if self.part is None:
            return whole
        return np.where(self.part[rows] < 0, whole, np.minimum(self.part[rows], whole))
