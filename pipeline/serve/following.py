"""Reads what a log gains, through rotation by renaming and by copying and truncating."""

import hashlib
import os
import tempfile
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from pydantic import BaseModel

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


class _Reader:
    """One file, by its descriptor."""

    def __init__(self, file: BinaryIO, place: Place) -> None:
        self.file, self.place = file, place
        self.idle_since = time.monotonic()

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
        self.written_at = 0.0
        """When the lines that were last read had all been written."""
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
            if (found := reader.read()) is None:
                self._after_truncation(reader)
                return b"", False
            if found[0] or not found[1]:
                self.written_at = os.fstat(reader.file.fileno()).st_mtime
                return found[0], found[1] and reader is self._readers[-1]
            is_old = reader is not self._readers[-1] and self._readers[-1].place.offset
            if is_old and time.monotonic() - reader.idle_since > _RENAMED_FILE_SECONDS:
                self._readers.remove(reader)
                self._remember(reader.place)
                reader.file.close()
        return b"", True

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
        stem, times = self.path.name.removesuffix(".log"), {}
        with suppress(OSError):
            for path in self.path.parent.iterdir():
                rest = path.name.removeprefix(self.path.name).removeprefix(stem)
                is_rotation = rest != path.name and rest[:1] in ".-_" and rest[1:2].isdigit()
                if is_rotation and path.is_file():
                    times[path] = path.stat().st_mtime
        return sorted(times, key=times.__getitem__)

    def _resume(self, place: Place) -> None:
        if not place.offset:
            return
        copies = [x for x in (self.path, *self._rotations()[::-1]) if place.is_in(_beginning(x))]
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
