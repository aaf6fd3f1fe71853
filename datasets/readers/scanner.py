"""Compiled loops over a block of log lines. They read eight bytes at a time.

A block ends with a line feed and then PADDING spare bytes. Every search stops at a line feed or at
the end of a span, so no read leaves the buffer. All the loops share this file because numba's
cache would not notice a change in a helper from another.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from cellcache.arrays import Bools, Floats, Ints

PADDING = 8
# Fields. MILLISECONDS to PORT hold whole numbers.
EPOCH, MILLISECONDS, STATUS, SIZE, PORT, DATE, CLIENT, REQUEST, METHOD, URL, HOST, TYPE, UNUSED = (
    range(13)
)
# Steps: one given byte; spaces; a field without spaces; a field with; a client before its port;
# a syslog header up to its tag's colon; a place where the line may end; the end.
BYTE, GAP, WORD, TEXT, ADDRESS, TAG, MAY_END, END = range(8)
BLANK, NO_FORMAT = -1, -2
SPACE, _NEWLINE, _QUOTE, _BACKSLASH, _COLON, _HASH, _DASH, _POINT, _ZERO = b' \n"\\:#-.0'
_ONES, _HIGHS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)
_ODD = np.uint64(0x9E3779B97F4A7C15)
_HTTP = np.uint64(int.from_bytes(b" HTTP/", "little"))


@intrinsic
def _load(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return types.uint64(types.int64), generate


_word: Any = _load
"""The eight bytes at an address, the first of them lowest."""


@njit(cache=True)
def _byte(at: int) -> int:
    return np.int64(_word(at) & np.uint64(255))  # type: ignore[return-value]


@njit(cache=True)
def _first(at: int, count: int) -> Any:
    """The word at an address, cut to `count` bytes if that is fewer than eight."""
    word = _word(at)
    return word if count >= 8 else word & ((np.uint64(1) << np.uint64(8 * count)) - np.uint64(1))


@njit(cache=True)
def _find(at: int, wanted: int, below: int) -> int:
    """The address of the next byte that is `wanted` or is less than `below`."""
    while True:
        word = _word(at)
        other = word ^ (_ONES * np.uint64(wanted))
        hits = (((other - _ONES) & ~other) | ((word - _ONES * np.uint64(below)) & ~word)) & _HIGHS
        if hits:
            return at + (np.int64(trailing_zeros(hits)) >> 3)
        at += 8


@njit(cache=True)
def _find_in_line(at: int, wanted: int) -> int:
    at = _find(at, wanted, _NEWLINE + 1)
    while _byte(at) != wanted and _byte(at) != _NEWLINE:
        at = _find(at + 1, wanted, _NEWLINE + 1)
    return at


@njit(cache=True)
def _past_spaces(at: int) -> int:
    while _byte(at) <= SPACE and _byte(at) != _NEWLINE:
        at += 1
    return at


@njit(cache=True)
def _text_end(start: int, stop: int, passes: int) -> int:
    """The next `stop` after `passes` of them, other than a quote behind a backslash."""
    at = _find_in_line(start, stop)
    while _byte(at) != _NEWLINE:
        slashes = 0
        while stop == _QUOTE and at - slashes > start and _byte(at - slashes - 1) == _BACKSLASH:
            slashes += 1
        if slashes % 2 == 0:
            if passes == 0:
                break
            passes -= 1
        at = _find_in_line(_past_spaces(at) if stop == SPACE else at + 1, stop)
    return at


@njit(cache=True)
def _decimal(start: int, end: int, whole: bool) -> float:
    """NaN unless the span is a number. A dash is a whole number, 0."""
    value, scale = 0, 0
    for at in range(start, end):
        digit = _byte(at) - _ZERO
        if 0 <= digit <= 9 and value < 10**17 and scale < 10**6:
            value, scale = value * 10 + digit, scale * 10
        elif digit == _POINT - _ZERO and not whole and not scale and at > start:
            scale = 1
        elif not (0 <= digit <= 9 and scale >= 10**6):
            return 0.0 if whole and end == start + 1 and digit == _DASH - _ZERO else np.nan
    return value / max(scale, 1) if end > start else np.nan


@njit(cache=True)
def _split_request(start: int, end: int) -> tuple[int, int, int]:
    """Where the method ends, and where the URL starts and ends, in `GET /a b HTTP/1.1`."""
    method_end = min(_find(start, SPACE, SPACE), end)
    url_start, last_space = min(method_end + 1, end), end - 1
    while last_space > url_start and _byte(last_space) != SPACE:
        last_space -= 1
    has_version = last_space > url_start and _first(last_space, 6) == _HTTP
    return method_end, url_start, last_space if has_version else end


@njit(cache=True)
def scan_lines(
    base: int, length: int, formats: Ints, form: Ints, spans: Ints, numbers: Floats
) -> tuple[int, int]:
    """Fills `form[line]`, `spans[field, line]` and `numbers[field, line]`, until they are full.

    `formats[format, step]` are steps. Returns how many lines and bytes were taken.
    """
    start, line, current = base, 0, 0
    while start < base + length and line < len(form):
        first = at = _past_spaces(start)
        form[line] = BLANK if _byte(first) == _NEWLINE or _byte(first) == _HASH else NO_FORMAT
        for tries_left in range(len(formats) if form[line] == NO_FORMAT else 0, -1, -1):
            for field in range(DATE, UNUSED):
                spans[field, line, 0] = spans[field, line, 1] = 0
            for field in range(DATE):
                numbers[field, line] = np.nan
            if not tries_left:
                break
            at, fits = first, True
            for step in range(formats.shape[1]):
                kind, stop = formats[current, step, 0], formats[current, step, 1]
                field, begin = formats[current, step, 2], at
                if kind == GAP:
                    at = _past_spaces(at)
                    fits = at > begin
                elif kind == WORD:
                    at = _find(at, stop, SPACE + 1)
                    fits = at > begin
                elif kind == BYTE:
                    fits = _byte(at) == stop and stop != _NEWLINE
                    at += fits
                elif kind == TEXT:
                    at = _text_end(at, stop, formats[current, step, 3])
                elif kind == ADDRESS:
                    at = _find(at, SPACE, SPACE)
                    while at > begin and _byte(at) != _COLON:
                        at -= 1
                elif kind == TAG:
                    while _byte(at) != _NEWLINE and _first(at, 2) != _COLON + (SPACE << 8):
                        at += 1
                    at += _byte(at) == _COLON
                elif kind == END or _byte(_past_spaces(at)) == _NEWLINE:
                    fits = _byte(at) <= SPACE
                    break
                if field != UNUSED:
                    end = at
                    while kind == TEXT and end > begin and _byte(end - 1) == SPACE:
                        end -= 1
                    while kind == TEXT and begin < end and _byte(begin) == SPACE:
                        begin += 1
                    if field < DATE:
                        numbers[field, line] = _decimal(begin, end, field != EPOCH)
                        fits = not np.isnan(numbers[field, line])
                    elif field == REQUEST:
                        method_end, url_start, end = _split_request(begin, end)
                        spans[METHOD, line, 0], spans[METHOD, line, 1] = (
                            begin - base,
                            method_end - base,
                        )
                        field, begin = URL, url_start
                    spans[field, line, 0], spans[field, line, 1] = begin - base, end - base
                if not fits:
                    break
            if fits:
                form[line] = current
                break
            # The format that fits is tried first on the next line.
            current = (current + 1) % len(formats)
        start, line = _find_in_line(at, _NEWLINE) + 1, line + 1
    return line, start - base


@njit(cache=True)
def _same(first: int, second: int, length: int) -> bool:
    for at in range(0, length, 8):
        if _first(first + at, length - at) != _first(second + at, length - at):
            return False
    return True


@njit(cache=True)
def mark_containing(base: int, spans: Ints, part: int, length: int, found: Bools) -> None:
    """Sets `found` for each span that holds the `length` bytes at the address `part`."""
    for row in range(len(spans)):
        at, last = base + spans[row, 0], base + spans[row, 1] - length
        while at <= last:
            at = _find(at, _byte(part), SPACE + 1)
            if at <= last and _same(at, part, length):
                found[row] = True
                break
            at += 1


@njit(cache=True)
def intern_spans(
    base: int, spans: Ints, seed: int, table: Ints, ends: Ints, pool: Ints, count: int, codes: Ints
) -> int:
    """Gives each span the code of its text, adding new texts to `pool`. Returns their new count.

    An entry of `table` is 31 bits of hash, which also give its place, above a code plus one.
    """
    for row in range(len(spans)):
        start, length = base + spans[row, 0], spans[row, 1] - spans[row, 0]
        mixed = np.uint64(seed + length)
        for at in range(0, length, 8):
            mixed = (mixed ^ _first(start + at, length - at)) * _ODD
            mixed ^= mixed >> np.uint64(29)
        codes[row] = (mixed * _ODD) >> np.uint64(33)
    mask, pooled = len(table) - 1, np.int64(pool.ctypes.data)
    for row in range(len(spans)):
        start, length = base + spans[row, 0], spans[row, 1] - spans[row, 0]
        hashed = np.int64(codes[row])
        place = hashed & mask
        while table[place]:
            code = (table[place] & 0xFFFFFFFF) - 1
            if (
                table[place] >> 32 == hashed
                and ends[code + 1] - ends[code] == length
                and _same(pooled + ends[code], start, length)
            ):
                break
            place = (place + 1) & mask
        if not table[place]:
            for at in range(length):
                pool[ends[count] + at] = _byte(start + at)
            ends[count + 1] = ends[count] + length
            count += 1
            table[place] = hashed << 32 | count
        codes[row] = (table[place] & 0xFFFFFFFF) - 1
    return count


@njit(cache=True)
def rehash(old: Ints, new: Ints) -> None:
    for entry in old:
        if entry:
            place = (entry >> 32) & (len(new) - 1)
            while new[place]:
                place = (place + 1) & (len(new) - 1)
            new[place] = entry
