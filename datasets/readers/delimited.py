"""Splits a table in text into columns, and keeps each row's line number."""

import csv
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from cellcache.arrays import Ints
from cellcache.datasets.labels import TEXT, texts, whole
from cellcache.datasets.readers.layout import DOUBLE_COLON, Layout
from cellcache.datasets.readers.tally import Tally

Batch = tuple[dict[str, pa.Array], Ints]
"""Values by role, and their lines."""

_UNIT_SEPARATOR = "\x1f"
_MOST_LINES_IN_A_ROW = 50


def split_blocks(blocks: Iterable[bytes], layout: Layout, tally: Tally) -> Iterator[Batch]:
    line, skip = 1 + layout.skip, layout.skip
    separator = _UNIT_SEPARATOR if layout.separator == DOUBLE_COLON else layout.separator
    for block in _whole_rows(blocks) if layout.quoted else blocks:
        if skip:
            *skipped, block = block.split(b"\n", skip)
            skip -= len(skipped)
        if layout.separator == DOUBLE_COLON:
            block = block.replace(DOUBLE_COLON.encode(), separator.encode())
        if block:
            lines = np.arange(line, line + block.count(b"\n"))
            line += len(lines)
            split = _split_at_once(block, lines, separator, layout)
            batch, misfits = split or _split_by_line(block, lines, separator, layout)
            tally.lines += len(misfits)
            tally.reject(np.array(misfits), f"not {layout.width} fields")
            yield batch


def _whole_rows(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Moves the lines from a quote that is still open at a block's end to the next block."""
    held = b""
    for block in blocks:
        block, held = held + block, b""
        if b'"' in block and block.count(b'"') % 2:
            front, *last = block.rsplit(b"\n", _MOST_LINES_IN_A_ROW + 1)
            odd = [at for at, line in enumerate(last) if line.count(b'"') % 2]
            if odd:
                block = b"\n".join([front, *last[: odd[-1]], b""])
                held = b"\n".join(last[odd[-1] :])
        yield block
    yield held


def _is_filler(line: str, separator: str) -> bool:
    return not line.strip(separator + ' \t"\x1a') or line.startswith(("#", "```"))


def _split_at_once(
    block: bytes, lines: Ints, separator: str, layout: Layout
) -> tuple[Batch, list[int]] | None:
    """With Arrow's parser. None unless each line is one row, and plainly right or wrong."""
    if separator == " " or (layout.quoted and b'"' in block and f'{separator} "'.encode() in block):
        return None
    odd_rows = []

    def skip_row(row: Any) -> str:
        odd_rows.append((row.number - 1, row.text))
        return "skip"

    names = [str(at) for at in range(layout.width)]
    wanted = sorted({names[at] for at in layout.columns.values()})
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(
                delimiter=separator,
                quote_char=layout.quoted and '"',
                ignore_empty_lines=False,
                invalid_row_handler=skip_row,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, TEXT), include_columns=wanted
            ),
        )
    except pa.ArrowInvalid:
        return None
    misfits = [(at, text) for at, text in odd_rows if not _is_filler(text, separator)]
    open_at_end = layout.quoted and block.count(b'"', block.rfind(b"\n", 0, -1) + 1) % 2
    if len(table) + len(odd_rows) != len(lines) or open_at_end:
        return None
    ragged = any(text.rstrip(" ").endswith(separator) for _, text in misfits)
    if ragged or (misfits and layout.least_width < layout.width):
        return None
    columns = {role: whole(table[names[at]]) for role, at in layout.columns.items()}
    kept = np.delete(lines, [at for at, _ in odd_rows]) if odd_rows else lines
    return (columns, kept), [int(lines[at]) for at, _ in misfits]


def _split_by_line(
    block: bytes, lines: Ints, separator: str, layout: Layout
) -> tuple[Batch, list[int]]:
    """A stray quote spoils its own line, and does not swallow those after it."""
    text = block.decode().split("\n")[:-1]
    rows, kept, misfits, at = [], [], [], 0
    while at < len(text):
        row, length = _next_row(text, at, separator, layout)
        if row is not None:
            rows.append(row)
            kept.append(lines[at])
        elif not _is_filler(text[at], separator):
            misfits.append(int(lines[at]))
        at += length
    columns = {role: texts([row[at] for row in rows]) for role, at in layout.columns.items()}
    return (columns, np.array(kept, np.int64)), misfits


def _next_row(
    text: list[str], at: int, separator: str, layout: Layout
) -> tuple[list[str] | None, int]:
    """The row that starts at a line, if it is sound, and how many lines it takes."""
    length = 1
    if not layout.quoted or '"' not in text[at]:
        row = text[at].split(None if separator == " " else separator)
    else:
        ahead = (text[n] + "\n" for n in range(at, min(at + _MOST_LINES_IN_A_ROW, len(text))))
        reader = csv.reader(ahead, delimiter=separator, skipinitialspace=True)
        try:
            row, length = next(reader), reader.line_num
        except csv.Error:
            return None, 1
        if _swallows_rows(text[at : at + length], row, separator, layout.width):
            return None, 1
    if len(row) < layout.least_width or any(field.strip() for field in row[layout.width :]):
        return None, 1
    return row, length


def _swallows_rows(lines: list[str], row: list[str], separator: str, width: int) -> bool:
    """Whether a quote never closes, or runs over lines that are rows in their own right."""
    if len(lines) == 1:
        return row[-1].endswith("\n")
    unclosed = sum(line.count('"') for line in lines) % 2 == 1
    return unclosed or all(line.count(separator) == width - 1 for line in lines)
