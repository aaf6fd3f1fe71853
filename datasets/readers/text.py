"""Decodes a file to blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa

from cellcache.datasets.labels import TEXT
from cellcache.datasets.readers.files import File, is_hole
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError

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
# Other scripts give runs of such bytes, or letters after bytes that Western text hardly uses.
_OTHER_SCRIPT = re.compile(
    "[\udc80-\udcff]{3}|[\udc81-\udc83\udc86-\udc89\udc8d\udc8f\udc90\udc98\udc9d][@-~\udc80-\udcfc]"
    "|[\udc8b\udc8e\udc91-\udc97][\udc80-\udcbf]"
)
_HOLE = re.compile(rb"(?<=[^\n\0])(\0{8,})|\0{8,}")
_SMALL_BLOCK_BYTES = 1 << 16


class TextFile:
    def __init__(self, file: File, reading: ReadingSettings) -> None:
        self.file, self.reading = file, reading
        self.guessed_encoding = False
        """Whether bytes that are not UTF-8 were taken for Windows-1252."""
        self.unlikely_guess = False
        """Whether they look like the words of another script."""

    def lines(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """UTF-8 `blocks`, cut anew so that each ends with a line feed."""
        rest = b""
        for block in blocks:
            # A final CR waits, as it may be the first half of a CRLF.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if end:
                yield self._tidy(rest + memoryview(block)[:end])
            rest = block[end:] if end else rest + block
            if len(rest) > MAX_LINE_BYTES:
                raise self._too_long()
        if rest:
            yield self._tidy(rest + b"\n")

    def recoded(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        first = next(blocks, b"")
        encoding = _encoding_of(first, self.reading.encoding)
        if encoding is None:
            yield from _without_holes(chain([first], blocks))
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
            self.unlikely_guess |= bool(_OTHER_SCRIPT.search(text))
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


def count_lines(block: bytes) -> int:
    """Several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def lines_of(block: bytes) -> pa.Array:
    """Each with its line feed, without copying."""
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
    buffers = [None, pa.py_buffer(np.append(0, ends)), pa.py_buffer(block)]
    return pa.Array.from_buffers(TEXT, len(ends), buffers)


def sample_lines(block: bytes, count: int) -> list[str]:
    """About `count` lines from all over the block, or all those of a small one."""
    if len(block) < _SMALL_BLOCK_BYTES:
        return block.decode().split("\n")[:-1]
    places = range(0, len(block), len(block) // count)
    starts = dict.fromkeys(block.rfind(b"\n", 0, at) + 1 for at in places)
    return [block[start : block.find(b"\n", start)].decode() for start in starts]


def _without_holes(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Truncating a log that is being written leaves NULs, and a crash may cut a line with them."""
    for block in blocks:
        if is_hole(block):
            continue
        if b"\0" in block:
            block = _HOLE.sub(lambda hole: b"\n" if hole[1] else b"", block.lstrip(b"\0"))
        yield block
