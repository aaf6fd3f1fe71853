"""A log in memory: requests in replay order, and the items that they ask for."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import IntEnum
from functools import cached_property
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from cellcache.arrays import Bools, Floats, Ints

MACRO_NAME = "macro"
REQUEST_COLUMNS = ("time", "user", "item", "rating", "station", "slot", "phase")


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
    """As `genres.narrow_genres` gives it. Only a catalogue that is filled in as it grows has it."""

    def __len__(self) -> int:
        return len(self.size)

    def known_before(self, row: int) -> int:
        """How many items a decision before `row` may know of: those with a lower code."""
        return int(np.searchsorted(self.known_from, row, side="right"))

    def part(self, items: Ints) -> Self:
        """These items, which are in rising order, numbered anew."""
        columns = {
            name: getattr(self, name)[items] for name in ("size", "genres", "release", "known_from")
        }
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
    """The user's whole catalogue: `item`, `size`, `title`, `genres`, `release`."""
    key_check: str | None = None
    """Tells the key of the users' hashes from another. None if ids are the source's own."""
    synthetic: bool = False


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
    """The bytes of each range request, and -1 for other requests. None if there is no range."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def macro_stations(self) -> list[int]:
        return sorted(set(self.parents)) or [0]

    @cached_property
    def slot_bounds(self) -> Ints:
        """The first row of each slot that has requests, then the number of rows."""
        changes = np.flatnonzero(self.slot[1:] != self.slot[:-1]) + 1
        return np.unique(np.concatenate([[0], changes, [len(self)]]))

    @property
    def last_slot_start(self) -> int:
        """The first row of the last slot that has requests."""
        return int(np.searchsorted(self.slot, self.slot[-1])) if len(self) else 0

    def start_of(self, phase: Phase) -> int:
        """The first row in `phase` or a later one."""
        return int(np.searchsorted(self.phase, self.phase.dtype.type(phase)))

    @cached_property
    def plan_rows(self) -> Ints:
        """The rows before which plans are made. The last is the end of the log."""
        return self.slot_bounds[self.slot_bounds >= self.start_of(Phase.VALIDATION)]

    def head(self, rows: int) -> Self:
        """The first `rows` requests, without copying. The catalogue stays whole."""
        return self.select(slice(rows))

    def select(self, rows: slice | Ints | Bools) -> Self:
        """Some of the requests. The users and the catalogue stay whole."""
        columns = {name: getattr(self, name)[rows] for name in REQUEST_COLUMNS}
        return replace(self, **columns, part=None if self.part is None else self.part[rows])

    def asked_bytes(self, rows: slice, size: Ints) -> Ints:
        """The bytes that some requests asked for, given each item's `size`."""
        whole = size[self.item[rows]]
        if self.part is None:
            return whole
        return np.where(self.part[rows] < 0, whole, np.minimum(self.part[rows], whole))
