"""Works out how a table in text is laid out: its separator, its header and its columns."""

import csv
import re
from dataclasses import dataclass
from functools import cached_property

from cellcache.datasets.readers.columns import CATALOG, MAPPING, Vocabulary
from cellcache.datasets.readers.tally import UnknownFormat

DOUBLE_COLON = "::"
FILM_GENRES = """unknown Action Adventure Animation Children's Comedy Crime Documentary Drama
    Fantasy Film-Noir Horror Musical Mystery Romance Sci-Fi Thriller War Western""".split()  # noqa: SIM905
"""The flags that end each line of MovieLens 100K's `u.item`."""

_SEPARATORS = (",", ";", "\t", "|", DOUBLE_COLON, " ")
_RATING_COLUMNS = {"user": 0, "item": 1, "rating": 2, "time": 3}


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int
    columns: dict[str, int]
    header: list[str] | None = None
    skip: int = 0
    """Lines before the first row."""
    quoted: bool = True

    @cached_property
    def least_width(self) -> int:
        """Rows need not have the nameless columns at a header's end."""
        named = [at for at, name in enumerate(self.header or []) if name]
        return max([*named, *self.columns.values()]) + 1 if named else self.width


def split_line(line: str, separator: str) -> list[str]:
    if separator == DOUBLE_COLON:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_layout(head: list[str], vocabulary: Vocabulary, file: str) -> Layout | None:
    """From a file's first lines. None if they do not look like a table."""
    if layout := _movielens(head, vocabulary):
        return layout
    best: tuple[tuple[bool, int], int, str, list[str]] | None = None
    for number, line in enumerate(head):
        for separator in _SEPARATORS:
            header = [name.strip() for name in split_line(line, separator)]
            found = vocabulary.find(header)
            named = len(found.keys() - vocabulary.numbered.keys())
            score = (not vocabulary.lacking(found), named)
            # A title may hold a column's name by chance, but not with rows as wide below it.
            fits = len(found) > 1 and _is_followed(head[number + 1 :], separator, len(header))
            if named and fits and (best is None or score > best[0]):
                best = score, number, separator, header
        if best and best[0][0] and number > best[1] + 2:
            break
    if best and best[0][0]:
        _, number, separator, header = best
        columns = vocabulary.resolve(header, file)
        return Layout(separator, len(header), columns, header, number + 1)
    return _without_names(head, vocabulary)


def explain_no_layout(head: list[str], vocabulary: Vocabulary, file: str) -> None:
    """Raises the error that names the missing column, if the file has columns at all."""
    headers = [split_line(line, mark) for line in head[:10] for mark in _SEPARATORS[:-1]]
    header = max(headers, key=lambda names: (len(vocabulary.find(names)), len(names)), default=[])
    if len(header) > 1:
        vocabulary.resolve([name.strip() for name in header], file)
        raise UnknownFormat(f"{file}: its rows have not as many fields as its header; mend them.")


def _is_followed(lines: list[str], separator: str, width: int) -> bool:
    rows = [split_line(line, separator) for line in lines[:10] if line.strip()]
    if separator == " ":
        return bool(rows) and all(len(row) == width for row in rows[:3])
    return not rows or any(len(row) > 1 for row in rows)


def _movielens(head: list[str], vocabulary: Vocabulary) -> Layout | None:
    """The editions before 2015 have no headers."""
    lines = [line.strip() for line in head if line.strip()]

    def most_match(pattern: str) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, line)) for line in lines) > len(lines)

    if vocabulary.kind == CATALOG.kind:
        if most_match(r"\w+::.*::.*"):
            return Layout(DOUBLE_COLON, 3, {"item": 0, "title": 1, "genres": 2}, quoted=False)
        if most_match(r"\d+(\|[^|]*){4}(\|[01]){19}"):
            flags = {name: 5 + at for at, name in enumerate(FILM_GENRES)}
            return Layout("|", 24, {"item": 0, "title": 1} | flags, quoted=False)
    elif vocabulary.kind != MAPPING.kind and not vocabulary.chosen and not _has_header(lines):
        if most_match(r"[^:\s]+::[^:\s]+::[^:]*::\d+"):
            return Layout(DOUBLE_COLON, 4, _RATING_COLUMNS, quoted=False)
        if most_match(r"\d+\t\d+\t\d\d?(\.\d+)?\t\d{9,}"):
            return Layout("\t", 4, _RATING_COLUMNS, quoted=False)
    return None


def _has_header(lines: list[str]) -> bool:
    """A header, even under a title, may order the columns otherwise."""
    return any(len(re.split("\t|::", line)) == 4 and not re.search(r"\d", line) for line in lines)


def _without_names(head: list[str], vocabulary: Vocabulary) -> Layout | None:
    """Columns that the user gave by number, or the two of a bare mapping."""
    is_mapping = vocabulary.kind == MAPPING.kind
    columns = {"user": 0, "cell": 1} if is_mapping else vocabulary.numbered
    if vocabulary.lacking(columns):
        return None
    telling = columns["user" if is_mapping else "time"]
    for number, line in enumerate(head):
        if line.startswith("#") or not line.strip():
            continue
        for separator in _SEPARATORS:
            row = split_line(line, separator)
            wide_enough = len(row) == 2 if is_mapping else len(row) > max(columns.values())
            if wide_enough and re.search(r"\d", row[telling]):
                return Layout(separator, len(row), columns, skip=number)
        if is_mapping:
            return None
    return None
