"""A column of times, as numbers in any usual unit or as dates."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats
from cellcache.datasets.labels import Labels, as_numpy, texts
from cellcache.datasets.readers.dates import from_local, parse_dates
from cellcache.datasets.readers.numbers import BAD, MISSING, Context, parse_numbers
from cellcache.datasets.rows import EARLIEST, LATEST
from cellcache.errors import InputError

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EXCEL_1970, _EXCEL_2100 = 25569, 73051
_MID_1979 = 3e8


def parse_times(values: Labels | Floats, context: Context) -> Floats:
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
    sound = (time >= EARLIEST) & (time <= LATEST)
    recent = sound & (time >= _MID_1979)
    return ~recent if 2 * np.count_nonzero(recent) > np.count_nonzero(sound) else ~sound


def _from_numbers(numbers: Floats, context: Context) -> Floats:
    unit = context.reading.time_unit
    if unit == "excel":
        days = np.where(np.abs(numbers) > 1e6, BAD, numbers - _EXCEL_1970)
        return from_local(np.round(days * 86400, 3), context.reading.timezone)
    if unit != "auto":
        return numbers / _PER_SECOND[unit]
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
    # Since 1973 the four units have not overlapped, so each value tells its own.
    steps = np.searchsorted([1e11, 1e14, 1e17], np.abs(numbers), side="right")
    return numbers / np.array(list(_PER_SECOND.values()))[steps]


def _mostly(holds: Bools, among: Bools, share: float) -> bool:
    return bool(np.count_nonzero(holds) >= share * np.count_nonzero(among))
