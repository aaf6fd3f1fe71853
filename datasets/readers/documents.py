"""Files whose records are not lines, turned into lines: JSON documents and workbooks."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from cellcache.datasets.readers.files import File, unpacked_limit
from cellcache.datasets.readers.tally import Tally, UnknownFormat, quoted
from cellcache.datasets.readers.text import MAX_LINE_BYTES
from cellcache.errors import InputError
from cellcache.text import printable

_PIECE_BYTES, _BLOCK_BYTES = 1 << 16, 1 << 21
_RECORD_LISTS = re.compile(
    r"((records|data|items|logs|events|entries|results?|rows|requests|value|hits)\.){1,2}item", re.I
)
_MOST_DEPTH = 500
"""The parser's memory grows with the square of the depth."""
_NO_MARKS = bytes(byte for byte in range(256) if byte not in b'"[]{}')
_MOST_WORKBOOK_BYTES = 500_000_000
_MOST_SHARED_TEXT_BYTES = 250_000_000
"""A workbook's texts are all held in memory."""
_MOST_EMPTY_ROWS, _MOST_COLUMNS = 10_000, 1000


def json_as_lines(blocks: Iterator[bytes], tally: Tally) -> Iterator[bytes]:
    """One object a line, if `blocks` hold an array of objects or objects over several lines."""
    first = next(blocks, b"")
    start = first[:_PIECE_BYTES].removeprefix(b"\xef\xbb\xbf").lstrip()
    if (place := _place_of_records(start)) is None:
        return chain([first], blocks)
    tally.assume("It is one JSON document, so a line's number is that of a record.")
    return _joined(_records(chain([first.removeprefix(b"\xef\xbb\xbf")], blocks), place, tally))


def _place_of_records(start: bytes) -> str | None:
    """As ijson names it. None if the text is no JSON, or has one object a line."""
    if not re.match(rb'(\[\s*)?\{\s*"', start):
        return None
    line, _, rest = start.removeprefix(b"[").lstrip().partition(b"\n")
    if start[:1] == b"[":
        return None if _is_one_object(line.rstrip(b"\r ,")) else "item"
    if _is_one_object(line) and (rest.strip() or not re.search(rb'":\s*\[\s*\{', line)):
        return None
    import ijson

    try:
        for place, event, _ in ijson.parse(io.BytesIO(start), buf_size=1024):
            if place.count(".") > _MOST_DEPTH:
                return ""
            if event == "start_map" and _RECORD_LISTS.fullmatch(place):
                return place
    except (ijson.JSONError, ValueError):
        pass
    return "" if line.strip() == b"{" else None


def _is_one_object(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line.decode(errors="replace"), strict=False), dict)
    except (ValueError, RecursionError):
        return False


class _Nesting:
    """Follows the depth of a JSON text, which comes in pieces."""

    def __init__(self) -> None:
        self._depth, self._quotes, self._escape = 0, 0, b""

    def deepest(self, piece: bytes) -> int:
        text = (self._escape + piece).replace(b"\\\\", b"")
        self._escape = b"\\" if text.endswith(b"\\") else b""
        marks = np.frombuffer(text.replace(b'\\"', b"").translate(None, _NO_MARKS), np.uint8)
        if not len(marks):
            return self._depth
        is_quote = marks == ord('"')
        quotes = self._quotes + np.cumsum(is_quote)
        steps = np.where((marks == ord("[")) | (marks == ord("{")), 1, -1)
        depths = self._depth + np.cumsum(np.where(is_quote | (quotes & 1 == 1), 0, steps))
        self._depth, self._quotes = int(depths[-1]), int(quotes[-1])
        return int(depths.max())


def _records(blocks: Iterable[bytes], place: str, tally: Tally) -> Iterator[str]:
    import ijson

    found, since_last, nesting = ijson.sendable_list(), 0, _Nesting()
    parser = ijson.items_coro(found, place, multiple_values=True)
    try:
        for block in blocks:
            for at in range(0, len(block), _PIECE_BYTES):
                piece = block[at : at + _PIECE_BYTES]
                if nesting.deepest(piece) > _MOST_DEPTH:
                    raise InputError(
                        f"{tally.file} is JSON that is nested too deeply, beyond the limit of "
                        f"{_MOST_DEPTH} levels. Check that this is the right file."
                    )
                parser.send(piece)
                since_last = 0 if found else since_last + len(piece)
                if since_last > MAX_LINE_BYTES:
                    raise InputError(
                        f"{tally.file} has a JSON record longer than the limit of 1 MiB. A record "
                        "is one request; check that this is the right file."
                    )
                yield from (json.dumps(record, default=str) + "\n" for record in found)
                found.clear()
        parser.close()
    except InputError:
        raise
    except (ijson.JSONError, ValueError, ArithmeticError, RecursionError) as fault:
        cause = printable(str(fault).partition("\n")[0][:100])
        raise InputError(f"{tally.file} is cut off, or is not valid JSON ({cause}).") from None
    yield from (json.dumps(record, default=str) + "\n" for record in found)


def _joined(lines: Iterable[str]) -> Iterator[bytes]:
    block = io.BytesIO()
    for line in lines:
        block.write(line.encode(errors="replace"))
        if block.tell() > _BLOCK_BYTES:
            yield block.getvalue()
            block = io.BytesIO()
    yield block.getvalue()


def workbook_as_lines(blocks: Iterable[bytes], file: File, tally: Tally) -> Iterator[bytes]:
    """As CSV: the sheet with the most data, and the sheets that start with the same row."""
    stored = io.BytesIO()
    for block in blocks:
        stored.write(block)
        if stored.tell() > _MOST_WORKBOOK_BYTES:
            raise InputError(f"{file} is over 500 MB, too large for a workbook; save it as CSV.")
    with file.explained(), zipfile.ZipFile(stored) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if "xl/workbook.xml" not in sizes:
        raise UnknownFormat(
            f"{file} is a zip within an archive, or no .xlsx; unpack or convert it."
        )
    if sum(sizes.values()) > (limit := unpacked_limit(stored.tell(), tally.reading.max_unpacked)):
        raise file.too_large(limit)
    if sizes.get("xl/sharedStrings.xml", 0) > _MOST_SHARED_TEXT_BYTES:
        raise InputError(
            f"{file} has over 250 MB of text, too much for a workbook; save it as CSV."
        )
    try:
        yield from _joined(_sheets_as_csv(stored, sizes, tally))
    except InputError:
        raise
    except Exception as fault:  # openpyxl passes on whatever its XML parser and converters raise.
        cause = printable(str(fault)[:200])
        raise InputError(f"{file} is cut off or damaged ({cause}). Save it again.") from fault


def _sheets_as_csv(stored: io.BytesIO, sizes: dict[str, int], tally: Tally) -> Iterator[str]:
    from openpyxl import load_workbook

    with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it lacks.
        sheets = load_workbook(stored, read_only=True, data_only=True).worksheets
    largest = max(sheets, key=lambda sheet: sizes.get(sheet._worksheet_path, 0))
    header, is_first = next(_rows(largest), None), True
    for sheet in sheets:
        rows = _rows(sheet)
        if (own := next(rows, None)) != header:
            if own:
                tally.doubt(f"The sheet {quoted(sheet.title)} has other columns, and is left out.")
            continue
        width = len(own or ())
        for row in chain([own or []] * is_first, rows):
            line, width = io.StringIO(), max(width, len(row))
            csv.writer(line, lineterminator="\n").writerow(row + [""] * (width - len(row)))
            yield line.getvalue()
        is_first = False


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """From the first row with a value on, and without the empty cells at their ends."""
    sheet.reset_dimensions()  # Programs other than Excel often state them wrongly.
    empty, has_begun = 0, False
    for cells in sheet.iter_rows(values_only=True):
        row = list(cells[:_MOST_COLUMNS])
        while row and row[-1] is None:
            row.pop()
        empty, has_begun = 0 if row else empty + 1, has_begun or bool(row)
        if has_begun and empty <= _MOST_EMPTY_ROWS:
            yield row
        if empty > 1 << 20:
            raise ValueError("it has more rows than a sheet can")
