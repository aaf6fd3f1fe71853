"""The followed logs as one stream of requests: in time order, in their cells, without our own."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.cells import place
from cellcache.datasets.clients import public_ids
from cellcache.datasets.extension import same_key
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError, unknown
from cellcache.pipeline.params import Params
from cellcache.pipeline.serve.following import FollowedLog
from cellcache.pipeline.serve.journal import Checkpoint
from cellcache.pipeline.serve.own_fetches import OwnFetches, split_signed
from cellcache.pipeline.serve.parsing import START_BYTES, LineParser, Spelling


@dataclass(frozen=True)
class Arrivals:
    rows: Rows
    station: Ints
    logged_at: Floats
    """By this machine's clock, about when each line was written."""

    def __getitem__(self, chosen: Ints | Bools) -> "Arrivals":
        return Arrivals(self.rows[chosen], self.station[chosen], self.logged_at[chosen])


@dataclass
class _Source:
    log: FollowedLog
    parser: LineParser
    station: int | None
    read_to_end_at: float = 0.0
    clock_offset: float = 0.0
    """From the log's clock, which may be anything, to ours."""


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
    ) -> None:
        self._stations, self._setup, self._key = (
            trace.stations,
            trace.setup,
            same_key(trace, params),
        )
        self._spelling, self._own = Spelling(trace.catalog.ids, template), own
        self._signed, self._older = set(checkpoint.signed_logs), dict(checkpoint.older_than_run)
        self._former_places = checkpoint.places
        self._end = self._start = float(trace.time[-1])
        last = trace.select(trace.time == self._end)
        users, items = trace.user_ids.take(last.user), trace.catalog.ids.take(last.item)
        self._last_requests = Counter(zip(users.to_pylist(), items.to_pylist(), strict=True))
        self._sources = {}
        is_alone = len(trace.stations) == 2 and not trace.setup.macro_share
        for path, station in parse_logs(logs, trace.stations).items():
            followed = FollowedLog(path, checkpoint.places.get(str(path), []))
            if str(path) not in checkpoint.places:
                self._older[str(path)] = path.stat().st_size if path.exists() else 0
            parser = LineParser(path, params.reading, followed.start(START_BYTES))
            self._sources[str(path)] = _Source(followed, parser, 1 if is_alone else station)
        self.is_at_end = False

    @property
    def faults(self) -> int:
        return sum(source.parser.faults for source in self._sources.values())

    def checkpoint(self, last: Checkpoint) -> Checkpoint:
        places = self._former_places | {name: x.log.places for name, x in self._sources.items()}
        awaited, fetches = self._own.state()
        state = {
            "places": places,
            "older_than_run": dict(self._older),
            "signed_logs": [*self._signed],
        }
        return last.model_copy(
            update=state | {"part": last.part + 1, "awaited": awaited, "fetches": fetches}
        )

    def close(self) -> None:
        for source in self._sources.values():
            source.log.close()

    def read(self) -> Arrivals | None:
        """What the logs have gained. A request that is logged late gets the latest time so far."""
        self.is_at_end = True
        parts = [found for name in self._sources if (found := self._read(name)) and len(found.rows)]
        if not parts:
            return None
        columns = ([getattr(part, name) for part in parts] for name in ("station", "logged_at"))
        found = Arrivals(Rows.concatenate([x.rows for x in parts]), *map(np.concatenate, columns))
        found = found[np.argsort(found.rows.time, kind="stable")]
        times = np.maximum(found.rows.time, self._end)
        self._end = float(times[-1])
        return replace(found, rows=replace(found.rows, time=times))

    def _read(self, name: str) -> Arrivals | None:
        source, now = self._sources[name], time.time()
        (lines, is_last), earliest = source.log.read(), source.read_to_end_at
        self.is_at_end &= is_last
        source.read_to_end_at = now if is_last else earliest
        if not lines:
            return None
        is_old, self._older[name] = self._older[name] > 0, max(self._older[name] - len(lines), 0)
        lines, signed = split_signed(lines)
        rows = self._spelling.items_of(source.parser.parse(lines)) if lines else Rows.none()
        if signed and self._own.claim_signed(self._spelling.items_of(source.parser.parse(signed))):
            self._signed.add(name)
        if name not in self._signed:
            rows = rows[~self._own.claim(rows)]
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
            source.clock_offset = source.log.written_at - float(rows.time.max())
        found = Arrivals(rows, station, np.clip(rows.time + source.clock_offset, earliest, now))
        return found[self._is_new(rows)] if is_old else found

    def _is_new(self, rows: Rows) -> Bools:
        """A log may begin with the requests that the run was made from."""
        is_new = rows.time > self._start
        for row in np.flatnonzero(rows.time == self._start):
            one = rows[np.array([row])]
            request = (one.user.tolist()[0], one.item.tolist()[0])
            self._last_requests[request] -= 1
            is_new[row] = self._last_requests[request] < 0
        return is_new
