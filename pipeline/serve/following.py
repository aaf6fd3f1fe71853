"""Reads what a log gains, through rotation by renaming and by copying and truncating."""

import glob
import hashlib
import math
import os
import re
import tempfile
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from pydantic import BaseModel

from cellcache.arrays import Floats
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.text import MAX_LINE_BYTES
from cellcache.errors import InputError
from cellcache.progress import log

MOST_BYTES_AT_ONCE = 1 << 21
_MARK_BYTES = 512
_PACKED = (".gz", ".bz2", ".xz", ".zst")
_ROTATIONS_REMEMBERED = 20
_LOOKING_SECONDS, _CLOCK_SLACK_SECONDS = 0.25, 60
_RENAMED_FILE_SECONDS = 5.0
"""A server goes on writing to a renamed log until it is told to open the new one."""
# What rotation adds to a name: a count, a date with perhaps a time of day, or Unix seconds.
_ROTATION = (
    r"(?:\.(?P<count>\d{1,3})|[._-](?:(?:19|20)\d\d[._-]?[01]\d|\d\d[._-]\d\d[._-]\d\d|\d{8})"
    r"[\d._:T-]*)"
)
_PACKING = f"(?:{'|'.join(map(re.escape, _PACKED))})?"


class Place(BaseModel):
    """How far a file has been read. Its bytes tell the file, whatever its name is by now."""

    offset: int = 0
    mark: str = ""
    """Of the bytes before the offset."""
    first_mark: str = ""
    """Of the file's first bytes."""
    at: float = 0.0
    is_done: bool = False

    def is_in(self, beginning: bytes) -> bool:
        return bool(self.offset) and _mark(beginning[: self.offset]) == self.first_mark


def _mark(before: bytes) -> str:
    return hashlib.sha256(before[-_MARK_BYTES:]).hexdigest()[:24]


class _Growth(NamedTuple):
    """The bytes up to `size` that an earlier growth lacks were written between two times."""

    size: int
    after: float
    by: float


class _Reader:
    """One file, by its descriptor."""

    def __init__(self, file: BinaryIO, place: Place) -> None:
        self.file, self.place = file, place
        self.idle_since = time.monotonic()
        self.growth: deque[_Growth] = deque()
        self.size = place.offset
        self.looked_at = -math.inf

    def look(self) -> None:
        """Note how far the file has grown. That dates its lines, whatever dates they give."""
        now = time.time()
        found = os.fstat(self.file.fileno())
        if found.st_size < self.size:
            self.growth.clear()
        if found.st_size != self.size:
            by = min(max(found.st_mtime, self.looked_at), time.time())
            self.growth.append(_Growth(found.st_size, self.looked_at, by))
        self.size = found.st_size
        self.looked_at = now

    def take_growth(self) -> list[_Growth]:
        """That which holds the bytes read since the last call."""
        taken = []
        while self.growth and self.growth[0].size < self.place.offset:
            taken.append(self.growth.popleft())
        if not self.growth:  # The file was truncated meanwhile, and may have grown again.
            return [*taken, _Growth(self.place.offset, -math.inf, time.time())]
        is_used_up = self.growth[0].size == self.place.offset
        return [*taken, self.growth.popleft() if is_used_up else self.growth[0]]

    def is_at_its_place(self) -> bool:
        return not self.place.offset or _mark(self._before(self.place.offset)) == self.place.mark

    def _before(self, offset: int) -> bytes:
        start = max(offset - _MARK_BYTES, 0)
        return os.pread(self.file.fileno(), offset - start, start)

    def read(self) -> tuple[bytes, bool] | None:
        """Whole lines, and whether they are the last so far. None if the file was truncated."""
        offset = self.place.offset
        start = max(offset - _MARK_BYTES, 0)
        # One call, so that a truncation cannot come between the check and the reading.
        data = os.pread(self.file.fileno(), offset - start + MOST_BYTES_AT_ONCE, start)
        if offset and _mark(data[: offset - start]) != self.place.mark:
            return None
        is_last, end = len(data) < offset - start + MOST_BYTES_AT_ONCE, data.rfind(b"\n") + 1
        lines = data[offset - start : end]
        if not lines and len(data) > MAX_LINE_BYTES:  # NULs, or a line that nothing could read.
            end = len(data)
        elif not lines:
            return b"", True
        first = self.place.first_mark if start else _mark(data[: min(end, _MARK_BYTES)])
        self.place = Place(
            offset=start + end, mark=_mark(data[:end]), first_mark=first, at=time.time()
        )
        self.idle_since = time.monotonic()
        return lines, is_last


class FollowedLog:
    def __init__(self, path: Path, places: list[Place]) -> None:
        """`places` are those of an earlier process, the oldest file's first."""
        self.path = path
        self._last_read = (0, 0)
        self._last_growth = [_Growth(0, -math.inf, time.time())]
        self._readers: list[_Reader] = []
        self._done = deque((x for x in places if x.is_done), maxlen=_ROTATIONS_REMEMBERED)
        self._is_missing = False
        self._looked_at = max((place.at for place in places), default=time.time())
        for place in (place for place in places if not place.is_done):
            self._resume(place)
        for earlier in () if places else self._rotations()[-_ROTATIONS_REMEMBERED:]:
            first = _beginning(earlier)
            self._done.append(Place(offset=len(first), first_mark=_mark(first), is_done=True))
        self._open_current()

    @property
    def places(self) -> list[Place]:
        readers = [reader.place for reader in self._readers] or [Place(at=self._looked_at)]
        return [*self._done, *readers]

    def start(self, length: int) -> bytes:
        """The beginning of the oldest file that is being read, if that was read before."""
        first = next((each for each in self._readers if each.place.offset), None)
        return os.pread(first.file.fileno(), min(length, first.place.offset), 0) if first else b""

    def read(self) -> tuple[bytes, bool]:
        """The next whole lines, and whether there are no more for now."""
        self._open_current()
        for reader in [*self._readers]:
            start = reader.place.offset
            if (found := reader.read()) is None:
                self._after_truncation(reader)
                return b"", False
            for each in self._readers:
                each.look()
            if found[0] or not found[1]:
                self._last_read = (start, reader.place.offset)
                self._last_growth = reader.take_growth()
                return found[0], found[1] and reader is self._readers[-1]
            is_old = reader is not self._readers[-1] and self._readers[-1].place.offset
            if is_old and time.monotonic() - reader.idle_since > _RENAMED_FILE_SECONDS:
                self._readers.remove(reader)
                self._remember(reader.place)
                reader.file.close()
        return b"", True

    @property
    def written_by(self) -> float:
        """When the lines that were last read had all been written."""
        return self._last_growth[-1].by

    def written_between(self, lines: int) -> tuple[Floats, Floats]:
        """The earliest and latest times for so many lines, spread over what was last read."""
        size, after, by = np.array(self._last_growth).T
        ends = np.linspace(*self._last_read, lines + 1)[1:]
        growth = np.minimum(np.searchsorted(size, ends), len(size) - 1)
        return after[growth], by[growth]

    def grown_since(self) -> float:
        """The time after which the log gained what `read` has not seen. Any thread may ask."""
        with suppress(OSError, IndexError):
            reader = self._readers[-1]
            found = self.path.stat()
            if found.st_size and found.st_size != reader.size:
                return found.st_mtime if math.isinf(reader.looked_at) else reader.looked_at
        return math.inf

    def close(self) -> None:
        for reader in self._readers:
            reader.file.close()

    def _open_current(self) -> None:
        try:
            if not self._is_open(self.path):
                for reader in self._readers[-1:]:
                    reader.idle_since = time.monotonic()
                self._readers.append(_Reader(self.path.open("rb"), Place(at=time.time())))
                self._open_missed_rotations()
            elif not self._readers[-1].place.offset and (
                self.path.stat().st_size or time.time() - self._looked_at >= _LOOKING_SECONDS
            ):
                self._open_missed_rotations()
            self._is_missing = False
        except OSError as error:
            if not self._is_missing and not self._readers:
                log.warning("%s cannot be read (%s); waiting for it.", self.path, error.strerror)
            self._is_missing = True

    def _is_open(self, path: Path) -> bool:
        found = path.stat()
        return any(os.path.samestat(found, os.fstat(each.file.fileno())) for each in self._readers)

    def _after_truncation(self, reader: _Reader) -> None:
        """The lines that were written just before it are in the copy."""
        place, reader.place = reader.place, Place(at=time.time())
        self._readers.remove(reader)
        self._resume(place)
        self._readers.append(reader)
        self._open_missed_rotations()

    def _remember(self, place: Place) -> None:
        if place.offset:
            self._done.append(place.model_copy(update={"is_done": True}))

    def _rotations(self) -> list[Path]:
        """Files such as access.log.1 and access-20260302.log.gz, the oldest first."""
        times = {}
        with suppress(OSError):
            folder = self.path.parent
            for name in _rotations_among(self.path.name, [x.name for x in folder.iterdir()]):
                if (folder / name).is_file():
                    times[folder / name] = (folder / name).stat().st_mtime
        return sorted(times, key=times.__getitem__)

    def _resume(self, place: Place) -> None:
        if not place.offset:
            return
        # Its bytes tell the file, so any name will do that begins as the log's does.
        namesakes = self.path.parent.glob(f"{glob.escape(self.path.name.removesuffix('.log'))}*")
        files = dict.fromkeys(
            [self.path, *self._rotations()[::-1], *filter(Path.is_file, namesakes)]
        )
        copies = [path for path in files if place.is_in(_beginning(path))]
        for path in copies:
            with suppress(OSError, InputError):
                reader = _Reader(_unpacked(path), place)
                if reader.is_at_its_place():
                    self._readers.append(reader)
                    return
                reader.file.close()
        self._remember(place)
        if not copies:
            log.warning("%s was rotated, and no copy is left. Unread lines are lost.", self.path)

    def _open_missed_rotations(self) -> None:
        """Those of which nothing was read: they came and went between two looks at the log."""
        since, self._looked_at = self._looked_at - _CLOCK_SLACK_SECONDS, time.time()
        for path in self._rotations():
            with suppress(OSError, InputError):
                if path.stat().st_mtime < since or not (first := _beginning(path)):
                    continue
                opened = (os.pread(x.file.fileno(), len(first), 0) for x in self._readers)
                if first not in opened and not any(x.is_in(first) for x in self.places):
                    self._readers.insert(-1, _Reader(_unpacked(path), Place(at=since)))


def _rotations_among(log_name: str, names: list[str]) -> list[str]:
    """Not those of another server's log, such as access_8080.log or access.443.log."""
    found = [name for name in names if _rotation(log_name, "", name)]
    if not log_name.endswith(".log"):
        return found
    # Some rotations keep the ending, and then look like logs of their own. But their counts start
    # at 0 or 1 and skip none, and they are not rotated in turn.
    matches = [_rotation(log_name.removesuffix(".log"), ".log", name) for name in names]
    counts = {match.string: int(match["count"] or 0) for match in matches if match}
    for name, count in counts.items():
        is_in_sequence = count <= 1 or count - 1 in counts.values()
        if is_in_sequence and not any(_rotation(name, "", x) for x in names if x.startswith(name)):
            found.append(name)
    return found


def _rotation(stem: str, ending: str, name: str) -> re.Match[str] | None:
    if not name.startswith(stem):
        return None
    return re.fullmatch(f"{re.escape(stem)}{_ROTATION}(?:{re.escape(ending)})?{_PACKING}", name)


def _beginning(path: Path) -> bytes:
    with suppress(OSError, InputError):
        if path.suffix in _PACKED:
            return next(iter(File(path).blocks("auto")), b"")[:_MARK_BYTES]
        with path.open("rb") as file:
            return file.read(_MARK_BYTES)
    return b""


def _unpacked(path: Path) -> BinaryIO:
    if path.suffix not in _PACKED:
        return path.open("rb")
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    copy.writelines(File(path).blocks("auto"))
    copy.flush()
    return copy
