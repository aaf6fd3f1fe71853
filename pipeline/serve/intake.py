"""The followed logs as one stream of requests: in time order, in their cells, without our own."""

import json
import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.cells import place
from cellcache.datasets.clients import public_ids
from cellcache.datasets.extension import held_until, same_key
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.strays import LiveDates, count_requests, describe_requests
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError, unknown
from cellcache.pipeline.params import Params
from cellcache.pipeline.serve.following import FollowedLog
from cellcache.pipeline.serve.journal import Checkpoint, Served
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.pipeline.serve.own_fetches import OwnFetches, split_signed
from cellcache.pipeline.serve.parsing import START_BYTES, LineParser, Spelling
from cellcache.pipeline.serve.seen import line_keys
from cellcache.progress import log


@dataclass(frozen=True)
class Arrivals:
    rows: Rows
    station: Ints
    logged_at: Floats
    """By this machine's clock, about when each line was written."""
    date: Floats
    """As each line gives it. The time in `rows` is later for a request that was logged late."""
    line_key: Ints

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Arrivals":
        return Arrivals(**{name: column[chosen] for name, column in vars(self).items()})

    @classmethod
    def joined(cls, parts: Sequence["Arrivals"]) -> "Arrivals":
        names = ("station", "logged_at", "date", "line_key")
        columns = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(Rows.concatenate([part.rows for part in parts]), *columns)

    def to_json(self) -> str:
        served = Served(self.rows, self.station, np.zeros(len(self.rows), bool))
        return json.dumps(
            [served.table().to_pydict(), self.logged_at.tolist(), self.line_key.tolist()]
        )

    @classmethod
    def from_json(cls, text: str) -> "Arrivals":
        columns, logged_at, keys = json.loads(text)
        served = Served.of(pa.table(columns))
        station = served.station.astype(np.int32)
        return cls(served.rows, station, np.array(logged_at), served.rows.time, np.array(keys))


@dataclass
class _Source:
    log: FollowedLog
    parser: LineParser
    station: int | None
    undecided: Arrivals | None = None
    """The requests after a jump in time, until later lines show whether it was a pause."""
    read_to_end_at: float = 0.0
    clock_offset: float = 0.0
    """From the log's clock, which may be anything, to ours."""
    batch_written_at: float = math.inf
    """Of the oldest line that has been read and is still being followed."""
    rest_written_at: float = math.inf
    """Of the line after that batch, if the log had one."""


def parse_logs(given: Sequence[str], stations: tuple[str, ...]) -> dict[Path, int | None]:
    """Each log's cache, where it is given as `CACHE=PATH`."""
    logs: dict[Path, int | None] = {}
    for text in given:
        name, equals, rest = text.partition("=")
        is_named = bool(equals) and "/" not in name and not Path(text).exists()
        if is_named and name not in stations:
            raise unknown("cache", name, stations)
        path = Path(rest if is_named else text).expanduser().absolute()
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path} is no log: give a file, or its name in a folder that exists.")
        logs[path] = stations.index(name) if is_named else None
    if not logs:
        raise InputError("Give each cache's access log with --follow.")
    return logs


class Intake:
    def __init__(
        self,
        logs: Sequence[str],
        trace: Trace,
        params: Params,
        template: str | None,
        checkpoint: Checkpoint,
        own: OwnFetches,
        metrics: Metrics,
        updated_until: float,
    ) -> None:
        """Up to the time `updated_until`, `trace` may have requests that were never followed."""
        self._stations = trace.stations
        self._setup = trace.setup
        self._key = same_key(trace, params)
        self._spelling = Spelling(trace.catalog.ids, template)
        self._own = own
        self._metrics = metrics
        self._signed = set(checkpoint.signed_logs)
        self._older = dict(checkpoint.older_than_run)
        self._former = checkpoint
        self._end = self._start = float(trace.time[-1])
        self._dates = LiveDates(trace.time)
        self._updated_until = updated_until
        self._trace: Trace | None = trace
        """Needed only until the logs have been caught up with."""
        self._line_keys: list[Ints] = [np.empty(0, np.int64)]
        last = trace.select(trace.time == self._end)
        users, items = trace.user_ids.take(last.user), trace.catalog.ids.take(last.item)
        self._last_requests = Counter(zip(users.to_pylist(), items.to_pylist(), strict=True))
        self._sources = {}
        is_alone = len(trace.stations) == 2 and not trace.setup.macro_share
        for path, station in parse_logs(logs, trace.stations).items():
            name = str(path)
            followed = FollowedLog(path, checkpoint.places.get(name, []))
            if name not in checkpoint.places:
                self._older[name] = path.stat().st_size if path.exists() else 0
            expires = trace.catalog.expiry is not None
            parser = LineParser(path, params.reading, followed.start(START_BYTES), expires)
            self._sources[name] = _Source(followed, parser, 1 if is_alone else station)
            if name in checkpoint.undecided:
                self._sources[name].undecided = Arrivals.from_json(checkpoint.undecided[name])
        self.is_at_end = False

    @property
    def faults(self) -> int:
        return sum(source.parser.faults for source in self._sources.values())

    def lag(self) -> float:
        """The age of the oldest line that has not been followed yet. Any thread may ask."""
        oldest = min(
            min(source.batch_written_at, source.rest_written_at, source.log.grown_since())
            for source in self._sources.values()
        )
        return max(time.time() - oldest, 0.0)

    def checkpoint(self, last: Checkpoint) -> Checkpoint:
        places = dict(self._former.places)
        undecided = dict(self._former.undecided)
        for name, source in self._sources.items():
            places[name] = source.log.places
            undecided.pop(name, None)
            if source.undecided:
                undecided[name] = source.undecided.to_json()
        awaited, fetches = self._own.state()
        state = {
            "part": last.part + 1,
            "places": places,
            "undecided": undecided,
            "older_than_run": dict(self._older),
            "signed_logs": [*self._signed],
            "awaited": awaited,
            "fetches": fetches,
        }
        return last.model_copy(update=state)

    def line_keys(self) -> Ints:
        """Of the lines since the last checkpoint that was written."""
        return np.concatenate(self._line_keys)

    def checkpointed(self, checkpoint: Checkpoint) -> None:
        del self._line_keys[1:]
        self._own.checkpointed(checkpoint.fetches)

    def close(self) -> None:
        for source in self._sources.values():
            source.log.close()
            if source.undecided:
                log.warning(
                    "%s ends with a jump in time, so serve sets %s aside until later lines "
                    "show whether the date is a stray one: %s.",
                    source.log.path,
                    count_requests(len(source.undecided.rows)),
                    describe_requests(source.undecided.rows),
                )

    def read(self) -> Arrivals | None:
        """What the logs have gained. A request that is logged late gets the latest time so far."""
        self.is_at_end = True
        parts = []
        for name, source in self._sources.items():
            if (found := self._read(name)) and len(found.rows):
                parts.append(self._with_sound_dates(source, found))
        if self.is_at_end:
            self._trace = None
        if not (parts := [part for part in parts if len(part.rows)]):
            return None
        found = Arrivals.joined(parts)
        found = found[np.argsort(found.date, kind="stable")]
        self._line_keys.append(found.line_key)
        times = np.maximum(found.date, self._end)
        self._end = float(times[-1])
        return replace(found, rows=replace(found.rows, time=times))

    def followed(self) -> None:
        """What was last read has been acted on."""
        for source in self._sources.values():
            source.batch_written_at = math.inf

    def _read(self, name: str) -> Arrivals | None:
        source = self._sources[name]
        now = time.time()
        earliest = source.read_to_end_at
        lines, is_last = source.log.read()
        self.is_at_end &= is_last
        source.read_to_end_at = now if is_last else earliest
        if lines:
            source.batch_written_at = min(source.rest_written_at, source.log.written_by)
        source.rest_written_at = math.inf if is_last else source.log.written_by
        if not lines:
            return None
        is_old = self._older[name] > 0
        self._older[name] = max(self._older[name] - len(lines), 0)
        rows, keys = self._requests_in(name, lines)
        if not len(rows):
            return None
        if source.station is None:
            station = np.maximum(place(rows, self._stations, self._setup, self._key), 0)
        else:
            station = np.full(len(rows), source.station, np.int32)
        rows = replace(
            rows, user=Labels(rows.user.codes, public_ids(rows.user.names, self._key)), cell=None
        )
        if is_last:
            source.clock_offset = source.log.written_by - float(rows.time[-1])
        # A line's date says when it was written, within what the log's growth has shown.
        after, by = source.log.written_between(len(rows))
        logged_at = np.clip(rows.time + source.clock_offset, np.maximum(after, earliest), by)
        source.batch_written_at = float(logged_at.min())
        source.rest_written_at = math.inf if is_last else float(logged_at[-1])
        found = Arrivals(rows, station, logged_at, rows.time, keys)
        if is_old:
            return found[self._is_new(rows)]
        if self._trace:
            return found[~held_until(self._trace, rows, station, self._updated_until)]
        return found

    def _requests_in(self, name: str, lines: bytes) -> tuple[Rows, Ints]:
        """Those of the users, and the keys of their lines."""
        parser = self._sources[name].parser
        lines, signed = split_signed(lines)
        logged = parser.parse(lines) if lines else Rows.none()
        if signed:
            ours = parser.parse(signed)
            self._line_keys.append(line_keys(ours, self._key))
            if self._own.claim_signed(self._spelling.items_of(ours)):
                self._signed.add(name)
        keys = line_keys(logged, self._key)
        rows = self._spelling.items_of(logged)
        if name in self._signed:
            return rows, keys
        is_ours = self._own.claim(rows)
        self._line_keys.append(keys[is_ours])
        return rows[~is_ours], keys[~is_ours]

    def _with_sound_dates(self, source: _Source, found: Arrivals) -> Arrivals:
        if source.undecided:
            found = Arrivals.joined([source.undecided, found])
        is_stray, decided = self._dates.judge(found.date, self._end)
        source.undecided = None
        if decided < len(is_stray):
            source.undecided = found[decided + np.flatnonzero(~is_stray[decided:])]
        if is_stray.any():
            self._metrics.set_aside(found.rows[is_stray])
        elif not source.undecided:
            return found
        return found[np.flatnonzero(~is_stray[:decided])]

    def _is_new(self, rows: Rows) -> Bools:
        """A log may begin with the requests that the run was made from."""
        is_new = rows.time > self._start
        for row in np.flatnonzero(rows.time == self._start):
            one = rows[np.array([row])]
            request = (one.user.tolist()[0], one.item.tolist()[0])
            self._last_requests[request] -= 1
            is_new[row] = self._last_requests[request] < 0
        return is_new
