"""Opens a file or a member of a zip: unpacks it, and decodes it to blocks of whole UTF-8 lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import pyarrow as pa

from cellcache.datasets.readers.tally import Tally, UnknownFormat
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError
from cellcache.progress import progress
from cellcache.text import printable
from cellcache.units import format_bytes, parse_bytes

BLOCK_BYTES = 1 << 23
PARQUET_MAGIC = b"PAR1"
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

MAX_LINE_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Windows-1252 agrees with Latin-1 on every letter, and Latin-1 fills its five gaps.
_LEGACY = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}

_HEAD_LINES = 50
_HEAD_LINE_BYTES = 20_000
_LATIN_1_FILES = ("u.item", "movies.dat")
_FOREIGN = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or a nested zip; save it as CSV, or unpack it",
    rb"(?s).{257}ustar(\x0000|  \x00)": "a tar archive; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
    rb"\s*\[\s*\{(.*\} *, *\{|\s*\n)": "a JSON array; write one object a line with `jq -c '.[]'`",
}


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


class TextFile:
    """Iterates over blocks, each of which ends with a line feed."""

    def __init__(self, file: File, reading: ReadingSettings) -> None:
        self.file, self.reading = file, reading
        self.guessed_encoding = False
        """Whether bytes that are not UTF-8 were taken for Windows-1252."""
        self.unlikely_guess = False
        """Whether they came in runs, as the words of other scripts do."""

    def __iter__(self) -> Iterator[bytes]:
        rest = b""
        for block in self._recoded():
            # A final CR waits, as it may be the first half of a CRLF.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if end:
                yield self._tidy(rest + memoryview(block)[:end])
            rest = block[end:] if end else rest + block
            if len(rest) > MAX_LINE_BYTES:
                raise self._too_long()
        if rest:
            yield self._tidy(rest + b"\n")

    def _recoded(self) -> Iterator[bytes]:
        blocks = self.file.blocks(self.reading.max_unpacked)
        first = next(blocks, b"")
        encoding = _encoding_of(first, self.reading.encoding)
        if encoding is None:
            yield from chain([first], blocks)
            return
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            for block in chain([first], blocks, [b""]):
                yield decoder.decode(block, final=not block).encode()
        except UnicodeError as fault:
            raise InputError(
                f"{self.file} is cut off, or is not in {encoding} ({fault}). Set reading.encoding."
            ) from None

    def _tidy(self, block: bytes) -> bytes:
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        start = 0
        while len(block) - start > MAX_LINE_BYTES:
            start = block.rfind(b"\n", start, start + MAX_LINE_BYTES + 1) + 1
            if not start:
                raise self._too_long()
        if block.isascii():
            return block
        try:
            block.decode()
        except UnicodeDecodeError:
            self.guessed_encoding = True
            text = block.decode(errors="surrogateescape")
            self.unlikely_guess |= bool(re.search("[\udc80-\udcff]{3}", text))
            block = re.sub("[\udc80-\udcff]", lambda byte: _LEGACY[byte[0]], text).encode()
        # Files that were joined end to end have a mark in the middle.
        return block.replace(codecs.BOM_UTF8, b"")

    def _too_long(self) -> InputError:
        return InputError(
            f"{self.file} has a line longer than the limit of 1 MiB. "
            "A log or a table has one request a line; check that this is the right file."
        )


def _encoding_of(start: bytes, given: str) -> str | None:
    """A byte-order mark outranks the parameter, which serves many files. None: UTF-8, mended."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.startswith(codecs.BOM_UTF8):
        return None
    if given != "auto":
        return given
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@dataclass(frozen=True)
class OpenFile:
    """A file whose start has been looked at."""

    file: File
    tally: Tally
    text: TextFile | None
    """None for Parquet."""
    head: list[str]
    blocks: Iterator[bytes]
    is_empty: bool = False

    def close(self) -> None:
        self.tally.check_share()
        if self.text and self.file.name not in _LATIN_1_FILES:
            self.tally.guessed_encoding = self.text.guessed_encoding
            # In a log, such bytes are a client's garbage; in a table, they are names.
            if self.text.unlikely_guess and self.tally.columns:
                raise InputError(
                    f"{self.file} is neither UTF-8 nor plainly Windows-1252. Name its encoding in "
                    "reading.encoding (such as cp1251, gbk or cp1252), or save it as UTF-8."
                )


def open_file(file: File, reading: ReadingSettings) -> OpenFile:
    tally, start = Tally(str(file), reading), next(file.blocks(reading.max_unpacked), b"")
    if start.startswith(PARQUET_MAGIC):
        return OpenFile(file, tally, None, [], iter([]))
    for pattern, kind in _FOREIGN.items():
        if re.match(pattern, start[:_HEAD_LINE_BYTES]):
            raise UnknownFormat(f"{file} is {kind}.")
    text = TextFile(file, reading)
    blocks, first = progress(text, f"Reading {file}, blocks of 8 MB"), b""
    for block in blocks:
        first += block
        if first.count(b"\n") >= _HEAD_LINES:
            break
    blank_lines = first.count(b"\n", 0, len(first) - len(first.lstrip()))
    lines = first.split(b"\n", _HEAD_LINES + min(blank_lines, _HEAD_LINES))[:-1]
    head = [line[:_HEAD_LINE_BYTES].decode(errors="ignore") for line in lines]
    if not first.strip():
        return OpenFile(
            file, tally, text, head, iter([]), is_empty=not any(map(bytes.strip, blocks))
        )
    return OpenFile(file, tally, text, head, chain([first], blocks))
