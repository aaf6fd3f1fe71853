"""Runs the scanner over a log, and hands its lines on as columns with each text stored once."""

import secrets
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import TEXT, Labels, text_bytes
from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.scanner import PADDING, hash_texts, intern_texts, rehash
from cellcache.datasets.readers.formats.steps import CompiledFormat

_BATCH_LINES = 120_000


class GrowingArray:
    """Numbers that arrive in parts. `bytearray` grows in place, so none is copied twice."""

    def __init__(self, kind: type[np.generic]) -> None:
        self._kind, self._bytes = kind, bytearray()

    def append(self, part: Ints | Floats) -> None:
        self._bytes += np.ascontiguousarray(part, self._kind).data

    def values(self) -> Any:
        return np.frombuffer(self._bytes, self._kind)


class Interner:
    def __init__(self) -> None:
        # Clients choose the URLs in a log; a secret seed keeps them from choosing collisions.
        self._seed = secrets.randbits(62)
        self._table: Ints = np.zeros(1024, np.int64)
        self._ends: Ints = np.zeros(1, np.int64)
        self._pool: Ints = np.zeros(PADDING, np.uint8)
        self._count = 0

    def add(self, texts: Ints, ends: Ints, rows: Ints) -> Ints:
        """The codes of some `rows` of scanned texts. They count up by first appearance."""
        if not ends[-1] and len(rows) > 1:  # The format has no such field.
            return np.broadcast_to(self.add(texts, ends, rows[:1]), len(rows))
        most = self._count + len(rows)
        self._ends = _with_room(self._ends, most + 1)
        self._pool = _with_room(self._pool, int(self._ends[self._count]) + int(ends[-1]) + PADDING)
        if 2 * most > len(self._table):
            old, self._table = self._table, np.zeros(2 << most.bit_length(), np.int64)
            rehash(old, self._table)
        codes = np.empty(len(rows), np.int32)
        hash_texts(texts.ctypes.data, ends, rows, self._seed, codes)
        state = (self._table, self._pool.ctypes.data, self._ends, self._count)
        self._count = intern_texts(texts.ctypes.data, ends, rows, codes, *state)
        return codes

    def add_column(self, column: pa.Array) -> Ints:
        ends = np.zeros(len(column) + 1, np.int32)
        np.cumsum(pc.binary_length(column).to_numpy(), out=ends[1:])
        own = np.zeros(ends[-1] + PADDING, np.uint8)
        own[: ends[-1]] = np.frombuffer(text_bytes(column), np.uint8)
        return self.add(own, ends, np.arange(len(column)))

    def names(self) -> pa.Array:
        buffers = [None, pa.py_buffer(self._ends), pa.py_buffer(self._pool)]
        return pa.Array.from_buffers(TEXT, self._count, buffers)


def _with_room(array: Ints, length: int) -> Ints:
    if length <= len(array):
        return array
    # Pages that are never written cost nothing, and copies do.
    larger = np.empty(3 * length, array.dtype)
    larger[: len(array)] = array
    return larger


@dataclass(frozen=True)
class LineBatch:
    """As `scanner.scan_lines` fills it. It stays valid while the next one is in use."""

    lines: Ints
    form: Ints
    numbers: Floats
    ends: Ints
    texts: Ints

    def has(self, field: int) -> Bools:
        return self.ends[field, 1:] > self.ends[field, :-1]

    def codes(self, field: int, rows: Ints, interner: Interner) -> Ints:
        return interner.add(self.texts[field], self.ends[field], rows)

    def labels(self, field: int, rows: Ints) -> Labels:
        interner = Interner()
        return Labels(self.codes(field, rows, interner), interner.names())

    def column(self, field: int) -> pa.Array:
        """A copy of the field's texts. A misfit's may end within a character."""
        buffers = [None, pa.py_buffer(self.ends[field].astype(np.int64))]
        own = self.texts[field][: self.ends[field, -1]].tobytes()
        return pa.Array.from_buffers(TEXT, len(self.lines), [*buffers, pa.py_buffer(own)])

    def put(self, field: int, column: pa.Array) -> None:
        """Replace the field's texts, which together take no more room than their lines did."""
        own = np.frombuffer(text_bytes(column), np.uint8)
        self.texts[field][: len(own)] = own
        self.ends[field, 1:] = np.cumsum(pc.binary_length(column).to_numpy())

    def containing(self, field: int, parts: list[str]) -> Bools:
        found, base = np.zeros(len(self.lines), bool), self.texts[field].ctypes.data
        for part in (text.encode(errors="replace") for text in parts):
            padded = np.frombuffer(part + bytes(scan.PADDING), np.uint8)
            scan.mark_containing(base, self.ends[field], padded.ctypes.data, len(part), found)
        return found


def line_batches(blocks: Iterable[bytes], formats: list[CompiledFormat]) -> Iterator[LineBatch]:
    """The next batch is unpacked and scanned on a second thread while this one is used."""
    batches = scanned(blocks, formats)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, batches, None)
        while batch := coming.result():
            coming = thread.submit(next, batches, None)
            yield batch


class _Scanner:
    def __init__(self, formats: list[CompiledFormat]) -> None:
        longest, end = max(len(form.steps) for form in formats), (scan.END, 0, scan.UNUSED, 0)
        self._steps = np.array([f.steps + [end] * (longest + 1 - len(f.steps)) for f in formats])
        self._found = np.empty((scan.REQUEST, 2), np.int64)
        self._texts = np.empty((scan.REQUEST, 0), np.uint8)

    def take(self, block: Ints, line: int) -> tuple[LineBatch, Ints]:
        """The first lines of a padded block, and the rest of it."""
        if self._texts.shape[1] < len(block):
            self._texts = np.empty((scan.REQUEST, len(block) * 5 // 4), np.uint8)
            lines = min(len(block), _BATCH_LINES)
            self._form, self._numbers = np.empty(lines, np.int8), np.empty((scan.DATE, lines))
            self._ends = np.zeros((scan.REQUEST, lines + 1), np.int32)
        arrays = (self._found, self._form, self._numbers, self._ends, self._texts)
        length = len(block) - scan.PADDING
        count, taken = scan.scan_lines(block.ctypes.data, length, self._steps, *arrays)
        filled = (self._form[:count], self._numbers[:, :count], self._ends[:, : count + 1])
        return LineBatch(np.arange(line, line + count), *filled, self._texts), block[taken:]


def scanned(blocks: Iterable[bytes], formats: list[CompiledFormat]) -> Iterator[LineBatch]:
    scanners, line = cycle([_Scanner(formats) for _ in range(3)]), 1
    for text in blocks:
        block: Ints = np.frombuffer(text + bytes(scan.PADDING), np.uint8)
        while len(block) > scan.PADDING:
            batch, block = next(scanners).take(block, line)
            line += len(batch.lines)
            yield batch
