"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cellcache.arrays import Floats, Ints
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.tally import quoted
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError
from cellcache.units import parse_bytes

MISSING = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "\\n"]
BAD = np.inf
"""What a value that cannot be read becomes. One that is missing becomes NaN."""

_NOTATIONS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} ']\d{{3}})+(?!.*e)|\d+)"
        rf"([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class Context:
    """Where a column's values stand, and what settles their doubts."""

    file: str
    lines: Ints
    reading: ReadingSettings
    usual_mark: str | None = "."
    """The decimal mark to assume in `1.234`; None where the file's style gives no hint."""
    remedy: str = "Set reading.decimal to point or comma."
    """What to do about a mark that reads two ways."""

    def cite(self, values: Labels, code: int) -> str:
        line = self.lines[np.argmax(values.codes == code)]
        return f"{quoted(values.names[code].as_py())} on line {line}"


def parse_numbers(values: Labels, context: Context) -> Floats:
    return _parse(_spelled(values.names), values, context, whole=False)[values.codes]


def parse_sizes(values: Labels, context: Context, unit: int) -> Floats:
    """Bytes. `unit` is that of the column, for values that have none of their own."""
    numbers, units = _spelled(values.names), np.full(len(values.names), float(unit))
    for code, text in enumerate(numbers):
        if match := re.fullmatch(r"(.*\d) ?([A-Za-z]{1,5})", text):
            numbers[code], units[code] = match[1], bytes_in(match[2]) or BAD
    size = _parse(numbers, values, context, whole=bool((units == 1).all()))
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.where((units == BAD) | (size < 0), BAD, size * units)
        # Half a byte means that the column is in some other unit.
        size[(units == 1) & (size % 1 > 0)] = BAD
    return size.round()[values.codes]


def bytes_in(unit: str) -> int | None:
    """`Mb` is refused, as it may mean bits; `mb` is how many write megabytes."""
    if unit.lower() in ("b", "byte", "bytes"):
        return 1
    try:
        return parse_bytes("1" + (unit.upper().replace("I", "i") if unit.islower() else unit))
    except InputError:
        return None


def _spelled(names: pa.Array) -> list[str]:
    """Full-width digits, no-break spaces and the minus sign become plain ones."""
    return [unicodedata.normalize("NFKC", x).replace("\u2212", "-") for x in names.to_pylist()]


def _value(text: str, mark: str) -> float:
    if text.lower() in MISSING:
        return np.nan
    if len(text) > 50 or not _NOTATIONS[mark].fullmatch(text):
        return BAD
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(mark, "."))


def _parse(numbers: list[str], values: Labels, context: Context, whole: bool) -> Floats:
    """Each of `numbers`. Those like `1,234` follow the decimal mark that the others show."""
    if mark := _MARKS.get(context.reading.decimal):
        return np.array([_value(text, mark) for text in numbers])
    point = np.array([_value(text, ".") for text in numbers])
    comma = np.array([_value(text, ",") if "." in text or "," in text else number
                      for text, number in zip(numbers, point, strict=True)])  # fmt: skip
    doubtful = np.isfinite(point) & np.isfinite(comma) & (point != comma)
    shows_point = (np.isfinite(point) & np.isinf(comma)).any()
    shows_comma = (np.isfinite(comma) & np.isinf(point)).any()
    if doubtful.any() and shows_point == shows_comma:
        marks = {"," if "," in numbers[code] else "." for code in np.flatnonzero(doubtful)}
        if shows_point or marks != {"," if whole else context.usual_mark}:
            raise InputError(
                f"{context.file}: in {context.cite(values, int(doubtful.argmax()))}, the mark may "
                f"set off decimals or thousands. {context.remedy}"
            )
    first, second = (comma, point) if shows_comma else (point, comma)
    return np.where(np.isinf(first), second, first)
