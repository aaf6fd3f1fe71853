"""Compiled loops over a block of log lines. They look at 32 bytes at a time, to spare branches.

A block ends with a line feed and then PADDING spare bytes. Every search stops at a line feed or at
the end of a span, so no read leaves the buffer.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel, prefetch_address
from cellcache.datasets.readers.formats.vectors import (
    WIDTH,
    below,
    copy_text,
    equal,
    low_bits,
    masked,
    same_text,
)

# Fields: those that hold numbers, then those that hold text. REQUEST is a method and a URL.
EPOCH, FRACTION, STATUS, SIZE, TOTAL = range(5)
DATE, CLIENT, METHOD, URL, HOST, TYPE, RESULT, QUERY, RANGE, FORWARDED, IDENTITY = range(5, 16)
REQUEST, UNUSED = 16, 17
# Steps: one given byte; spaces; a field without spaces; a field with; a client before its port;
# words up to one that starts with a given byte; words joined by commas; a word or a quoted text;
# a word counted from the line's end; a place where the line may end; the end.
BYTE, GAP, WORD, TEXT, ADDRESS, BEFORE, LIST, QUOTABLE, FROM_END, MAY_END, END = range(11)
BLANK, NO_FORMAT = -1, -2
SPACE, _NEWLINE, _QUOTE, _BACKSLASH, _COLON, _HASH, _DASH, _POINT, _ZERO = b' \n"\\:#-.0'
_COMMA, _PLUS, _EQUALS, _LETTER_B = b",+=b"
_BYTES = int.from_bytes(b"bytes", "little")
_PARTIAL_CONTENT = 206
_KEPT_OF_A_MISFIT = 300
_HTTP = int.from_bytes(b" HTTP/", "little")


@helper
def _byte(at: int) -> int:
    return masked(at, 255)


@helper
def _find(at: int, wanted: int, least: int) -> int:
    """The address of the next byte that is `wanted` or is less than `least`."""
    while True:
        hits = equal(at, wanted) | below(at, least)
        if hits:
            return at + trailing_zeros(hits)
        at += WIDTH


@helper
def _find_in_line(at: int, wanted: int) -> int:
    while True:
        hits = equal(at, wanted) | equal(at, _NEWLINE)
        if hits:
            return at + trailing_zeros(hits)
        at += WIDTH


@helper
def _past_spaces(at: int) -> int:
    while True:
        hits = (below(at, SPACE + 1) ^ 0xFFFFFFFF) | equal(at, _NEWLINE)
        if hits:
            return at + trailing_zeros(hits)
        at += WIDTH


@helper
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


@helper
def _digits(start: int, count: int) -> int:
    """The number that up to 18 digits spell."""
    value = 0
    for at in range(start, start + count):
        value = value * 10 + _byte(at) - _ZERO
    return value


@helper
def _decimal(start: int, end: int, whole: bool) -> float:
    """NaN unless the span is a number. Microseconds are enough.

    A whole number may be empty, a dash or -1, which all count as 0, and HAProxy may sign it.
    """
    start += whole and end > start and _byte(start) == _PLUS
    length = end - start
    others = ~(below(start, _ZERO + 10) & ~below(start, _ZERO))
    count = min(trailing_zeros(others), length)
    if count == length and 0 < length <= 18:
        return float(_digits(start, count))
    if whole:
        is_absent = _byte(start) == _DASH and (
            length == 1 or (length == 2 and _byte(start + 1) == _ZERO + 1)
        )
        return 0.0 if is_absent or not length else np.nan
    places = length - count - 1
    has_point = 0 < count <= 12 and _byte(start + count) == _POINT
    if not has_point or trailing_zeros(others >> (count + 1)) < places:
        return np.nan
    places = min(places, 6)
    scale = 10**places
    return (_digits(start, count) * scale + _digits(start + count + 1, places)) / scale


@helper
def _split_request(start: int, end: int) -> tuple[int, int, int]:
    """Where the method ends, and where the URL starts and ends, in `GET /a b HTTP/1.1`."""
    method_end = min(_find_in_line(start, SPACE), end)
    url_start, last_space = min(method_end + 1, end), end - 1
    while last_space > url_start and _byte(last_space) != SPACE:
        last_space -= 1
    has_version = last_space > url_start and masked(last_space, 256**6 - 1) == _HTTP
    return method_end, url_start, last_space if has_version else end


@helper
def _take_step(at: int, kind: int, stop: int, passes: int) -> int:
    """The address after a step; 0 if the line does not allow it."""
    if kind == WORD:
        end = _find(at, stop, SPACE + 1)
    elif kind == GAP:
        is_single = _byte(at) == SPACE and _byte(at + 1) > SPACE
        end = at + 1 if is_single else _past_spaces(at)
    elif kind == BYTE:
        end = at + (_byte(at) == stop and stop != _NEWLINE)
    elif kind == TEXT:
        return _text_end(at, stop, passes)
    elif kind == ADDRESS:
        end = _find(at, SPACE, SPACE)
        while end > at and _byte(end) != _COLON:
            end -= 1
    elif kind == BEFORE:
        end = _find_in_line(at + (passes and _byte(at) == stop), stop)
        while _byte(end) == stop and end > at and _byte(end - 1) != SPACE:
            end = _find_in_line(end + 1, stop)
        return end if _byte(end) == stop else 0
    elif kind == LIST:
        end = _list_end(at)
    elif _byte(at) == _QUOTE:
        end = _text_end(at + 1, _QUOTE, 0)
        end += _byte(end) == _QUOTE
    else:
        end = _find(at, stop, SPACE + 1)
    return end if end > at else 0


@helper
def _list_end(at: int) -> int:
    """Past words like `a, b`, or nginx's `a : b` for upstreams in turn."""
    end = _find(at, SPACE, SPACE + 1)
    while end > at and _byte(end) == SPACE:
        if _byte(end + 1) == _COLON and _byte(end + 2) == SPACE:
            end += 2
        elif _byte(end - 1) != _COMMA:
            break
        end = _find(end + 1, SPACE, SPACE + 1)
    return end


@helper
def _range_in(start: int) -> tuple[int, int]:
    """The numbers of a `Range` or, by preference, a `Content-Range` in the rest of the line."""
    first = last = 0
    at = _find_in_line(start, _LETTER_B)
    while _byte(at) != _NEWLINE:
        mark = _byte(at + 5)
        if masked(at, 256**5 - 1) == _BYTES and (mark == SPACE or (mark == _EQUALS and not first)):
            end = at + 6
            while _DASH <= _byte(end) <= _ZERO + 9:
                end += 1
            if end > at + 7:
                first, last = at + 6, end
        at = _find_in_line(at + 1, _LETTER_B)
    return first, last


@helper
def _trimmed(start: int, end: int) -> tuple[int, int]:
    while end > start and _byte(end - 1) == SPACE:
        end -= 1
    return min(_past_spaces(start), end), end


@helper
def _word_from_end(at: int, passes: int) -> tuple[int, int]:
    """The word that has `passes` others after it, in the rest of the line; empty if none has."""
    start = end = _find_in_line(at, _NEWLINE)
    for _ in range(passes + 1):
        end = start
        while end > at and _byte(end - 1) <= SPACE:
            end -= 1
        start = end
        while start > at and _byte(start - 1) > SPACE:
            start -= 1
    return start, end


@helper
def _fit(at: int, formats: Ints, current: int, found: Ints, numbers: Floats, line: int) -> int:
    """Follows a format along a line. Returns where it ends, or 0 if the line does not fit.

    Sets `numbers[field, line]`, and in `found[field]` the addresses of a text's start and end.
    """
    for step in range(formats.shape[1]):
        kind, stop = formats[current, step, 0], formats[current, step, 1]
        field, passes = formats[current, step, 2], formats[current, step, 3]
        if kind >= MAY_END:
            if kind == END or _byte(_past_spaces(at)) == _NEWLINE:
                break
            continue
        if kind == FROM_END:
            found[field, 0], found[field, 1] = _word_from_end(at, passes)
            continue
        start, at = at, _take_step(at, kind, stop, passes)
        if not at:
            return 0
        if field == UNUSED:
            continue
        start, end = _trimmed(start, at) if kind in (TEXT, BEFORE) else (start, at)
        if kind == QUOTABLE and end - start > 1 and _byte(start) == _QUOTE:
            start, end = start + 1, end - 1
        if field < DATE:
            numbers[field, line] = _decimal(start, end, field != EPOCH)
            if np.isnan(numbers[field, line]):
                return 0
        elif field == REQUEST:
            found[METHOD, 0] = start
            found[METHOD, 1], found[URL, 0], found[URL, 1] = _split_request(start, end)
        else:
            found[field, 0], found[field, 1] = start, end
    return at if _byte(at) <= SPACE else 0


@kernel(nogil=True)
def scan_lines(
    base: int,
    length: int,
    formats: Ints,
    found: Ints,
    form: Ints,
    numbers: Floats,
    ends: Ints,
    texts: Ints,
) -> tuple[int, int]:
    """Splits lines until `form` is full, and returns how many lines and bytes that took.

    A line gets its `form[line]`, the first of `formats` that it fits, and `numbers[field, line]`.
    Its texts are copied to `texts[field]`, up to `ends[field, line + 1]`. A line that fits no
    format has its start in place of a URL. `found` is scratch space.
    """
    start, line = base, 0
    while start < base + length and line < len(form):
        prefetch_address(start, 1024)
        at = _past_spaces(start)
        form[line] = BLANK if _byte(at) == _NEWLINE or _byte(at) == _HASH else NO_FORMAT
        for current in range(0 if form[line] == NO_FORMAT else len(formats), len(formats) + 1):
            for field in range(DATE):
                numbers[field, line] = np.nan
            for field in range(DATE, REQUEST):
                found[field, 0] = found[field, 1] = 0
            if current == len(formats):
                found[URL, 0] = at
                found[URL, 1] = min(_find_in_line(at, _NEWLINE), at + _KEPT_OF_A_MISFIT)
                break
            end = _fit(at, formats, current, found, numbers, line)
            if end:
                if numbers[STATUS, line] == _PARTIAL_CONTENT:
                    found[RANGE, 0], found[RANGE, 1] = _range_in(max(found[URL, 1], at))
                form[line], at = current, end
                break
        for field in range(DATE, REQUEST):
            count, target = found[field, 1] - found[field, 0], ends[field, line]
            copy_text(
                found[field, 0],
                np.int64(texts.ctypes.data) + field * texts.shape[1] + target,
                count,
            )
            ends[field, line + 1] = target + count
        start, line = _find_in_line(at, _NEWLINE) + 1, line + 1
    return line, start - base


@kernel(nogil=True)
def mark_containing(base: int, ends: Ints, part: int, part_length: int, found: Bools) -> None:
    """Sets `found` for each of the texts at `base` that holds the one at `part`."""
    head, tail = _byte(part), _byte(part + part_length - 1)
    for row in range(len(found)):
        at, left = base + ends[row], ends[row + 1] - ends[row] - part_length + 1
        while left > 0:
            hits = equal(at, head) & equal(at + part_length - 1, tail) & low_bits(left)
            while hits:
                found[row] |= same_text(at + trailing_zeros(hits), part, part_length)
                hits &= hits - 1
            at, left = at + WIDTH, left - WIDTH
