"""Turns the keys of a problem's JSON object into checked numbers and arrays."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np

from cellcache.arrays import Floats
from cellcache.errors import InputError, unknown

MOST_VALUES = 20_000_000
"""The most numbers under one key: 200 cells by 100,000 files."""
LARGEST = 1e30
"""Products of a few such numbers stay finite."""
_REMARKS = ("name", "note")


class ProblemFile:
    """A problem whose keys are all among `known`. `name` and `note` are allowed and ignored.

    An axis is named in the plural, as in `array("popularity", "cells", "files")`. Its first use
    fixes its length, in `lengths`; every later use must agree.
    """

    def __init__(self, problem: Mapping[str, Any], known: Iterable[str]) -> None:
        if not isinstance(problem, Mapping):
            raise InputError('A problem is one JSON object, {"key": value, ...}.')
        if "input" in problem:
            raise InputError("This is a whole case; give the object under its key 'input'.")
        keys = list(known)
        for key in problem:
            if key not in keys and key not in _REMARKS:
                raise unknown("key", str(key), keys)
        self._problem = problem
        self.lengths: dict[str, int] = {}

    def __contains__(self, key: str) -> bool:
        return self._problem.get(key) is not None

    def value(self, key: str) -> Any:
        """What stands under `key`, unchecked."""
        if key not in self:
            nearest = get_close_matches(key, [name for name in self._problem if name != key], n=1)
            hint = f" The nearest key that it has is {nearest[0]!r}." if nearest else ""
            raise InputError(f"The problem needs a value for the key {key!r}; add it.{hint}")
        return self._problem[key]

    def array(
        self,
        key: str,
        *axes: str,
        low: float = 0,
        high: float = LARGEST,
        positive: bool = False,
        null: float | None = None,
    ) -> Floats:
        """Numbers from `low` to `high`. If `null` is given, it stands in for each JSON null."""
        rows = list(self._rows(self.value(key), key, axes))
        if sum(len(row) for _, row in rows) > MOST_VALUES:
            raise InputError(f"{key} holds over {MOST_VALUES:,} numbers; split the problem.")
        checked = [_numbers(row, where, low, high, positive, null) for where, row in rows]
        return np.array(checked).reshape([self.lengths[axis] for axis in axes])

    def number(
        self,
        key: str,
        default: float | None = None,
        *,
        low: float = 0,
        high: float = LARGEST,
        positive: bool = False,
    ) -> float:
        if default is not None and key not in self:
            return default
        return _number(self.value(key), key, low, high, positive)

    def integer(
        self, key: str, default: int | None = None, *, low: int = 0, high: int = 2**53
    ) -> int:
        if default is not None and key not in self:
            return default
        return _integer(self.value(key), key, low, high)

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.value(key) if key in self else default
        if not isinstance(value, bool):
            raise InputError(f"{key} is {_shown(value)}; write true or false.")
        return value

    def choice(self, key: str, options: Sequence[str]) -> str:
        """One of `options`, by default the first."""
        value = self.value(key) if key in self else options[0]
        if not isinstance(value, str) or value not in options:
            raise unknown(key, str(value)[:40], options)
        return value

    def number_lists(self, key: str, axis: str, *, positive: bool = False) -> list[Floats]:
        """Along `axis`, lists of numbers from 0 up that may differ in length."""
        return [
            _numbers(row, where, 0, LARGEST, positive, None)
            for where, row in self._ragged(key, axis)
        ]

    def index_lists(self, key: str, axis: str, into: str) -> list[list[int]]:
        """Along `axis`, lists of distinct positions on the axis `into`, counted from 0."""
        lists = []
        for where, row in self._ragged(key, axis):
            last = self.lengths[into] - 1
            indices = [_integer(entry, f"{where}[{at}]", 0, last) for at, entry in enumerate(row)]
            if len(set(indices)) < len(indices):
                raise InputError(f"{where} names one of the {into} twice; name each once.")
            lists.append(indices)
        return lists

    def _ragged(self, key: str, axis: str) -> list[tuple[str, Sequence[Any]]]:
        rows = self._along(self.value(key), key, axis)
        return [(f"{key}[{at}]", _as_list(row, f"{key}[{at}]")) for at, row in enumerate(rows)]

    def _rows(
        self, value: Any, where: str, axes: Sequence[str]
    ) -> Iterable[tuple[str, Sequence[Any]]]:
        """The innermost lists, each with its place."""
        entries = self._along(value, where, axes[0])
        if len(axes) == 1:
            yield where, entries
            return
        for at, entry in enumerate(entries):
            yield from self._rows(entry, f"{where}[{at}]", axes[1:])

    def _along(self, value: Any, where: str, axis: str) -> Sequence[Any]:
        entries = _as_list(value, where)
        if not entries and self.lengths.get(axis) != 0:
            raise InputError(f"{where} is empty; give one entry for each of the {axis}.")
        length = self.lengths.setdefault(axis, len(entries))
        if len(entries) != length:
            raise InputError(
                f"{where} has {len(entries)} entries; give one for each of the {length} {axis}."
            )
        return entries


def _shown(value: Any) -> str:
    return "null" if value is None else ascii(value)[:40]


def _as_list(value: Any, where: str) -> Sequence[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        raise InputError(f"{where} is {_shown(value)}; write a list, in square brackets.")
    return value


def _number(value: Any, where: str, low: float, high: float, positive: bool) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{where} is {_shown(value)}; write a number, without quotes.")
    low, high = max(low, -LARGEST), min(high, LARGEST)
    if not low <= value <= high or (positive and value <= 0):
        least = "above 0 and" if positive and low <= 0 else f"from {low:g}"
        raise InputError(f"{where} is {_shown(value)}; write a number {least} up to {high:g}.")
    return float(value)


def _integer(value: Any, where: str, low: int, high: int) -> int:
    number = _number(value, where, low, high, positive=False)
    if number != math.floor(number):
        raise InputError(f"{where} is {_shown(value)}; write a whole number.")
    return int(number)


def _numbers(
    row: Sequence[Any], where: str, low: float, high: float, positive: bool, null: float | None
) -> Floats:
    if set(map(type, row)) <= {int, float}:  # long rows of plain numbers are checked at once
        with suppress(OverflowError):
            values = np.array(row, dtype=float)
            within = (values >= max(low, -LARGEST)) & (values <= min(high, LARGEST))
            if within.all() and not (positive and (values <= 0).any()):
                return values
    return np.array(
        [
            null
            if entry is None and null is not None
            else _number(entry, f"{where}[{at}]", low, high, positive)
            for at, entry in enumerate(row)
        ],
        dtype=float,
    )
