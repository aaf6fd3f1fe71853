"""Numbers texts by their first appearance, in a hash table that grows from batch to batch."""

import secrets

import numpy as np
import pyarrow as pa

from cellcache.arrays import GOLDEN_GAMMA, Ints
from cellcache.compiled import helper, kernel, prefetch_address
from cellcache.datasets.labels import TEXT, text_bytes
from cellcache.datasets.readers.formats.vectors import PADDING, WIDTH, copy_text, masked, same_text

_FIRST_BYTES = (255 * np.tri(WIDTH + 1, WIDTH, -1, np.uint8)).view(np.int64)
"""`[count, word]`: masks that keep the first `count` of 32 bytes."""
_AHEAD = 12
_MOST_AT_ONCE = 500_000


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
            _rehash(old, self._table)
        codes = np.empty(len(rows), np.int32)
        _hash_texts(texts.ctypes.data, ends, rows, self._seed, codes)
        state = (self._table, self._pool.ctypes.data, self._ends, self._count)
        self._count = _intern_texts(texts.ctypes.data, ends, rows, codes, *state)
        return codes

    def add_column(self, column: pa.Array) -> Ints:
        if len(column) > _MOST_AT_ONCE:  # Their ends must fit in 32 bits.
            starts = range(0, len(column), _MOST_AT_ONCE)
            return np.concatenate(
                [self.add_column(column[at : at + _MOST_AT_ONCE]) for at in starts]
            )
        offsets = np.frombuffer(column.cast(TEXT).buffers()[1], np.int64)[column.offset :]
        ends = (offsets[: len(column) + 1] - offsets[0]).astype(np.int32)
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


@kernel(nogil=True)
def _hash_texts(base: int, ends: Ints, rows: Ints, seed: int, hashes: Ints) -> None:
    """31 bits for each of some `rows` of the texts at `base`."""
    for n in range(len(rows)):
        at, left = base + ends[rows[n]], ends[rows[n] + 1] - ends[rows[n]]
        mixed = np.uint64(seed + left)
        while left > 0:
            for number in range(WIDTH // 8):
                word = masked(at + 8 * number, _FIRST_BYTES[min(left, WIDTH), number])
                mixed = (mixed ^ np.uint64(word)) * GOLDEN_GAMMA
                mixed ^= mixed >> np.uint64(29)
            at, left = at + WIDTH, left - WIDTH
        hashes[n] = (mixed * GOLDEN_GAMMA) >> np.uint64(33)


@helper
def _likely_code(table: Ints, hashed: int) -> int:
    """The code in a hash's place if it is that hash's, else the one in the next place."""
    place = hashed & (len(table) - 1)
    place = (place + (table[place] >> 32 != hashed)) & (len(table) - 1)
    return max((table[place] & 0xFFFFFFFF) - 1, 0)


@kernel(nogil=True)
def _intern_texts(
    base: int,
    ends: Ints,
    rows: Ints,
    codes: Ints,
    table: Ints,
    pool: int,
    pool_ends: Ints,
    count: int,
) -> int:
    """Turns each row's hash in `codes` into its text's code, and adds new texts at `pool`.

    Returns the number of texts. An entry of `table` is a hash, which also gives its place, above
    a code plus one.
    """
    mask = len(table) - 1
    for n in range(len(rows)):
        # Among many texts, a look-up misses the cache three times over. Each is started early.
        if count > 1000 and n + 3 * _AHEAD < len(rows):
            prefetch_address(table.ctypes.data, 8 * (codes[n + 3 * _AHEAD] & mask))
            prefetch_address(pool_ends.ctypes.data, 8 * _likely_code(table, codes[n + 2 * _AHEAD]))
            offset = pool_ends[_likely_code(table, codes[n + _AHEAD])]
            prefetch_address(pool, offset)
            prefetch_address(pool, offset + 63)
        start, length = base + ends[rows[n]], ends[rows[n] + 1] - ends[rows[n]]
        hashed = np.int64(codes[n])
        place = hashed & mask
        while table[place]:
            code = (table[place] & 0xFFFFFFFF) - 1
            is_alike = (
                table[place] >> 32 == hashed and pool_ends[code + 1] - pool_ends[code] == length
            )
            if is_alike and same_text(pool + pool_ends[code], start, length):
                break
            place = (place + 1) & mask
        if not table[place]:
            copy_text(start, pool + pool_ends[count], length)
            count += 1
            pool_ends[count], table[place] = pool_ends[count - 1] + length, hashed << 32 | count
        codes[n] = (table[place] & 0xFFFFFFFF) - 1
    return count


@kernel(nogil=True)
def _rehash(old: Ints, new: Ints) -> None:
    for entry in old:
        if entry:
            place = (entry >> 32) & (len(new) - 1)
            while new[place]:
                place = (place + 1) & (len(new) - 1)
            new[place] = entry
