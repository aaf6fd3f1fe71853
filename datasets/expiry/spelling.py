"""Lifetimes as people and servers write them, and the patterns of `expiry.rules`."""

import math
import re
from contextlib import suppress
from urllib.parse import unquote

from cellcache.errors import InputError
from cellcache.units import parse_seconds

UNSTORABLE = -1.0
"""As a lifetime. One of 0 is that of an item which may be stored, but is never fresh."""

_WORDS = {"forever": math.inf, "never": math.inf, "uncacheable": UNSTORABLE}
_NUMBER = re.compile(r"\d{1,12}(\.\d*)?", re.ASCII)
# With a list of fields, `private` and `no-cache` hold for those fields alone.
_FORBIDS_STORING = re.compile(r"\bno-store\b|\bprivate\b(?!=)")
_NEVER_FRESH = re.compile(r"\bno-cache\b(?!=)")
_AGES = [re.compile(rf'\b{name}="?(\d{{1,12}})', re.ASCII) for name in ("s-maxage", "max-age")]
_HOST = r"(?:[a-z]+://)?[^/]*"
_UNITS = (("d", 86400), ("h", 3600), ("min", 60))


def lifetime_in(text: str) -> float:
    """The seconds that a shared cache takes from a `Cache-Control` header, a TTL or a duration.

    NaN if the text gives none. The order of the directives is that of RFC 9111, 3 and 4.2.1.
    """
    text = unquote(text).strip().lower()
    if text in _WORDS:
        return _WORDS[text]
    if _NUMBER.fullmatch(text):
        return float(text)
    if _FORBIDS_STORING.search(text):
        return UNSTORABLE
    if _NEVER_FRESH.search(text):
        return 0.0
    for directive in _AGES:
        if found := directive.search(text):
            return float(found[1])
    with suppress(InputError):
        return parse_seconds(text)
    return math.nan


def parse_lifetime(value: str | float) -> float:
    if math.isnan(seconds := lifetime_in(str(value))):
        raise InputError(f"{value!r} is no lifetime; write it like 10min, 1d, forever or no-store")
    return seconds


def parse_change_rate(value: str | float) -> float:
    """Changes a second, from the mean time between two of them."""
    seconds = lifetime_in(str(value))
    if not seconds > 0:
        raise InputError(f"{value!r} is no time between changes; write it like 1d, or never")
    return 1 / seconds


def format_lifetime(seconds: float) -> str:
    """To two digits, since those that results show are estimates."""
    if seconds == UNSTORABLE:
        return "no-store"
    if math.isinf(seconds):
        return "forever"
    unit, length = next((each for each in _UNITS if seconds >= 0.95 * each[1]), ("s", 1))
    count = seconds / length
    return f"{count:.2g}{unit}" if count < 10 else f"{count:.0f}{unit}"


def pattern_regex(pattern: str) -> str:
    """For RE2. One that follows a `~`, as in nginx, or has an anchor is a regular expression.

    Otherwise `*` stands for any text, the scheme and the host may be left out, and a pattern that
    ends in `/` covers that folder.
    """
    if pattern.startswith("~"):
        return pattern[1:].strip()
    if pattern.startswith("^") or pattern.endswith("$"):
        return pattern
    if pattern.endswith("/"):
        pattern += "*"
    literals = (re.sub(r"\W", _by_code, part) for part in pattern.split("*"))
    before = _HOST if pattern.startswith("/") else "(?:[a-z]+://)?"
    return f"(?s)^{before}{'.*'.join(literals)}$"


def _by_code(character: re.Match[str]) -> str:
    return f"\\x{{{ord(character[0]):x}}}"
