"""A file, or a member of a zip or tar archive, as blocks of unpacked bytes."""

import bz2
import gzip
import io
import lzma
import math
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO, cast

import numpy as np
import pyarrow as pa

from cellcache.errors import InputError
from cellcache.progress import progress
from cellcache.text import printable
from cellcache.units import format_bytes, parse_bytes

BLOCK_BYTES = 1 << 23
MOST_MEMBERS = 200_000
TAR_MARK = rb"(?s).{257}ustar(\x0000|  \x00)"
_MOST_LAYERS = 3
_MOST_GROWTH = 300
_ALWAYS_ALLOWED_BYTES = 256_000_000
_ALWAYS_ALLOWED_HOLE_BYTES = 100_000_000
_MOST_HOLE_BYTES = 4_000_000_000
_ZIP64_END = re.compile(rb"(?s)PK\x06\x06.{28}(?P<members>.{8}).{16}PK\x06\x07")
_ZIP_END_BYTES = 1 << 17
_TAR_EXTENSIONS = (
    tarfile.XHDTYPE,
    tarfile.XGLTYPE,
    tarfile.GNUTYPE_LONGNAME,
    tarfile.GNUTYPE_LONGLINK,
)
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "zstd"),
}
# zipfile raises the last three for a password, an unknown method and a bad name.
_DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
    *(tarfile.TarError, RuntimeError, NotImplementedError, ValueError),
)


@dataclass(frozen=True)
class File:
    path: Path
    member: str | None = None
    base: Path = field(default_factory=Path.cwd, compare=False)
    """What `path` is relative to, for workers that were started elsewhere."""
    in_tar: bool = False

    def __str__(self) -> str:
        name = str(self.path) if self.member is None else f"{self.path}/{self.member}"
        return printable(name.encode(errors="replace").decode())

    @property
    def name(self) -> str:
        """In lower case, without its folder or a compression's suffix."""
        name = self.path.name if self.member is None else PurePosixPath(self.member).name
        return re.sub(r"\.(gz|bz2|xz|zst|zstd)$", "", name.lower())

    @property
    def location(self) -> Path:
        return self.base / self.path

    @property
    def folder(self) -> Path:
        return (self.path / self.member if self.member else self.path).parent

    def blocks(self, max_unpacked: str | int) -> Iterator[bytes]:
        with self.explained(), ExitStack() as stack:
            opened = self._open(stack, max_unpacked)
            # The bar follows the bytes as they are stored, whose number is known.
            total = opened.packed_bytes // BLOCK_BYTES if self.member is None else 0
            bar = progress(range(total), f"Reading {self}, parts", total)
            shown = 0
            # Unpacking is far quicker than parsing, so a refusal need not wait for the parser.
            ahead, checked = self._lengths(stack, max_unpacked), 0
            for block, worth_checking in self._within_limit(opened, max_unpacked):
                while checked < worth_checking and (length := next(ahead, 0)):
                    checked += length
                yield block
                while shown < min(opened.packed_bytes_read() // BLOCK_BYTES, total):
                    shown = next(bar) + 1

    def _lengths(self, stack: ExitStack, max_unpacked: str | int) -> Iterator[int]:
        """Of the blocks, from a second reading."""
        for block, _ in self._within_limit(self._open(stack, max_unpacked), max_unpacked):
            yield len(block)

    def _within_limit(
        self, opened: "_Opened", max_unpacked: str | int
    ) -> Iterator[tuple[bytes, int]]:
        """Each block, and how many bytes to check first if a file of such blocks nears the limit.

        The limit `auto` grows with the stored bytes that have been read, so that the size of a
        file does not put off its refusal.
        """
        whole_limit = unpacked_limit(opened.packed_bytes, max_unpacked)
        hole_allowance = cache(self._hole_allowance)
        unpacked = holes = packed_before = 0
        while block := opened.stream.read(BLOCK_BYTES):
            packed = opened.packed_bytes_read()
            is_nuls = is_hole(block)
            unpacked += len(block)
            holes += len(block) if is_nuls else 0
            limit = unpacked_limit(packed, max_unpacked)
            if unpacked > limit and max_unpacked == "auto":
                limit += min(holes, hole_allowance())
            if unpacked > limit:
                raise self.too_large(limit, is_nuls=2 * holes > unpacked)
            # The unpacker reads ahead, so a block's growth is known only roughly.
            growth = len(block) / max(packed - packed_before, 1)
            is_near = not is_nuls and growth * opened.packed_bytes > whole_limit / 2
            yield block, 2 * limit if is_near else 0
            packed_before = packed

    def _hole_allowance(self) -> int:
        """A log that was truncated in place starts with NULs, as many as it had bytes before.

        They may be in proportion to the log that follows them. That is the part of the file's end
        that does not shrink when it is packed again, as packed NULs do.
        """
        with self.location.open("rb") as stored:
            stored.seek(max(self.location.stat().st_size - _MOST_HOLE_BYTES // _MOST_GROWTH, 0))
            log_bytes = len(zlib.compress(stored.read(), 1))
        return min(_ALWAYS_ALLOWED_HOLE_BYTES + log_bytes * _MOST_GROWTH, _MOST_HOLE_BYTES)

    def too_large(self, limit: int, is_nuls: bool = False) -> InputError:
        content = ", which are mostly NULs" if is_nuls else ""
        return InputError(
            f"{self} unpacks to more than {format_bytes(limit)}{content}. If it is a real log, "
            "raise reading.max_unpacked."
        )

    def start(self, length: int) -> bytes:
        with self.explained(), ExitStack() as stack:
            return self._open(stack, "auto").stream.read(length)

    def members(self, max_unpacked: str | int = "auto") -> list["File"] | None:
        """What a zip or a tar archive holds; None for any other file."""
        with self.explained():
            with self.location.open("rb") as stream:
                is_zip = stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
            if is_zip:
                names = [name for name in _zip(self._identity()).namelist() if name[-1:] != "/"]
                if "[Content_Types].xml" in names or "mimetype" in names:  # A workbook.
                    return None
                # Each member may be within the limit, and all together far beyond it.
                limit = unpacked_limit(self.location.stat().st_size, "auto")
                unpacked = sum(member.file_size for member in _zip(self._identity()).infolist())
                if max_unpacked == "auto" and unpacked > limit:
                    raise self.too_large(limit)
            elif re.match(TAR_MARK, self.start(512)):
                names = list(_unpacked_tar(self._identity(), max_unpacked)[1])
            else:
                return None
        if len(names) > MOST_MEMBERS:
            raise _too_many_members(self)
        return [File(self.path, name, in_tar=not is_zip) for name in sorted(set(names))]

    def _identity(self) -> "_Archive":
        found = self.location.stat()
        return File(self.path, base=self.base), found.st_ino, found.st_size, found.st_mtime_ns

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turns a failure to read or unpack into a message."""
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as fault:
            if isinstance(fault, OSError) and fault.strerror:
                raise InputError(f"{self} cannot be read: {fault.strerror}.") from fault
            raise InputError(
                f"{self} is cut off or damaged ({printable(str(fault)[:200])}). "
                "Copy or download it again."
            ) from fault

    def _open(self, stack: ExitStack, max_unpacked: str | int) -> "_Opened":
        stream = stack.enter_context(self.location.open("rb"))
        packed = length = self.location.stat().st_size
        if self.member is not None and self.in_tar:
            copy, members = _unpacked_tar(self._identity(), max_unpacked)
            tar = stack.enter_context(tarfile.open(copy.name, "r:"))  # noqa: SIM115
            length = members[self.member].size
            packed = min(packed, length)
            stream = cast(Any, tar.extractfile(members[self.member]))
        elif self.member is not None:
            archive = _zip(self._identity())
            length = archive.getinfo(self.member).file_size
            packed = min(packed, archive.getinfo(self.member).compress_size)
            stream = cast(Any, stack.enter_context(archive.open(self.member)))
        stored = stream
        for _ in range(_MOST_LAYERS):
            start = stream.peek(10)
            unpack = next((way for mark, way in _UNPACKERS.items() if re.match(mark, start)), None)
            if unpack is None:
                break
            stream = stack.enter_context(io.BufferedReader(unpack(stream)))
        return _Opened(stream, stored, length, packed)


@dataclass(frozen=True)
class _Opened:
    stream: BinaryIO
    """Unpacked."""
    stored: BinaryIO
    """The file or the archive's member as it is."""
    length: int
    """Of `stored`."""
    packed_bytes: int
    """What it takes on the disk."""

    def packed_bytes_read(self) -> int:
        return self.packed_bytes * self.stored.tell() // max(self.length, 1)


_Archive = tuple[File, int, int, int]
"""An archive, and what tells it from another at its path."""


def unpacked_limit(packed: int, max_unpacked: str | int) -> int:
    if max_unpacked == "auto":
        return max(packed * _MOST_GROWTH, _ALWAYS_ALLOWED_BYTES)
    return parse_bytes(max_unpacked)


def is_hole(block: bytes) -> bool:
    return block[:1] == b"\0" and not np.frombuffer(block, np.uint8).max()


def close_archives() -> None:
    _zip.cache_clear()
    _unpacked_tar.cache_clear()


@lru_cache(1)
def _zip(archive: _Archive) -> zipfile.ZipFile:
    """Kept open, since opening reads the list of all members."""
    file, _, length, _ = archive
    with file.location.open("rb") as stored:
        stored.seek(max(length - _ZIP_END_BYTES, 0))
        stated = _ZIP64_END.search(stored.read())
    if stated and int.from_bytes(stated["members"], "little") > MOST_MEMBERS:
        raise _too_many_members(file)
    return zipfile.ZipFile(file.location)


@lru_cache(2)
def _unpacked_tar(
    archive: _Archive, max_unpacked: str | int
) -> tuple[IO[bytes], dict[str, tarfile.TarInfo]]:
    """A temporary copy, since a member of a packed tar is reached only through all before it."""
    file, members = archive[0], {}
    copy = tempfile.NamedTemporaryFile(prefix="cellcache-", suffix=".tar")  # noqa: SIM115
    for block in file.blocks(max_unpacked):
        if is_hole(block):
            copy.seek(len(block), io.SEEK_CUR)
        else:
            copy.write(block)
    copy.truncate()
    if _has_too_many_members(copy):
        raise _too_many_members(file)
    with tarfile.open(copy.name, "r:") as tar:
        for number, member in enumerate(tar):
            if number > MOST_MEMBERS:
                raise _too_many_members(file)
            if member.isfile():
                members[member.name] = member
        # tarfile takes the end of the data for the end of the archive.
        copy.seek(tar.offset)
        if copy.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("its end is missing")
    return copy, members


def _has_too_many_members(tar: IO[bytes]) -> bool:
    """From the headers' sizes and types alone, which is far quicker than `tarfile`."""
    at = files = 0
    while files <= MOST_MEMBERS:
        tar.seek(at)
        header = tar.read(tarfile.BLOCKSIZE)
        try:
            size = int(header[124:136].rstrip(b" \0"), 8)
        except ValueError:  # The end, or something that only `tarfile` can read.
            return False
        files += header[156:157] not in _TAR_EXTENSIONS
        at += tarfile.BLOCKSIZE * (1 + math.ceil(abs(size) / tarfile.BLOCKSIZE))
    return True


def _too_many_members(file: File) -> InputError:
    return InputError(f"{file} holds over {MOST_MEMBERS:,} files. Unpack those that are logs.")
