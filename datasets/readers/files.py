"""A file, or a member of a zip or tar archive, as blocks of unpacked bytes."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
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
_ALLOWED_HOLE_BYTES = 4_000_000_000
"""A log that was truncated in place starts with NULs, which gzip packs a thousand to one."""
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
            stream, stored, packed = self._open(stack, max_unpacked)
            left = limit = unpacked_limit(packed, max_unpacked)
            holes = _ALLOWED_HOLE_BYTES * (max_unpacked == "auto")
            # The bar follows the bytes as they are stored, whose number is known.
            total = packed // BLOCK_BYTES if self.member is None else 0
            bar, shown = progress(range(total), f"Reading {self}, parts", total), 0
            while block := stream.read(BLOCK_BYTES):
                if holes > 0 and is_hole(block):
                    holes -= len(block)
                elif (left := left - len(block)) < 0:
                    raise self.too_large(limit)
                yield block
                while shown < min(stored.tell() // BLOCK_BYTES, total):
                    shown = next(bar) + 1

    def too_large(self, limit: int) -> InputError:
        return InputError(
            f"{self} unpacks to more than {format_bytes(limit)}. If it is a real log, raise "
            "reading.max_unpacked."
        )

    def start(self, length: int) -> bytes:
        with self.explained(), ExitStack() as stack:
            return self._open(stack, "auto")[0].read(length)

    def members(self, max_unpacked: str | int = "auto") -> list["File"] | None:
        """What a zip or a tar archive holds; None for any other file."""
        with self.explained():
            with self.location.open("rb") as stream:
                is_zip = stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
            if is_zip:
                names = [name for name in _zip(self._identity()).namelist() if name[-1:] != "/"]
                if "[Content_Types].xml" in names or "mimetype" in names:  # A workbook.
                    return None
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

    def _open(self, stack: ExitStack, max_unpacked: str | int) -> tuple[BinaryIO, BinaryIO, int]:
        """The unpacked stream, the stored one, and the stored length."""
        stored = stream = stack.enter_context(self.location.open("rb"))
        packed = self.location.stat().st_size
        if self.member is not None and self.in_tar:
            copy, members = _unpacked_tar(self._identity(), max_unpacked)
            tar = stack.enter_context(tarfile.open(copy.name, "r:"))  # noqa: SIM115
            packed = min(packed, members[self.member].size)
            stream = cast(Any, tar.extractfile(members[self.member]))
        elif self.member is not None:
            archive = _zip(self._identity())
            packed = min(packed, archive.getinfo(self.member).compress_size)
            stream = cast(Any, stack.enter_context(archive.open(self.member)))
        for _ in range(_MOST_LAYERS):
            start = stream.peek(10)
            unpack = next((way for mark, way in _UNPACKERS.items() if re.match(mark, start)), None)
            if unpack is None:
                break
            stream = stack.enter_context(io.BufferedReader(unpack(stream)))
        return stream, stored, packed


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
    return zipfile.ZipFile(archive[0].location)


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


def _too_many_members(file: File) -> InputError:
    return InputError(f"{file} holds over {MOST_MEMBERS:,} files. Unpack those that are logs.")
