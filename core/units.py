"""Sizes, durations and shares, as people write them in parameters."""

import re
from typing import Annotated

from pydantic import AfterValidator

from cellcache.errors import InputError

_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)\s*([A-Za-z%]*)\s*")
_BYTES = {"": 1, "B": 1, "kB": 1000} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("KMGTP", start=1)
    for suffix, base in (("B", 1000), ("iB", 1024))
}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_LARGEST_BYTES = 2**60

BYTES_PER_MEGABIT = 125_000


def _split(value: object) -> tuple[float, str | None]:
    match = _QUANTITY.fullmatch(str(value))
    return (float(match[1]), match[2]) if match else (0.0, None)


def parse_bytes(value: str | float) -> int:
    """Bytes in `30GB`, `512MiB` or a bare number. `Gb` is refused, as it may mean bits."""
    number, unit = _split(value)
    if unit not in _BYTES or number * _BYTES[unit] > _LARGEST_BYTES:
        raise InputError(f"{value!r} is not a size; write it like 500MB, 30GB or 2GiB")
    return round(number * _BYTES[unit])


def parse_seconds(value: str) -> float:
    """Seconds in `30s`, `10min`, `1h`, `1d` or `2w`."""
    number, unit = _split(value)
    if unit not in _SECONDS:
        raise InputError(f"{value!r} is not a duration; write it like 30s, 10min, 1h or 1d")
    return number * _SECONDS[unit]


def is_share(value: object) -> bool:
    return isinstance(value, str) and value.rstrip().endswith("%")


def parse_share(value: str) -> float:
    """The fraction that `5%` stands for."""
    number, unit = _split(value)
    if unit != "%":
        raise InputError(f"{value!r} is not a share; write it like 5%")
    return number / 100


def parse_fraction(value: str | float) -> float:
    """A share, or a bare number from 0 to 1."""
    return (
        float(value) if not isinstance(value, str) and 0 <= value <= 1 else parse_share(str(value))
    )


def resolve_bytes(value: str | float, whole: int) -> int:
    """Bytes in a size, or in a share of `whole`."""
    if not is_share(value):
        return parse_bytes(value)
    # The nudge keeps 29% of 100 from rounding down to 28.
    return min(int(parse_share(str(value)) * whole * (1 + 1e-14)), _LARGEST_BYTES)


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(count) < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"


def _checked_size(value: str | int) -> str | int:
    parse_bytes(value)
    return value


def _checked_size_or_share(value: str | int) -> str | int:
    resolve_bytes(value, 1)
    return value


def _checked_fraction(value: str | float) -> str | float:
    parse_fraction(value)
    return value


def _checked_duration(value: str) -> str:
    parse_seconds(value)
    return value


# Field types that are checked when parameters load, and kept as the user wrote them.
Size = Annotated[str | int, AfterValidator(_checked_size)]
SizeOrShare = Annotated[str | int, AfterValidator(_checked_size_or_share)]
Fraction = Annotated[str | float, AfterValidator(_checked_fraction)]
Duration = Annotated[str, AfterValidator(_checked_duration)]
