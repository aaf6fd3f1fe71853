"""Numbers, sizes, times and dates, as people and spreadsheets write them.

Neither the machine's time zone nor its locale plays a part.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import Labels, as_numpy, positions, texts
from cellcache.datasets.readers.rows import EARLIEST, LATEST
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

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EXCEL_1970, _EXCEL_2100 = 25569, 73051
MID_1979 = 3e8
_LATEST_PLAIN_SECONDS = 1e11

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d{1,9})?))?"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?: ?(?P<utc>z|utc|gmt))?(?: ?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
_TIME = rf"(?:(?:[t:_]|,? +(?:at )?){_CLOCK}{_HALF}{_ZONE})?"
_PLAIN_FORMS = (
    rf"{_DAY}\.?[-/ ]{_MONTH}[-/, ]+{_YEAR}{_TIME}",
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.]{_DAY}{_TIME}",
    rf"{_MONTH} +{_DAY},? +{_YEAR}{_TIME}",
    rf"{_MONTH} +{_DAY} +{_CLOCK}{_ZONE} (?P<year>\d{{4}})",
    r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
    rf"(?:[t_ ]?(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?{_ZONE})?",
)
_DOUBTFUL_FORM = rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<c>\d{{4}}|\d\d){_TIME}"
_ORDERS = {"dmy": "abc", "mdy": "bac", "ymd": "cba"}
"""Which of the three numbers are the day, the month and the year."""

_ZONED = pa.timestamp("ns", "UTC")
_Parts = dict[str, pa.Array]


@dataclass(frozen=True)
class ColumnContext:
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


def parse_numbers(values: Labels, context: ColumnContext) -> Floats:
    return _parse(_spelled(values.names), values, context, whole=False)[values.codes]


def parse_sizes(values: Labels, context: ColumnContext, unit: int) -> Floats:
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


def _parse(numbers: list[str], values: Labels, context: ColumnContext, whole: bool) -> Floats:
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


def parse_times(values: Labels | Floats, context: ColumnContext) -> Floats:
    """Unix seconds; NaN where a time is missing and BAD where it cannot be read."""
    if not isinstance(values, Labels):
        return _from_numbers(values, context)
    names = values.names
    numeric = as_numpy(pc.match_substring_regex(names, r"^[+-]?\pN[\pN.,' \x{a0}\x{202f}]*$"))
    numeric |= as_numpy(pc.match_substring_regex(names, r"^\d[\d.,]*[eE]\+?\d+$"))
    # 13.03.2024 has only digits and points too.
    no_dates = numeric.all() and not pc.any(pc.greater(pc.count_substring(names, "."), 1)).as_py()
    seconds = np.full(len(names), np.nan) if no_dates else parse_dates(values, context)
    numeric &= np.isnan(seconds) | as_numpy(pc.utf8_is_digit(names))
    if numeric.any():
        numbers = Labels(values.codes, pc.if_else(numeric, names, pa.scalar("", names.type)))
        by_name = np.full(len(names), np.nan)
        by_name[values.codes] = parse_numbers(numbers, context)
        seconds[numeric] = _from_numbers(by_name[numeric], context)
    missing = as_numpy(pc.is_in(pc.utf8_lower(names), texts(MISSING)))
    return np.where(np.isnan(seconds) & ~missing, BAD, seconds)[values.codes]


def implausible(time: Floats) -> Bools:
    """Out of range, or decades before the rest, as a zero or a number cut short is."""
    if len(time) and MID_1979 <= time.min() <= time.max() <= LATEST:
        return np.zeros(len(time), bool)
    sound = (time >= EARLIEST) & (time <= LATEST)
    recent = sound & (time >= MID_1979)
    return ~recent if 2 * np.count_nonzero(recent) > np.count_nonzero(sound) else ~sound


def _from_numbers(numbers: Floats, context: ColumnContext) -> Floats:
    unit = context.reading.time_unit
    if unit == "excel":
        days = np.where(np.abs(numbers) > 1e6, BAD, numbers - _EXCEL_1970)
        return from_local(np.round(days * 86400, 3), context.reading.timezone)
    if unit != "auto":
        return numbers / _PER_SECOND[unit]
    if len(numbers) and MID_1979 <= numbers.min() <= numbers.max() < _LATEST_PLAIN_SECONDS:
        return numbers.astype(float, copy=False)
    finite = np.isfinite(numbers)
    if not finite.any():
        return numbers
    middle = np.median(numbers[finite][:: len(numbers) // 10_000 + 1])
    if _mostly((numbers >= _EXCEL_1970) & (numbers < _EXCEL_2100), finite, 0.9):
        raise InputError(
            f"{context.file}: times like {middle:g} may be a spreadsheet's days or seconds. "
            "Set reading.time_unit to excel or s."
        )
    if any(19 * 10**digits <= middle < 21 * 10**digits for digits in (6, 10, 12)):
        digits = pa.array(np.where(np.abs(numbers) < 1e15, numbers, 0).astype(np.int64))
        dates = Labels.encode(digits)
        seconds = parse_dates(dates, context)[dates.codes]
        if _mostly(np.isfinite(seconds), finite, 0.9):
            return np.where(np.isnan(seconds) & ~np.isnan(numbers), BAD, seconds)
    return in_seconds(numbers)


def in_seconds(numbers: Floats) -> Floats:
    """Since 1973 the four units of Unix time have not overlapped, so each value tells its own."""
    if not (np.abs(numbers) >= _LATEST_PLAIN_SECONDS).any():
        return numbers
    steps = np.searchsorted([_LATEST_PLAIN_SECONDS, 1e14, 1e17], np.abs(numbers), side="right")
    return numbers / np.array(list(_PER_SECOND.values()))[steps]


def _mostly(holds: Bools, among: Bools, share: float) -> bool:
    return bool(np.count_nonzero(holds) >= share * np.count_nonzero(among))


def parse_dates(values: Labels, context: ColumnContext) -> Floats:
    """Unix seconds for each of `values.names`; NaN for one that is no date."""
    zone = context.reading.timezone
    if (seconds := _parse_iso(values.names, zone)) is not None:
        return seconds
    spelled = pc.replace_substring_regex(pc.utf8_lower(values.names), r"[\s\x{a0}\x{202f}]+", " ")
    spelled = pc.utf8_trim(spelled, "[] ")
    seconds = np.full(len(spelled), np.nan)
    left = np.arange(len(spelled))
    for form in (*_PLAIN_FORMS, _DOUBTFUL_FORM):
        found = pc.extract_regex(spelled.take(left), f"^{_WEEKDAY}{form}$")
        matched = as_numpy(found.is_valid())
        codes, left, found = left[matched], left[~matched], found.filter(matched)
        parts = {field.name: found.field(field.name) for field in found.type}
        if len(codes) and form is _DOUBTFUL_FORM:
            seconds[codes] = _in_evident_order(parts, codes.tolist(), values, context)
        elif len(codes):
            seconds[codes] = _seconds(parts, zone)
    return seconds


def from_local(clock: Floats, zone: str) -> Floats:
    """Unix seconds of wall-clock seconds. An hour that comes twice is taken for the first."""
    if zone == "UTC":
        return clock
    whole = np.floor(np.nan_to_num(clock).clip(-1e10, 1e10)).astype(np.int64)
    local = pa.array(whole, pa.timestamp("s"))
    placed = pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
    return clock + (placed.cast(pa.int64()).to_numpy() - whole)


def parse_zoned(names: pa.Array, kind: Any = _ZONED) -> Floats | None:
    """Unix seconds if every value is ISO 8601 with a zone, which is many times faster to read."""
    try:
        names[:1].cast(kind)
        return names.cast(kind).cast(pa.int64()).to_numpy() // 1000 / 1e6
    except pa.ArrowInvalid:
        return None


def _parse_iso(names: pa.Array, zone: str) -> Floats | None:
    clock = parse_zoned(names, pa.timestamp("ns"))
    return parse_zoned(names) if clock is None else from_local(clock, zone)


def _number(part: pa.Array) -> Floats:
    digits = pc.utf8_lpad(pc.replace_substring(part, ",", "."), 1, "0")
    return digits.cast(pa.float64()).to_numpy()


def _seconds(parts: _Parts, zone: str) -> Floats:
    blank = pa.repeat(pa.scalar("", parts["day"].type), len(parts["day"]))
    text = {name: parts.get(name, blank) for name in ("half", "utc", "sign")}
    year, day, hour, minute, second, hours, minutes = (
        _number(parts.get(name, blank))
        for name in ("year", "day", "hour", "minute", "second", "hours", "minutes")
    )
    month = positions(parts["month"], texts(_MONTHS)) + 1.0
    month = month if month.all() else _number(parts["month"])
    year = year + np.where(year < 69, 2000, np.where(year < 100, 1900, 0))
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    first_day, next_first = ((months + n).astype("datetime64[D]").astype(float) for n in (0, 1))
    half = positions(text["half"], texts(["a", "p"]))
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (first_day + day <= next_first)
    valid &= (hour < np.where(half < 0, 24, 13)) & (minute < 60) & (second < 61)
    valid &= (hours <= 14) & (minutes < 60)
    hour = np.where(half < 0, hour, hour % 12 + 12 * half)
    clock = (first_day + day - 1) * 86400 + hour * 3600 + minute * 60
    sign = positions(text["sign"], texts(["-", "", "+"])) - 1
    zoned = (sign != 0) | as_numpy(pc.not_equal(text["utc"], ""))
    clock = np.where(zoned, clock - sign * (hours * 3600 + minutes * 60), from_local(clock, zone))
    return np.where(valid, (clock * 1e6 + np.floor(second * 1e6 + 1e-4)) / 1e6, np.nan)


def _in_evident_order(
    parts: _Parts, codes: list[int], values: Labels, context: ColumnContext
) -> Floats:
    """Dates like 03/04/2024, in the one order that fits every date of the column."""

    def read(order: str) -> Floats:
        day, month, year = (parts[name] for name in _ORDERS[order])
        return _seconds(
            parts | {"day": day, "month": month, "year": year}, context.reading.timezone
        )

    if context.reading.date_order != "auto":
        return read(context.reading.date_order)
    orders = ["dmy", "mdy"]
    if _number(parts["c"]).max() < 100 and parts["mark"][0].as_py() != ".":
        orders += ["ymd"] * (pc.min(pc.utf8_length(parts["a"])).as_py() == 2)
    readings = np.array([read(order) for order in orders])
    is_date = ~np.isnan(readings).all(axis=0)
    fitting = readings[~np.isnan(readings[:, is_date]).any(axis=1)]
    if not len(fitting):
        first, second = (codes[np.argmax(is_date & np.isnan(r))] for r in readings[:2])
        problem = f"{context.cite(values, first)} and {context.cite(values, second)} disagree"
    elif (differs := is_date & (fitting != fitting[0]).any(axis=0)).any():
        problem = f"{context.cite(values, codes[differs.argmax()])} reads either way"
    else:
        return fitting[0]
    raise InputError(
        f"{context.file}: day and month cannot be told apart: {problem}. "
        f"Set reading.date_order to {' or '.join(orders)}."
    )
