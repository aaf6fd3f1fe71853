"""Tables in delimited text: finds the separator and the header, and splits the rows."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from cellcache.arrays import Ints
from cellcache.datasets.labels import TEXT, texts, whole
from cellcache.datasets.readers.columns import CATALOG, MAPPING, REQUESTS, Vocabulary
from cellcache.datasets.readers.contents import is_data
from cellcache.datasets.readers.formats.format import TableFormat
from cellcache.datasets.readers.opening import HEAD_LINES, OpenFile
from cellcache.datasets.readers.table import Batch, Table, gather
from cellcache.datasets.readers.tally import Tally, UnknownFormat, quoted
from cellcache.datasets.readers.text import count_lines

DOUBLE_COLON = "::"
FILM_GENRES = """unknown Action Adventure Animation Children's Comedy Crime Documentary Drama
    Fantasy Film-Noir Horror Musical Mystery Romance Sci-Fi Thriller War Western""".split()  # noqa: SIM905
"""The flags that end each line of MovieLens 100K's `u.item`."""

_SEPARATORS = (",", ";", "\t", "|", DOUBLE_COLON, " ")
_WIDEST_GUESSED = 200
_LINES_BELOW_THE_HEAD = 500
_LINE_OF_A_SERVER = re.compile(r"\[\d\d/\w{3}/\d{4}:|^\s*\d{9,10}\.\d{3} | HTTP/\d")
_EVIDENT = ("status", "method", "result")
_RATING_COLUMNS = {"user": 0, "item": 1, "rating": 2, "time": 3}

_Split = tuple[Batch, list[int], list[int], bytes]
"""The rows; lines of a wrong width; lines whose quote stays open for too long; and the lines from a
quote that is open at the block's end."""

_UNIT_SEPARATOR = "\x1f"
_MOST_LINES_IN_A_ROW = 50


@dataclass(frozen=True)
class TableLayout:
    separator: str
    width: int
    columns: dict[str, int]
    header: list[str] | None = None
    skip: int = 0
    """Lines before the first row."""
    quoted: bool = True
    is_padded: bool = True
    """Whether a run of spaces is one separator."""

    @cached_property
    def least_width(self) -> int:
        """Rows need not have the nameless columns at a header's end."""
        named = [at for at, name in enumerate(self.header or []) if name]
        return max([*named, *self.columns.values()]) + 1 if named else self.width


def split_line(line: str, separator: str) -> list[str]:
    if separator == DOUBLE_COLON:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_layout(opened: OpenFile, vocabulary: Vocabulary) -> TableLayout | None:
    """From a file's first lines. None if they do not look like a table."""
    head = opened.head
    if layout := _movielens(head, vocabulary):
        return layout
    best: tuple[tuple[bool, int], int, str, list[str]] | None = None
    for number, line in enumerate(head):
        if _LINE_OF_A_SERVER.search(line):  # Its user agent may spell any header.
            continue
        for separator in (each for each in _SEPARATORS if each in line):
            header, below = _cells(line, separator), head[number + 1 :]
            found = vocabulary.find(header)
            named = len(found.keys() - vocabulary.numbered.keys())
            # Without usual names, only a line that holds no data can be a header.
            may_guess = (named or separator != " ") and not any(map(is_data, header))
            if vocabulary.lacking(found) and may_guess and len(header) <= _WIDEST_GUESSED:
                rows = [split_line(each, separator) for each in below]
                found = vocabulary.find(header, rows)
                named = named or int(not vocabulary.lacking(found) and not vocabulary.numbered)
            score = (not vocabulary.lacking(found), named)
            # A title may hold a column's name by chance, but not with rows as wide below it.
            fits = len(found) > 1 and _is_followed(below, separator, len(header))
            if named and fits and (best is None or score > best[0]):
                best = score, number, separator, header
        if best and best[0][0] and number > best[1] + 2:
            break
    if best and best[0][0]:
        _, number, separator, header = best
        rows = [split_line(line, separator) for line in (*head[number + 1 :], *opened.sample)]
        columns = vocabulary.resolve(header, opened.tally, rows)
        return TableLayout(separator, len(header), columns, header, number + 1)
    return _without_names(opened, vocabulary)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in split_line(line, separator)]


def explain_no_layout(opened: OpenFile, vocabulary: Vocabulary) -> None:
    """Raises the error that names what is missing, if the file has columns at all."""
    _refuse_a_late_header(opened, vocabulary)
    splits = [
        (_cells(line, mark), number, mark)
        for number, line in enumerate(opened.head[:10])
        for mark in _SEPARATORS[:-1]
    ]
    header, number, mark = max(
        splits, key=lambda x: (len(vocabulary.find(x[0])), len(x[0])), default=([], 0, "")
    )
    rows = [split_line(line, mark) for line in opened.head[number + 1 :] if line.strip()]
    if len(header) < 2:
        return
    if not any(map(is_data, header)) or len(vocabulary.find(header)) > len(vocabulary.numbered):
        vocabulary.resolve(header, opened.tally, rows)
        raise UnknownFormat(
            f"{opened.file}: its rows have not as many fields as its header; mend them."
        )
    if 2 * sum(len(row) == len(header) for row in rows) >= len(rows):
        remedy = ", or number them in reading.columns, as in {time: 1, user: 2, item: 3}"
        raise UnknownFormat(
            f"{opened.file} has no header: line {number + 1} is {quoted(opened.head[number])}. "
            f"Add one that names its columns{remedy * (vocabulary.kind == REQUESTS.kind)}."
        )


def _refuse_a_late_header(opened: OpenFile, vocabulary: Vocabulary) -> None:
    lines = opened.below_head.decode(errors="ignore").split("\n")[:_LINES_BELOW_THE_HEAD]
    for at, line in enumerate(lines):
        for separator in (each for each in _SEPARATORS[:-1] if each in line):
            header = _cells(line, separator)
            found = vocabulary.find(header)
            is_named = len(found.keys() - vocabulary.numbered.keys()) > 1
            if is_named and not vocabulary.lacking(found) and not any(map(is_data, header)):
                raise UnknownFormat(
                    f"{opened.file} has its header in line {len(opened.head) + at + 1}, and at "
                    f"most {HEAD_LINES - 1} lines may stand above a header. Remove them."
                )


def _is_followed(lines: list[str], separator: str, width: int) -> bool:
    rows = [split_line(line, separator) for line in lines[:10] if line.strip()]
    if separator == " ":
        return bool(rows) and all(len(row) == width for row in rows[:3])
    return not rows or any(len(row) > 1 for row in rows)


def _movielens(head: list[str], vocabulary: Vocabulary) -> TableLayout | None:
    """The editions before 2015 have no headers."""
    lines = [line.strip() for line in head if line.strip()]

    def most_match(pattern: str) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, line)) for line in lines) > len(lines)

    if vocabulary.kind == CATALOG.kind:
        if most_match(r"\w+::.*::.*"):
            return TableLayout(DOUBLE_COLON, 3, {"item": 0, "title": 1, "genres": 2}, quoted=False)
        if most_match(r"\d+(\|[^|]*){4}(\|[01]){19}"):
            flags = {name: 5 + at for at, name in enumerate(FILM_GENRES)}
            return TableLayout("|", 24, {"item": 0, "title": 1} | flags, quoted=False)
    elif vocabulary.kind != MAPPING.kind and not vocabulary.chosen and not _has_header(lines):
        if most_match(r"[^:\s]+::[^:\s]+::[^:]*::\d+"):
            return TableLayout(DOUBLE_COLON, 4, _RATING_COLUMNS, quoted=False)
        if most_match(r"\d+\t\d+\t\d\d?(\.\d+)?\t\d{9,}"):
            return TableLayout("\t", 4, _RATING_COLUMNS, quoted=False)
    return None


def _has_header(lines: list[str]) -> bool:
    """A header, even under a title, may order the columns otherwise."""
    return any(len(re.split("\t|::", line)) == 4 and not re.search(r"\d", line) for line in lines)


def _without_names(opened: OpenFile, vocabulary: Vocabulary) -> TableLayout | None:
    """Columns that the user gave by number, or the two of a bare mapping."""
    is_mapping = vocabulary.kind == MAPPING.kind
    columns = {"user": 0, "cell": 1} if is_mapping else vocabulary.numbered
    if vocabulary.lacking(columns):
        return None
    telling = columns["user" if is_mapping else "time"]
    for number, line in enumerate(opened.head):
        if line.startswith("#") or not line.strip():
            continue
        for separator in _SEPARATORS:
            row = split_line(line, separator)
            wide_enough = len(row) == 2 if is_mapping else len(row) > max(columns.values())
            if wide_enough and re.search(r"\d", row[telling]):
                if not is_mapping:  # A status or a method shows by its contents.
                    rows = [split_line(each, separator) for each in opened.head[number:]]
                    found = vocabulary.find([""] * len(row), rows)
                    columns = {k: v for k, v in found.items() if k in _EVIDENT} | columns
                return TableLayout(separator, len(row), columns, skip=number)
        if is_mapping:
            return None
    return None


def split_batches(
    blocks: Iterable[bytes], layout: TableLayout, tally: Tally, first_line: int = 1
) -> Iterator[Batch]:
    line, skip, held = first_line + layout.skip, layout.skip, b""
    separator = _UNIT_SEPARATOR if layout.separator == DOUBLE_COLON else layout.separator
    for block in chain(blocks, [b""]):
        is_last = not block
        if skip:
            *skipped, block = block.split(b"\n", skip)
            skip -= len(skipped)
        if layout.separator == DOUBLE_COLON:
            block = block.replace(DOUBLE_COLON.encode(), separator.encode())
        if block := held + block:
            lines = np.arange(line, line + count_lines(block))
            split = _split_at_once(block, lines, separator, layout)
            split = split or _split_by_line(block, lines, separator, layout, is_last)
            batch, misfits, unclosed, held = split
            line += len(lines) - held.count(b"\n")
            tally.lines += len(misfits) + len(unclosed)
            tally.reject(np.array(misfits), f"not {layout.width} fields")
            tally.reject(np.array(unclosed), f"a quote stays open for {_MOST_LINES_IN_A_ROW} lines")
            yield batch


def _is_filler(line: str, separator: str) -> bool:
    is_comment = line.startswith(("# ", "```")) or (line.startswith("#") and separator not in line)
    return is_comment or not line.strip(separator + ' \t"\x1a')


def _split_at_once(block: bytes, lines: Ints, separator: str, layout: TableLayout) -> _Split | None:
    """With Arrow's parser. None unless each line is one row, and plainly right or wrong."""
    if separator == " " and layout.is_padded:
        return None
    if layout.quoted and b'"' in block and f'{separator} "'.encode() in block:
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
    return (columns, kept), [int(lines[at]) for at, _ in misfits], [], b""


def _split_by_line(
    block: bytes, lines: Ints, separator: str, layout: TableLayout, is_last: bool
) -> _Split:
    """A stray quote spoils its own line, and does not swallow those after it."""
    text = [line + "\n" for line in block.decode().split("\n")[:-1]]
    rows, kept, misfits, unclosed, at = [], [], [], [], 0
    while at < len(text):
        row, length = _next_row(text, at, separator, layout.quoted)
        if at + length > len(text) and not is_last:
            break
        is_sound = _is_sound(row, text[at : at + length], separator, layout)
        if not is_sound and separator == "\t":  # Most who write tabs quote nothing.
            row, length = text[at].split(separator), 1
            is_sound = len(row) == layout.width
        if is_sound:
            rows.append(row)
            kept.append(lines[at])
            at += length
            continue
        if _is_filler(text[at][:-1], separator):
            pass
        elif length > _MOST_LINES_IN_A_ROW:
            unclosed.append(int(lines[at]))
        else:
            misfits.append(int(lines[at]))
        at += 1
    columns = {role: texts([row[n] for row in rows]) for role, n in layout.columns.items()}
    return (columns, np.array(kept, np.int64)), misfits, unclosed, "".join(text[at:]).encode()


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


def _is_sound(row: list[str], lines: list[str], separator: str, layout: TableLayout) -> bool:
    if len(lines) > 1 and all(line.count(separator) == layout.width - 1 for line in lines):
        return False  # two stray quotes, around lines that are rows in their own right
    if len(lines) > 1 and sum(line.count('"') for line in lines) % 2:
        return False
    return len(row) >= layout.least_width and not any(x.strip() for x in row[layout.width :])


def _read(opened: OpenFile, vocabulary: Vocabulary) -> Table | None:
    tally = opened.tally
    layout = find_layout(opened, vocabulary)
    if layout is None:
        return None
    for role, at in layout.columns.items():
        tally.columns[role] = layout.header[at] if layout.header else f"column {at + 1}"
    # Semicolons come from places where the comma is the decimal mark.
    usual_mark = None if layout.separator == ";" else "."
    return gather(split_batches(opened.blocks, layout, tally), tally, usual_mark)


DELIMITED = TableFormat(lambda opened: True, _read)
