"""What a column holds, judged by a sample of its values."""

import re
from collections.abc import Sequence
from http import HTTPStatus

from cellcache.datasets.readers.results import RESULT

_V4, _V6 = r"\d{1,3}(?:\.\d{1,3}){3}", r"[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*"
ADDRESS = rf"(?:{_V4}|{_V6}|\[{_V6}\])"
METHOD = "(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|PURGE|TRACE|PROPFIND)"
_STATUSES = "|".join(str(status.value) for status in HTTPStatus)
_CLOCK = r"\d\d?:\d\d(:\d\d)?"
_KINDS = {
    "address": rf"(?!{_CLOCK}(\.\d+)?$){ADDRESS}(:\d+)?([,|].*)?",
    "time": r"[12]\d{9}(\d{3}){0,3}(\.\d+)?"
    rf"|\[?(\d{{4}}-\d\d-\d\d|\d\d/\w{{3}}/\d{{4}})([T :]{_CLOCK}.*)?",
    "url": r"(https?://|/).*",
    "request": rf"{METHOD} \S.*",
    "method": f"(?i){METHOD}",
    "status": rf"(\w+/)?({_STATUSES}|444|499|52\d|0+)([. ].*)?",
    "result": RESULT,
    "number": r"[\d.,]+",
}
_PATTERNS = {kind: re.compile(pattern, re.ASCII) for kind, pattern in _KINDS.items()}
_ABSENT = ("", "-")


def given(values: Sequence[str]) -> list[str]:
    return [value for value in values if value not in _ABSENT]


def share_of(kind: str, values: Sequence[str]) -> float:
    """Among those that are given."""
    present = given(values)[:: len(values) // 200 + 1]
    return sum(bool(_PATTERNS[kind].fullmatch(x[:300])) for x in present) / max(len(present), 1)


def holds(kind: str, values: Sequence[str]) -> bool:
    return share_of(kind, values) >= 0.8


def is_mostly_given(values: Sequence[str]) -> bool:
    return 2 * len(given(values)) >= len(values)


def varies(values: Sequence[str]) -> bool:
    return len(set(given(values))) > 1


def is_data(cell: str) -> bool:
    """Whether it cannot be a column's name."""
    return any(_PATTERNS[kind].fullmatch(cell) for kind in ("address", "time", "url", "number"))
