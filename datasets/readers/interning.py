"""Numbers the distinct texts of a field as they stream by, keeping each once."""

import secrets

import numpy as np
import pyarrow as pa

from cellcache.arrays import Ints
from cellcache.datasets.labels import TEXT, Labels
from cellcache.datasets.readers.scanner import PADDING, intern_spans, rehash


class Interner:
    def __init__(self) -> None:
        # Clients choose the URLs in a log; a secret seed keeps them from choosing collisions.
        self._seed = secrets.randbits(62)
        self._table: Ints = np.zeros(1024, np.int64)
        self._ends: Ints = np.zeros(1, np.int64)
        self._pool: Ints = np.zeros(PADDING, np.uint8)
        self._count = 0

    def add(self, block: Ints, spans: Ints) -> Labels:
        """The texts at `spans` of `block`. Codes count up by first appearance."""
        most = self._count + len(spans)
        self._ends = _with_room(self._ends, most + 1)
        self._pool = _with_room(self._pool, int(self._ends[self._count]) + len(block) + PADDING)
        if 3 * most > 2 * len(self._table):
            old, self._table = self._table, np.zeros(2 << most.bit_length(), np.int64)
            rehash(old, self._table)
        codes = np.empty(len(spans), np.int32)
        state = (self._table, self._ends, self._pool, self._count)
        self._count = intern_spans(block.ctypes.data, spans, self._seed, *state, codes)
        return Labels(codes, self.names())

    def names(self) -> pa.Array:
        buffers = [None, pa.py_buffer(self._ends), pa.py_buffer(self._pool)]
        return pa.Array.from_buffers(TEXT, self._count, buffers)


def _with_room(array: Ints, length: int) -> Ints:
    if length <= len(array):
        return array
    larger = np.empty(2 * length, array.dtype)
    larger[: len(array)] = array
    return larger
