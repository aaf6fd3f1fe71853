"""Opens a file of any kind, takes off what wraps its lines, and looks at its start."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

from cellcache.datasets.readers.documents import json_as_lines, workbook_as_lines
from cellcache.datasets.readers.files import TAR_MARK, File
from cellcache.datasets.readers.formats.oracle_general import is_oracle_general
from cellcache.datasets.readers.tally import Tally, UnknownFormat
from cellcache.datasets.readers.text import TextFile, sample_lines
from cellcache.datasets.readers.wrappers import unwrapped
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError

PARQUET_MAGIC = b"PAR1"
SAMPLE_LINES = 1000
HEAD_LINES = 50
_HEAD_LINE_BYTES = 20_000
_BELOW_HEAD_BYTES = 1 << 16
_LATIN_1_FILES = ("u.item", "movies.dat")
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "a workbook of the old kind; save it as .xlsx or CSV",
    TAR_MARK: "an archive within an archive; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
}


@dataclass(frozen=True)
class OpenFile:
    file: File
    tally: Tally
    text: TextFile | None
    """None for a binary format, whose `blocks` are as they are stored."""
    head: list[str]
    blocks: Iterator[bytes]
    is_empty: bool = False
    sample: list[str] = field(default_factory=list)
    """Lines from all over the first megabytes, after the head."""
    binary_format: str | None = None
    below_head: bytes = b""
    """The next lines, which may show why the head is of no use."""

    def close(self) -> None:
        self.tally.check_share()
        if self.text and self.file.name not in _LATIN_1_FILES:
            self.tally.guessed_encoding = self.text.guessed_encoding
            # In a log, such bytes are a client's garbage; in a table, they are names.
            if self.text.unlikely_guess and self.tally.columns and not self.tally.is_web_log:
                raise InputError(
                    f"{self.file} is neither UTF-8 nor plainly Windows-1252. Name its encoding in "
                    "reading.encoding (such as shift_jis, gbk or cp1251), or save it as UTF-8."
                )


def open_file(file: File, reading: ReadingSettings) -> OpenFile:
    tally, stored = Tally(str(file), reading), file.blocks(reading.max_unpacked)
    start = next(stored, b"")
    stored = chain([start], stored)
    if start.startswith(PARQUET_MAGIC):
        return OpenFile(file, tally, None, [], stored, binary_format="parquet")
    if is_oracle_general(start, file.name, reading.format):
        return OpenFile(file, tally, None, [], stored, binary_format="oracle-general")
    for pattern, kind in _FOREIGN.items():
        if re.match(pattern, start[:_HEAD_LINE_BYTES]):
            raise UnknownFormat(f"{file} is {kind}.")
    text = TextFile(file, reading)
    if start.startswith(b"PK\x03\x04"):
        return _look_at(text.lines(workbook_as_lines(stored, file, tally)), text, tally)
    lines = text.lines(json_as_lines(text.recoded(stored), tally))
    return _look_at(unwrapped(lines, tally), text, tally)


def open_lines(lines: bytes, file: File, reading: ReadingSettings) -> OpenFile:
    tally, text = Tally(str(file), reading), TextFile(file, reading)
    return _look_at(unwrapped(text.lines(text.recoded(iter([lines]))), tally), text, tally)


def _look_at(blocks: Iterator[bytes], text: TextFile, tally: Tally) -> OpenFile:
    first = b""
    for block in blocks:
        first += block
        if first.count(b"\n") >= HEAD_LINES:
            break
    blank_lines = first.count(b"\n", 0, len(first) - len(first.lstrip()))
    *lines, rest = first.split(b"\n", HEAD_LINES + min(blank_lines, HEAD_LINES))
    head = [line[:_HEAD_LINE_BYTES].decode(errors="ignore") for line in lines]
    if not first.strip():
        is_empty = not any(map(bytes.strip, blocks))
        return OpenFile(text.file, tally, text, head, iter([]), is_empty)
    sample = [line for line in sample_lines(rest, SAMPLE_LINES) if len(line) < _HEAD_LINE_BYTES]
    blocks, below = chain([first], blocks), rest[:_BELOW_HEAD_BYTES]
    return OpenFile(text.file, tally, text, head, blocks, sample=sample, below_head=below)
