"""Opens any table, be it delimited text, JSON Lines or Parquet."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from cellcache.datasets.readers.columns import Vocabulary
from cellcache.datasets.readers.decoding import TextFile
from cellcache.datasets.readers.delimited import split_blocks
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.jsonl import split_objects
from cellcache.datasets.readers.layout import find_layout
from cellcache.datasets.readers.parquet import MAGIC, split_parquet
from cellcache.datasets.readers.sheet import Sheet, gather
from cellcache.datasets.readers.tally import Tally, UnknownFormat
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError
from cellcache.progress import progress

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
class Opened:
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


def open_file(file: File, reading: ReadingSettings) -> Opened:
    tally, start = Tally(str(file), reading), next(file.blocks(reading.max_unpacked), b"")
    if start.startswith(MAGIC):
        return Opened(file, tally, None, [], iter([]))
    for pattern, kind in _FOREIGN.items():
        if re.match(pattern, start[:_HEAD_LINE_BYTES]):
            raise UnknownFormat(f"{file} is {kind}.")
    text = TextFile(file, reading)
    blocks, first = progress(text, f"Reading {file}, blocks of 2 MB"), b""
    for block in blocks:
        first += block
        if first.count(b"\n") >= _HEAD_LINES:
            break
    blank_lines = first.count(b"\n", 0, len(first) - len(first.lstrip()))
    lines = first.split(b"\n", _HEAD_LINES + min(blank_lines, _HEAD_LINES))[:-1]
    head = [line[:_HEAD_LINE_BYTES].decode(errors="ignore") for line in lines]
    if not first.strip():
        return Opened(file, tally, text, head, iter([]), is_empty=not any(map(bytes.strip, blocks)))
    return Opened(file, tally, text, head, chain([first], blocks))


def read_sheet(opened: Opened, vocabulary: Vocabulary, kind: str = "auto") -> Sheet | None:
    """None if the file is no table, or not of the `kind` that reading.format names."""
    tally = opened.tally
    if opened.text is None:
        tally.format = "parquet"
        return gather(split_parquet(opened.file, vocabulary, tally), tally)
    objects = sum(bool(re.match(r'\s*\[?\s*\{\s*"', line)) for line in opened.head)
    if kind == "jsonl" or (kind == "auto" and objects):
        tally.format = "jsonl"
        return gather(split_objects(opened.blocks, vocabulary, tally), tally)
    layout = find_layout(opened.head, vocabulary, tally.file) if kind != "parquet" else None
    if layout is None:
        return None
    tally.format = "table"
    for role, at in layout.columns.items():
        tally.columns[role] = layout.header[at] if layout.header else f"column {at + 1}"
    # Semicolons come from places where the comma is the decimal mark.
    usual_mark = None if layout.separator == ";" else "."
    return gather(split_blocks(opened.blocks, layout, tally), tally, usual_mark)
