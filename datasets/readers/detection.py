"""Finds a file's format among the registered ones."""

from typing import TypeVar

from cellcache import plugins
from cellcache.datasets.readers.columns import Vocabulary
from cellcache.datasets.readers.formats.format import LineFormat, TableFormat
from cellcache.datasets.readers.opening import OpenFile
from cellcache.datasets.readers.table import Table

_Format = TypeVar("_Format", TableFormat, LineFormat)


def formats_of(sort: type[_Format], wanted: str) -> dict[str, _Format]:
    """The formats of one `sort` that the value `wanted` of `reading.format` allows, by name.

    A format with several names goes by its first. Other packages' formats come first, since they
    are the more particular.
    """
    known = plugins.components("format")
    chosen = None if wanted == "auto" else known[wanted].load()
    first_names: dict[_Format, str] = {}
    for each in sorted(known.values(), key=lambda c: str(c.module).startswith("cellcache.")):
        if isinstance(form := each.load(), sort) and chosen in (None, form):
            first_names.setdefault(form, each.name)
    return {name: form for form, name in first_names.items()}


def read_table(opened: OpenFile, vocabulary: Vocabulary, wanted: str = "auto") -> Table | None:
    """None if the file is no table, or not of the format `wanted`. Binary ones always are."""
    wanted = opened.binary_format or wanted
    for name, form in formats_of(TableFormat, wanted).items():
        if wanted == "auto" and not form.matches(opened):
            continue
        if (table := form.read(opened, vocabulary)) is not None:
            opened.tally.format = name
            return table
    return None
