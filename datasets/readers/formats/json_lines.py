"""JSON Lines. Python's parser finds the keys and reads odd lines, and Arrow's reads the bulk."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.datasets.labels import TEXT
from cellcache.datasets.readers.columns import Vocabulary
from cellcache.datasets.readers.formats.format import TableFormat
from cellcache.datasets.readers.formats.records import RecordReader
from cellcache.datasets.readers.json_columns import KeyPath, leaves, read_columns
from cellcache.datasets.readers.opening import SAMPLE_LINES, OpenFile
from cellcache.datasets.readers.table import Batch, Table
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.text import lines_of, sample_lines

BULK_BYTES = 1 << 16
_PARTS = 8
_LATER_SAMPLE_LINES = 40
_NUMBERS = ("time", "size", "total", "rating", "range_end")
_KINDS = {
    frozenset(kinds): arrow_kind
    for kinds, arrow_kind in (
        ((), TEXT),
        ((str,), TEXT),
        ((int,), pa.int64()),
        ((bool,), pa.bool_()),
        ((list,), pa.list_(pa.string())),
        ((float,), pa.float64()),
        ((int, float), pa.float64()),
    )
}

# Numbers stay text, so that ids keep every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
# A server that writes JSON by a format string keeps its own ways: `\x22`, a status 009, a size `-`.
_TEXT_OR_BARE_VALUE = re.compile(r'"(?:[^"\\]|\\.)*+"?|(?<=:) *(0\d+|-)(?= *[,}])')
_ESCAPE = re.compile(r'(\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4}))|\\')


def _as_json(found: re.Match[str]) -> str:
    """An escape that JSON lacks stays in the text, as it does in the server's other logs."""
    if found[1]:
        return f'"{found[1]}"'
    return _ESCAPE.sub(lambda escape: escape[1] or "\\\\", found[0])


def _parse_object(line: str) -> dict[str, Any] | None:
    # An array with one object a line is as good.
    line = line.strip().removeprefix("[").removesuffix("]").removesuffix(",")
    if not line or line.startswith(("#", "```")):
        return None
    try:
        record = _DECODER.decode(line)
    except json.JSONDecodeError:
        record = _DECODER.decode(_TEXT_OR_BARE_VALUE.sub(_as_json, line))
    if not isinstance(record, dict):
        raise ValueError("not an object")
    return {".".join(path): value for path, value in leaves(record)}


class _JsonReader(RecordReader):
    def __init__(self, tally: Tally, vocabulary: Vocabulary) -> None:
        super().__init__(tally, vocabulary, _parse_object, "not one JSON object")
        self._paths: dict[str, set[KeyPath]] = {}
        self._kinds: dict[str, set[type]] = {}

    def batches(self, block: bytes, first_line: int) -> Iterator[Batch]:
        if len(block) < BULK_BYTES:
            yield from super().batches(block, first_line)
            return
        self._study(sample_lines(block, _LATER_SAMPLE_LINES if self.keys else SAMPLE_LINES))
        self._study(self._lines_with_rare_keys(block))
        if (wanted := self._wanted()) is None:
            yield from super().batches(block, first_line)
        elif (columns := self._in_bulk(block, wanted)) is not None:
            self._begun = min(self._begun, first_line)
            yield columns, np.arange(first_line, first_line + len(columns["time"]))
        else:  # So that one odd line does not slow all those around it.
            ends = {block.find(b"\n", len(block) * n // _PARTS) + 1 for n in range(1, _PARTS)}
            cuts = sorted(ends | {0, len(block)})
            read = self.batches if len(cuts) > 2 else super().batches
            for start, end in pairwise(cuts):
                yield from read(block[start:end], first_line)
                first_line += block.count(b"\n", start, end)

    def _study(self, lines: Iterable[str]) -> bool:
        """Note the keys of these lines and the kinds of their values."""
        records = []
        for line in lines:
            with suppress(ValueError, RecursionError, AttributeError):
                fields = {".".join(path): (path, x) for path, x in leaves(json.loads(line))}
                records.append({key: value for key, (_, value) in fields.items()})
                for key, (path, value) in fields.items():
                    if key in self._paths or len(self._paths) < 10 * SAMPLE_LINES:
                        self._paths.setdefault(key, set()).add(path)
                        self._kinds.setdefault(key, set()).add(type(value))
        return self.learn(records)

    def _lines_with_rare_keys(self, block: bytes) -> Iterator[str]:
        """Some layouts leave out a field that is empty, so a sample may miss it."""
        layout = self.tally.layout
        for role in ("query", "range", "result"):
            if layout and role in layout.fields and role not in self.keys:
                key = layout.fields[role].split()[0].rpartition(".")[2]
                if (at := block.find(f'"{key}"'.encode())) >= 0:
                    yield block[block.rfind(b"\n", 0, at) + 1 : block.find(b"\n", at)].decode()

    def _wanted(self) -> dict[str, tuple[KeyPath, Any]] | None:
        """Each role's place and kind; None if some role has several."""
        wanted = {}
        for role, (key, *others) in self.keys.items():
            kind = _KINDS.get(frozenset(self._kinds.get(key, set()) - {type(None)}))
            is_exact = kind != pa.float64() or role in _NUMBERS
            if others or len(self._paths.get(key, ())) != 1 or kind is None or not is_exact:
                return None
            wanted[role] = next(iter(self._paths[key])), kind
        return wanted or None

    def _in_bulk(
        self, block: bytes, wanted: dict[str, tuple[KeyPath, Any]]
    ) -> dict[str, pa.Array] | None:
        if (found := read_columns(block, dict(wanted.values()))) is None:
            return None
        columns = {role: found[path] for role, (path, _) in wanted.items()}
        is_odd = pc.or_(pc.equal(columns["time"], ""), pc.equal(columns["item"], ""))
        odd = lines_of(block).filter(is_odd)[:SAMPLE_LINES] if pc.any(is_odd).as_py() else None
        return None if odd and self._study(odd.to_pylist()) else columns


def _has_objects(opened: OpenFile) -> bool:
    return any(re.match(r'\s*\[?\s*\{\s*"', line) for line in (*opened.head, *opened.sample[-20:]))


def _read(opened: OpenFile, vocabulary: Vocabulary) -> Table:
    return _JsonReader(opened.tally, vocabulary).table(opened)


JSONL = TableFormat(_has_objects, _read)
