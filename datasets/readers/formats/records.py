"""Formats with one record of named fields on each line: JSON Lines, and the user's own."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cellcache.datasets.genres import SEPARATOR
from cellcache.datasets.labels import texts
from cellcache.datasets.readers.columns import Vocabulary, plain
from cellcache.datasets.readers.files import OpenFile
from cellcache.datasets.readers.formats.format import TableFormat
from cellcache.datasets.readers.table import Batch, Table, gather
from cellcache.datasets.readers.tally import Tally

Parser = Callable[[str], Mapping[str, Any] | None]

# Numbers stay text, so that ids keep every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)


def record_format(
    matches: Callable[[str], bool], parse: Parser, fault: str = "it does not fit the log's format"
) -> TableFormat:
    """A format whose lines `parse` turns into fields, which are then found by their usual names.

    `parse` returns None for a line to pass over, and raises `ValueError` for a malformed one, which
    is reported with `fault`. A file is taken for this format if one of its first lines `matches`.
    """

    def read(opened: OpenFile, vocabulary: Vocabulary) -> Table:
        return gather(_batches(opened, vocabulary, parse, fault), opened.tally)

    return TableFormat(lambda opened: any(map(matches, opened.head)), read)


def _batches(
    opened: OpenFile, vocabulary: Vocabulary, parse: Parser, fault: str
) -> Iterator[Batch]:
    spellings: dict[str, str] = {}
    first_line, tally = 1, opened.tally
    for block in opened.blocks:
        text = block.decode().split("\n")[:-1]
        records, lines = _records(enumerate(text, first_line), parse, fault, tally)
        first_line += len(text)
        if not records:
            continue
        spellings |= {key: plain(key) for key in dict.fromkeys(k for r in records for k in r)}
        header = list({name: key for key, name in spellings.items()}.values())
        columns = {}
        for role, at in vocabulary.resolve(header, tally.file).items():
            tally.columns[role] = header[at]
            values: list[Any] = [None] * len(records)
            for key in (key for key, name in spellings.items() if name == spellings[header[at]]):
                values = [r.get(key, value) for r, value in zip(records, values, strict=True)]
            columns[role] = texts([_text(value) for value in values])
        yield columns, np.array(lines)


def _records(
    numbered: Iterable[tuple[int, str]], parse: Parser, fault: str, tally: Tally
) -> tuple[list[Mapping[str, Any]], list[int]]:
    records, lines, misfits = [], [], []
    for number, line in numbered:
        try:
            if line.strip() and (record := parse(line)) is not None:
                records.append(record)
                lines.append(number)
        except (ValueError, RecursionError):
            misfits.append(number)
    tally.lines += len(misfits)
    tally.reject(np.array(misfits), fault)
    return records, lines


def _starts_an_object(line: str) -> bool:
    return bool(re.match(r'\s*\[?\s*\{\s*"', line))


def _parse_object(line: str) -> dict[str, Any] | None:
    # An array with one object a line is as good.
    line = line.strip().removeprefix("[").removesuffix("]").removesuffix(",")
    return None if not line or line.startswith(("#", "```")) else _flat(_DECODER.decode(line))


def _flat(record: Any) -> dict[str, Any]:
    """`{"user": {"id": 7}}` becomes `{"user.id": 7}`."""
    if not isinstance(record, dict):
        raise ValueError("not an object")
    for key in [key for key, value in record.items() if type(value) is dict]:
        record |= {f"{key}.{name}": value for name, value in _flat(record.pop(key)).items()}
    return record


def _text(value: Any) -> str:
    if type(value) is not str:
        parts = value if isinstance(value, list) else [] if value is None else [value]
        value = SEPARATOR.join(map(str, parts))
    # JSON can spell half a surrogate pair, which UTF-8 cannot.
    return value if value.isascii() else value.encode(errors="backslashreplace").decode()


JSONL = record_format(_starts_an_object, _parse_object, "not one JSON object")
