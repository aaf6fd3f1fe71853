"""Numbers the distinct texts of a field as they stream by, keeping each once."""

import secrets
from typing import Any

import numpy as np
import pyarrow as pa

from cellcache.arrays import Floats, Ints
from cellcache.datasets.labels import TEXT
from cellcache.datasets.readers.scanner import PADDING, hash_texts, intern_texts, rehash


class Growing:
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
