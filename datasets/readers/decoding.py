"""Any encoding and any line ends, to blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from cellcache.datasets.readers.files import File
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
