"""Dates written as text. Neither the machine's time zone nor its locale plays a part."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Floats
from cellcache.datasets.labels import Labels, as_numpy, positions, texts
from cellcache.datasets.readers.numbers import Context
from cellcache.errors import InputError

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

_Parts = dict[str, pa.Array]


def parse_dates(values: Labels, context: Context) -> Floats:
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


def _parse_iso(names: pa.Array, zone: str) -> Floats | None:
    """The usual case, many times faster: every value is ISO 8601, all with a zone or none."""
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        try:
            names[:1].cast(kind)
            seconds = names.cast(kind).cast(pa.int64()).to_numpy() // 1000 / 1e6
        except pa.ArrowInvalid:
            continue
        return seconds if kind.tz else from_local(seconds, zone)
    return None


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


def _in_evident_order(parts: _Parts, codes: list[int], values: Labels, context: Context) -> Floats:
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
