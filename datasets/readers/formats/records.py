"""Formats with one record of named fields on each line."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cellcache.datasets.genres import SEPARATOR
from cellcache.datasets.labels import texts
from cellcache.datasets.readers.columns import Vocabulary, plain
from cellcache.datasets.readers.formats.format import TableFormat
from cellcache.datasets.readers.opening import SAMPLE_LINES, OpenFile
from cellcache.datasets.readers.table import Batch, Table, gather
from cellcache.datasets.readers.tally import Tally, UnknownFormat
from cellcache.datasets.readers.text import count_lines

Parser = Callable[[str], Mapping[str, Any] | None]
_MOST_KEYS = 2000
"""Clients choose the names of the headers that some servers log."""


def record_format(
    matches: Callable[[str], bool], parse: Parser, fault: str = "it does not fit the log's format"
) -> TableFormat:
    """A format whose lines `parse` turns into fields, which are then found by their usual names.

    `parse` returns None for a line to pass over, and raises `ValueError` for a malformed one, which
    is reported with `fault`. A file is taken for this format if one of its first lines `matches`.
    """

    def read(opened: OpenFile, vocabulary: Vocabulary) -> Table:
        return RecordReader(opened.tally, vocabulary, parse, fault).table(opened)

    return TableFormat(lambda opened: any(map(matches, opened.head)), read)


class RecordReader:
    """Finds the columns among the keys that it has met so far."""

    def __init__(self, tally: Tally, vocabulary: Vocabulary, parse: Parser, fault: str) -> None:
        self.tally, self.vocabulary = tally, vocabulary
        self._parse, self._fault = parse, fault
        self._spellings: dict[str, list[str]] = {}
        self._samples: dict[str, list[str]] = {}
        self._known: set[str] = set()
        self._begun: float = np.inf
        """The line of the first record."""
        self.keys: dict[str, list[str]] = {}
        """By role, in all their spellings."""

    def table(self, opened: OpenFile) -> Table:
        def batches() -> Iterator[Batch]:
            line = 1
            for block in opened.blocks:
                yield from self.batches(block, line)
                line += count_lines(block)
            if not self.keys and self.tally.dropped["noise"]:
                raise UnknownFormat(f"{opened.file} holds messages, and no requests.")

        return gather(batches(), self.tally)

    def batches(self, block: bytes, first_line: int) -> Iterator[Batch]:
        records, lines, misfits = [], [], {}
        for number, line in enumerate(block.decode().split("\n")[:-1], first_line):
            try:
                if line.strip() and (record := self._parse(line)) is not None:
                    records.append(record)
                    lines.append(number)
            except (ValueError, RecursionError):
                misfits[number] = line
        self.tally.lines += len(misfits)
        self._begun = min([self._begun, *lines[:1]])
        numbers = np.array(list(misfits), np.int64)
        self.tally.reject_lines(numbers, texts(list(misfits.values())), self._fault, self._begun)
        self.tally.check_so_far()  # Lines that are all malformed make no batch to check it after.
        if records:
            self.learn(records)
            columns = {role: _column(records, keys) for role, keys in self.keys.items()}
            yield columns, np.array(lines)

    def learn(self, records: Sequence[Mapping[str, Any]]) -> bool:
        """Whether the keys of these records change which columns are read."""
        met = dict.fromkeys(key for record in records for key in record)
        new = [key for key in met if key not in self._known][: _MOST_KEYS - len(self._known)]
        if not new:
            return False
        sample = records[:: len(records) // SAMPLE_LINES + 1]
        for key in new:
            self._known.add(key)
            self._spellings.setdefault(plain(key), []).append(key)
            values = [_text(record.get(key)) for record in sample]
            self._samples[plain(key)] = values + self._samples.get(plain(key), [])
        header = [spellings[-1] for spellings in self._spellings.values()]
        found = self.vocabulary.resolve_columns(header, self.tally, list(self._samples.values()))
        before = self.keys
        self.keys = {role: [*self._spellings[plain(header[at])]] for role, at in found.items()}
        return self.keys != before


def _column(records: list[Mapping[str, Any]], keys: list[str]) -> pa.Array:
    values: list[Any] = [None] * len(records)
    for key in keys:
        values = [record.get(key, value) for record, value in zip(records, values, strict=True)]
    return texts([_text(value) for value in values])


def _text(value: Any) -> str:
    if type(value) is not str:
        parts = value if isinstance(value, list) else [] if value is None else [value]
        value = SEPARATOR.join(map(str, parts))
    # JSON can spell half a surrogate pair, which UTF-8 cannot.
    return value if value.isascii() else value.encode(errors="backslashreplace").decode()
