"""Splits a table in text into columns, and keeps each row's line number."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain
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

_Split = tuple[Batch, list[int], bytes]
"""The rows, the malformed lines, and the lines from a quote that is open at the block's end."""

_UNIT_SEPARATOR = "\x1f"
_MOST_LINES_IN_A_ROW = 50


def split_blocks(blocks: Iterable[bytes], layout: Layout, tally: Tally) -> Iterator[Batch]:
    line, skip, held = 1 + layout.skip, layout.skip, b""
    separator = _UNIT_SEPARATOR if layout.separator == DOUBLE_COLON else layout.separator
    for block in chain(blocks, [b""]):
        is_last = not block
        if skip:
            *skipped, block = block.split(b"\n", skip)
            skip -= len(skipped)
        if layout.separator == DOUBLE_COLON:
            block = block.replace(DOUBLE_COLON.encode(), separator.encode())
        if block := held + block:
            lines = np.arange(line, line + block.count(b"\n"))
            split = _split_at_once(block, lines, separator, layout)
            batch, misfits, held = split or _split_by_line(block, lines, separator, layout, is_last)
            line += len(lines) - held.count(b"\n")
            tally.lines += len(misfits)
            tally.reject(np.array(misfits), f"not {layout.width} fields")
            yield batch


def _is_filler(line: str, separator: str) -> bool:
    is_comment = line.startswith(("# ", "```")) or (line.startswith("#") and separator not in line)
    return is_comment or not line.strip(separator + ' \t"\x1a')


def _split_at_once(block: bytes, lines: Ints, separator: str, layout: Layout) -> _Split | None:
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
    return (columns, kept), [int(lines[at]) for at, _ in misfits], b""


def _split_by_line(
    block: bytes, lines: Ints, separator: str, layout: Layout, is_last: bool
) -> _Split:
    """A stray quote spoils its own line, and does not swallow those after it."""
    text = [line + "\n" for line in block.decode().split("\n")[:-1]]
    rows, kept, misfits, at = [], [], [], 0
    while at < len(text):
        row, length = _next_row(text, at, separator, layout.quoted)
        if at + length > len(text) and not is_last:
            break
        if _is_sound(row, text[at : at + length], separator, layout):
            rows.append(row)
            kept.append(lines[at])
            at += length
            continue
        if not _is_filler(text[at][:-1], separator):
            misfits.append(int(lines[at]))
        at += 1
    columns = {role: texts([row[n] for row in rows]) for role, n in layout.columns.items()}
    return (columns, np.array(kept, np.int64)), misfits, "".join(text[at:]).encode()


def _next_row(text: list[str], at: int, separator: str, quoted: bool) -> tuple[list[str], int]:
    """The row that starts at a line, and its number of lines.

    If a quote stays open, the row is empty and the number is one more than were looked at.
    """
    if not quoted or '"' not in text[at]:
        return text[at].split(None if separator == " " else separator), 1
    ahead = text[at : at + _MOST_LINES_IN_A_ROW]
    reader = csv.reader([*ahead, ""], delimiter=separator, skipinitialspace=True)
    try:
        row = next(reader)
    except csv.Error:
        return [], 1
    return row if reader.line_num <= len(ahead) else [], reader.line_num


def _is_sound(row: list[str], lines: list[str], separator: str, layout: Layout) -> bool:
    if len(lines) > 1 and all(line.count(separator) == layout.width - 1 for line in lines):
        return False  # two stray quotes, around lines that are rows in their own right
    if len(lines) > 1 and sum(line.count('"') for line in lines) % 2:
        return False
    return len(row) >= layout.least_width and not any(x.strip() for x in row[layout.width :])
