"""Keeps users' text from being taken as commands by a terminal or a spreadsheet."""

import re

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def printable(text: str) -> str:
    """`text` with its control characters spelled out."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def to_spreadsheet(text: str) -> str:
    """A CSV cell that no spreadsheet runs as a formula. `from_spreadsheet` reverses it."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def from_spreadsheet(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
