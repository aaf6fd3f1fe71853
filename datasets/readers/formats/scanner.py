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
# Few logs have these headers, so they are looked at only if a format has one.
CACHE_CONTROL, VARY, ACCEPT_ENCODING, ACCEPT_LANGUAGE, CONTENT_ENCODING = range(16, 21)
REQUEST, UNUSED = 21, 22
# Steps
BYTE = 0  # One given byte.
GAP = 1  # Spaces.
WORD = 2  # A field without spaces.
TEXT = 3  # A field that may have spaces.
ADDRESS = 4  # A client before its port.
BEFORE = 5  # Words up to one that starts with a given byte.
BEFORE_DATE = 6  # Words up to a date in brackets.
LIST = 7  # Words joined by commas.
QUOTABLE = 8  # A word or a quoted text.
QUOTED_REQUEST = 9  # A request up to its closing quote.
FROM_END = 10  # A word counted from the line's end.
# A client may put the byte that ends a field into the field. If the line does not fit, the last
# of these three that was reached is made longer, until the line does.
LOOSE_WORD = 11
LOOSE_TEXT = 12
NAME = 13  # A loose word that gains no colon, as a name of HTTP's Basic scheme has none.
MAY_END = 14  # A place where the line may end.
END = 15
# What a step BEFORE_DATE asks for: some text before the date, and a quote after it.
IS_NOT_EMPTY, HAS_QUOTE = 1, 2
MAY_BE_EMPTY = 1  # Of a word.
HAS_TURNS = 1  # Of a list: nginx writes `a : b` for upstreams in turn.
LONGEST_LOOSE_FIELD = 1 << 16
BLANK, NO_FORMAT = -1, -2
SPACE, _NEWLINE, _QUOTE, _BACKSLASH, _COLON, _HASH, _DASH, _POINT, _ZERO = b' \n"\\:#-.0'
_COMMA, _PLUS, _EQUALS, _LETTER_B, _OPENING, _CLOSING = b",+=b[]"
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
    has_version = last_space > url_start and _is_version(last_space)
    return method_end, url_start, last_space if has_version else end


@helper
def _take_step(at: int, kind: int, stop: int, passes: int) -> int:
    """The address after a step; 0 if the line does not allow it."""
    if kind in (WORD, LOOSE_WORD, NAME):
        end = _find(at, stop, SPACE + 1)
        if passes == MAY_BE_EMPTY:
            return end
    elif kind == GAP:
        is_single = _byte(at) == SPACE and _byte(at + 1) > SPACE
        end = at + 1 if is_single else _past_spaces(at)
    elif kind == BYTE:
        end = at + (_byte(at) == stop and stop != _NEWLINE)
    elif kind in (TEXT, LOOSE_TEXT):
        return _text_end(at, stop, passes)
    elif kind == BEFORE_DATE:
        return _date_start(at, passes)
    elif kind == QUOTED_REQUEST:
        return _request_end(at)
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
        end = _list_end(at, passes == HAS_TURNS)
    elif _byte(at) == _QUOTE:
        end = _text_end(at + 1, _QUOTE, 0)
        end += _byte(end) == _QUOTE
    else:
        end = _find(at, stop, SPACE + 1)
    return end if end > at else 0


@helper
def _find_bracket(at: int) -> int:
    """The next of either kind, or the line's end."""
    while True:
        hits = equal(at, _OPENING) | equal(at, _CLOSING) | equal(at, _NEWLINE)
        if hits:
            return at + trailing_zeros(hits)
        at += WIDTH


@helper
def _date_start(start: int, needs: int) -> int:
    """The first word like `[...:...]`; 0 if there is none.

    A user's name may have brackets, but not a colon between them and a bare quote after them.
    """
    at = _find_bracket(start)
    while _byte(at) != _NEWLINE:
        end = _find_bracket(at + 1)
        starts_word = _byte(at - 1) == SPACE if at > start else not needs & IS_NOT_EMPTY
        if starts_word and _byte(at) == _OPENING and _byte(end) == _CLOSING:
            colon = at
            while colon < end and _byte(colon) != _COLON:
                colon += 1
            if colon < end and (not needs & HAS_QUOTE or _byte(_past_spaces(end + 1)) == _QUOTE):
                return at
        at = end
    return 0


@helper
def _request_end(start: int) -> int:
    """The closing quote. Squid logs the quotes in a URL as they are, but never a space."""
    end = _text_end(start, _QUOTE, 0)
    if _byte(end) != _QUOTE or (_byte(end + 1) <= SPACE and not _is_version(end + 1)):
        return end
    method_end = _find_in_line(start, SPACE)
    if method_end > end or _byte(method_end) != SPACE:
        return end
    url_end = _find_in_line(method_end + 1, SPACE)
    return _text_end(url_end, _QUOTE, 0) if url_end > end and _is_version(url_end) else end


@helper
def _is_version(at: int) -> bool:
    return masked(at, 256**6 - 1) == _HTTP


@helper
def _list_end(at: int, has_turns: bool) -> int:
    """Past words like `a, b`."""
    end = _find(at, SPACE, SPACE + 1)
    while end > at and _byte(end) == SPACE:
        if has_turns and _byte(end + 1) == _COLON and _byte(end + 2) == SPACE:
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
def _longer(start: int, end: int, kind: int, stop: int) -> int:
    """The next place at which a loose field may end; 0 if there is none."""
    if stop != SPACE:
        longer = end if _byte(end) == _NEWLINE else _find_in_line(end + 1, stop)
        return longer if _byte(longer) == stop and longer - start <= LONGEST_LOOSE_FIELD else 0
    word = _past_spaces(end)
    longer = _find(word, SPACE, SPACE + 1)
    has_colon = kind == NAME and _find(word, _COLON, SPACE + 1) < longer
    return longer if word < longer <= start + LONGEST_LOOSE_FIELD and not has_colon else 0


@helper
def _has_no_more_fields(at: int) -> bool:
    """Or else a loose field could join a line that was cut off to the next one.

    Squid may append headers in brackets.
    """
    following = _byte(_past_spaces(at))
    return following in (_NEWLINE, _OPENING)


@helper
def _fit(at: int, formats: Ints, current: int, found: Ints, numbers: Floats, line: int) -> int:
    """Follows a format along a line. Returns where it ends, or 0 if the line does not fit.

    Sets `numbers[field, line]`, and in `found[field]` the addresses of a text's start and end.
    """
    step = 0
    loose_step, loose_start, loose_end, is_longer = -1, 0, 0, False
    while True:
        kind, stop = formats[current, step, 0], formats[current, step, 1]
        field, passes = formats[current, step, 2], formats[current, step, 3]
        start = at
        if kind >= MAY_END:
            if kind == MAY_END and _byte(_past_spaces(at)) != _NEWLINE:
                step += 1
                continue
            if _byte(at) <= SPACE and (not is_longer or _has_no_more_fields(at)):
                return at
            at = 0
        elif kind == FROM_END:
            found[field, 0], found[field, 1] = _word_from_end(at, passes)
            step += 1
            continue
        elif step == loose_step:
            at, is_longer = loose_end, True
        else:
            at = _take_step(at, kind, stop, passes)
            if kind >= LOOSE_WORD and at:
                loose_step, loose_start, loose_end, is_longer = step, start, at, False
        if at and (field == UNUSED or _store(start, at, kind, field, found, numbers, line)):
            step += 1
            continue
        if loose_step < 0:
            return 0
        step, at = loose_step, loose_start
        loose_end = _longer(at, loose_end, formats[current, step, 0], formats[current, step, 1])
        if not loose_end:
            return 0


@helper
def _store(
    start: int, end: int, kind: int, field: int, found: Ints, numbers: Floats, line: int
) -> bool:
    """Notes a field's value, and says whether it is one."""
    if kind in (TEXT, BEFORE, BEFORE_DATE, QUOTED_REQUEST, LOOSE_TEXT):
        start, end = _trimmed(start, end)
    if kind == QUOTABLE and end - start > 1 and _byte(start) == _QUOTE:
        start, end = start + 1, end - 1
    if field < DATE:
        numbers[field, line] = _decimal(start, end, field != EPOCH)
        return not np.isnan(numbers[field, line])
    if field == REQUEST:
        found[METHOD, 0] = start
        found[METHOD, 1], found[URL, 0], found[URL, 1] = _split_request(start, end)
    else:
        found[field, 0], found[field, 1] = start, end
    return True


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
            for field in range(DATE, len(ends)):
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
        for field in range(DATE, len(ends)):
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
