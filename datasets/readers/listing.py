"""Catalogues: the user's own, and the list of films beside MovieLens's ratings."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats
from cellcache.datasets.catalog import LISTING
from cellcache.datasets.genres import SEPARATOR
from cellcache.datasets.labels import Labels, texts
from cellcache.datasets.readers.columns import CATALOG, plain
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.layout import FILM_GENRES, explain_no_layout
from cellcache.datasets.readers.numbers import MISSING
from cellcache.datasets.readers.sheet import Sheet
from cellcache.datasets.readers.tables import open_file, read_sheet
from cellcache.datasets.readers.tally import Tally, quoted
from cellcache.datasets.readers.times import parse_times
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError

_NO_GENRE = {"(no genres listed)", *MISSING}


def read_listing(file: File, reading: ReadingSettings) -> tuple[pa.Table, Tally]:
    opened = open_file(file, reading)
    # The name that the user gave the requests' item column may head this file's too.
    names = dict(CATALOG.names, item=f"{plain(reading.columns.item or '')} {CATALOG.names['item']}")
    vocabulary = replace(CATALOG, names=names)
    sheet = read_sheet(opened, vocabulary)
    if sheet is None or len(sheet.tally.columns) < 2:
        explain_no_layout(opened.head, vocabulary, str(file))
        raise InputError(
            f"{file} is no catalogue: it needs a column 'item', and one of 'size', 'title', "
            "'genres' and 'release'."
        )
    size, release = sheet.sizes(), _releases(sheet)
    faults = {"no item": sheet.labels("item").is_blank(), "the size cannot be read": np.isinf(size)}
    faults["the release time cannot be read"] = np.isinf(release)
    keep = sheet.tally.sift(sheet.context.lines, faults)
    opened.close()
    sheet.tally.warn()
    _check_repeats(sheet, keep, size)
    return listing_of(sheet, keep, size, release), sheet.tally


def listing_of(sheet: Sheet, keep: Bools, size: Floats, release: Floats) -> pa.Table:
    """From each item's first row among `keep`."""
    first = sheet.labels("item")[keep].first_rows()
    rows = np.flatnonzero(keep)[np.sort(first[first < np.count_nonzero(keep)])]
    item, title, genres = (
        labels.names.take(labels.codes[rows])
        for labels in (sheet.labels("item"), sheet.labels("title"), _genres(sheet))
    )
    title, genres = (pc.if_else(pc.equal(text, ""), None, text) for text in (title, genres))
    sizes, releases = (pa.array(x[rows], from_pandas=True) for x in (size, release))
    return pa.table([item, sizes.cast(pa.int64()), title, genres, releases], schema=LISTING)


def _genres(sheet: Sheet) -> Labels:
    if FILM_GENRES[-1] in sheet.columns:
        named = np.array(FILM_GENRES[1:])
        flags = np.array([sheet.labels(name).equals("1") for name in named]).T
        return Labels.encode(texts([SEPARATOR.join(named[row]) for row in flags]))
    genres = sheet.labels("genres")
    lists = genres.names.to_pylist()
    marks = r"\|" if any(SEPARATOR in text for text in lists) else "[,;]"
    parts = ([part.strip(" []'\"") for part in re.split(marks, text)] for text in lists)
    tidy = [SEPARATOR.join(x for x in names if x.lower() not in _NO_GENRE) for names in parts]
    return genres.renamed(texts(tidy))


def _releases(sheet: Sheet) -> Floats:
    """A bare year stands for its end: the item cannot be counted on any earlier."""
    given = sheet.labels("release")
    names = pc.replace_substring_regex(
        given.names, r"^((?:18|19|20)\d\d)(\.0)?$", r"\1-12-31 23:59:59"
    )
    return parse_times(given.renamed(names), sheet.context)


def _check_repeats(sheet: Sheet, keep: Bools, size: Floats) -> None:
    item, size, lines = sheet.labels("item")[keep], size[keep], sheet.context.lines[keep]
    first = item.first_rows()[item.codes]
    differs = np.nan_to_num(size, nan=-1) != np.nan_to_num(size[first], nan=-1)
    if differs.any():
        row = differs.argmax()
        raise InputError(
            f"{sheet.tally.file}: lines {lines[first[row]]} and {lines[row]} give item "
            f"{quoted(item.names[item.codes[row]].as_py())} different sizes; remove one."
        )
