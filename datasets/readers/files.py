"""A file or a member of a zip, unpacked as it is read. Compression is told by content."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import pyarrow as pa

from cellcache.errors import InputError
from cellcache.text import printable
from cellcache.units import format_bytes, parse_bytes

BLOCK_BYTES = 1 << 23
_MOST_LAYERS = 3
_MOST_GROWTH = 300
_ALWAYS_ALLOWED_BYTES = 256_000_000
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "zstd"),
}
# zipfile raises the last three for a password, an unknown method and a bad name.
_DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
    *(RuntimeError, NotImplementedError, ValueError),
)


@dataclass(frozen=True)
class File:
    path: Path
    member: str | None = None
    base: Path = field(default_factory=Path.cwd, compare=False)
    """What `path` is relative to, for workers that were started elsewhere."""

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
            stream, packed = self._open(stack)
            limit = max(packed * _MOST_GROWTH, _ALWAYS_ALLOWED_BYTES)
            left = limit = limit if max_unpacked == "auto" else parse_bytes(max_unpacked)
            while block := stream.read(BLOCK_BYTES):
                left -= len(block)
                if left < 0:
                    raise InputError(
                        f"{self} unpacks to more than {format_bytes(limit)}. If it is a real "
                        "log, raise reading.max_unpacked."
                    )
                yield block

    def members(self) -> list["File"] | None:
        """What a zip holds; None for any other file."""
        with self.explained():
            with self.location.open("rb") as stream:
                if stream.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
                    return None
            with zipfile.ZipFile(self.location) as archive:
                names = sorted({name for name in archive.namelist() if not name.endswith("/")})
        is_workbook = "[Content_Types].xml" in names or "mimetype" in names
        return None if is_workbook else [File(self.path, name) for name in names]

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

    def _open(self, stack: ExitStack) -> tuple[BinaryIO, int]:
        stream: Any = stack.enter_context(self.location.open("rb"))
        packed = self.location.stat().st_size
        if self.member is not None:
            archive = stack.enter_context(zipfile.ZipFile(stream))
            packed = min(packed, archive.getinfo(self.member).compress_size)
            stream = stack.enter_context(archive.open(self.member))
        for _ in range(_MOST_LAYERS):
            start = stream.peek(10)
            unpack = next((way for mark, way in _UNPACKERS.items() if re.match(mark, start)), None)
            if unpack is None:
                break
            stream = stack.enter_context(io.BufferedReader(unpack(stream)))
        return stream, packed
