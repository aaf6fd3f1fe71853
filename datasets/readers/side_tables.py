"""The tables beside a log: a catalogue of its items, and a mapping of its users to cells."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats
from cellcache.datasets.cells import parse_address, parse_subnet
from cellcache.datasets.expiry.spelling import lifetime_in
from cellcache.datasets.genres import SEPARATOR
from cellcache.datasets.labels import Labels, texts
from cellcache.datasets.listing import as_listing
from cellcache.datasets.readers.columns import CATALOG, MAPPING, plain
from cellcache.datasets.readers.detection import read_table
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.formats.delimited import FILM_GENRES, explain_no_layout
from cellcache.datasets.readers.opening import open_file
from cellcache.datasets.readers.table import Table, size_faults
from cellcache.datasets.readers.tally import Tally, quoted
from cellcache.datasets.readers.values import MISSING, parse_times
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError

_NO_GENRE = {"(no genres listed)", *MISSING}

_LIKE_A_SUBNET = re.compile(r"(\d+\.[\d.]*|[\da-fA-F]*:[\da-fA-F:]*)/\S*|(\d+\.)+\*[*.]*")


def read_listing(file: File, reading: ReadingSettings) -> tuple[pa.Table, Tally]:
    opened = open_file(file, reading)
    # The name that the user gave the requests' item column may head this file's too.
    names = dict(CATALOG.names, item=f"{plain(reading.columns.item or '')} {CATALOG.names['item']}")
    vocabulary = replace(CATALOG, names=names)
    table = read_table(opened, vocabulary)
    if table is None or len(table.tally.columns) < 2:
        explain_no_layout(opened, vocabulary)
        raise InputError(
            f"{file} is no catalogue: it needs a column 'item', and one of 'size', 'title', "
            "'genres', 'release' and 'lifetime'."
        )
    size, release = table.sizes(), _releases(table)
    faults = {"no item": table.labels("item").is_blank(), **size_faults(size)}
    faults["the release time cannot be read"] = np.isinf(release)
    lifetime, period = _seconds(table, "lifetime"), _seconds(table, "changes_every")
    faults["the lifetime cannot be read"] = lifetime == -np.inf
    faults["the time between changes cannot be read"] = period <= 0
    keep = table.tally.sift(table.context.lines, faults)
    opened.close()
    table.tally.warn()
    _check_repeats(table, keep, size)
    change_rate = 1 / np.where(keep, period, np.nan)
    numbers = {"size": size, "release": release, "lifetime": lifetime, "change_rate": change_rate}
    return listing_of(table, keep, numbers), table.tally


def _seconds(table: Table, role: str) -> Floats:
    """NaN where there is no value, and minus infinity where it is no lifetime."""
    given, seconds = table.labels(role), []
    for text in given.names.to_pylist():
        value = lifetime_in(text)
        seconds.append(-np.inf if np.isnan(value) and text.lower() not in MISSING else value)
    return given.each(np.array(seconds))


def listing_of(table: Table, keep: Bools, numbers: dict[str, Floats]) -> pa.Table:
    """From each item's first row among `keep`. `numbers` are further columns, by their names."""
    first = table.labels("item")[keep].first_rows()
    rows = np.flatnonzero(keep)[np.sort(first[first < np.count_nonzero(keep)])]
    item, title, genres = (
        labels.names.take(labels.codes[rows])
        for labels in (table.labels("item"), table.labels("title"), _genres(table))
    )
    title, genres = (pc.if_else(pc.equal(text, ""), None, text) for text in (title, genres))
    columns = {name: pa.array(column[rows], from_pandas=True) for name, column in numbers.items()}
    return as_listing(pa.table(columns | {"item": item, "title": title, "genres": genres}))


def _genres(table: Table) -> Labels:
    if FILM_GENRES[-1] in table.columns:
        named = np.array(FILM_GENRES[1:])
        flags = np.array([table.labels(name).equals("1") for name in named]).T
        return Labels.encode(texts([SEPARATOR.join(named[row]) for row in flags]))
    genres = table.labels("genres")
    lists = genres.names.to_pylist()
    marks = r"\|" if any(SEPARATOR in text for text in lists) else "[,;]"
    if marks != r"\|" and table.tally.columns.get("genres", "").endswith(":token_seq"):
        marks = ", *" if any("," in text for text in lists) else " "  # RecBole's lists
    parts = ([part.strip(" []'\"") for part in re.split(marks, text)] for text in lists)
    tidy = [SEPARATOR.join(x for x in names if x.lower() not in _NO_GENRE) for names in parts]
    return genres.renamed(texts(tidy))


def _releases(table: Table) -> Floats:
    """A bare year stands for its end: the item cannot be counted on any earlier."""
    given = table.labels("release")
    names = pc.replace_substring_regex(
        given.names, r"^((?:18|19|20)\d\d)(\.0)?$", r"\1-12-31 23:59:59"
    )
    return parse_times(given.renamed(names), table.context)


def _check_repeats(table: Table, keep: Bools, size: Floats) -> None:
    item, size, lines = table.labels("item")[keep], size[keep], table.context.lines[keep]
    first = item.first_rows()[item.codes]
    differs = np.nan_to_num(size, nan=-1) != np.nan_to_num(size[first], nan=-1)
    if differs.any():
        row = differs.argmax()
        raise InputError(
            f"{table.tally.file}: lines {lines[first[row]]} and {lines[row]} give item "
            f"{quoted(item.names[item.codes[row]].as_py())} different sizes; remove one."
        )


def read_mapping(file: File, reading: ReadingSettings) -> pa.Table:
    """`user` and `cell`. Any fault stops the run, since it would move users unseen."""
    opened = open_file(file, reading)
    table = read_table(opened, MAPPING)
    if table is None or not (table.has("user") or table.has("subnet")):
        raise InputError(
            f"{file} (network.mapping) needs rows under the headers 'user' or 'subnet', and 'cell'."
        )
    if table.tally.malformed:
        raise InputError(f"{table.tally.summary()}. Mend them.")
    opened.close()
    table.tally.warn()
    columns = (table.labels(role).tolist() for role in ("user", "subnet", "cell"))
    entries: dict[str, tuple[str, int]] = {}
    for user, subnet, cell, line in zip(*columns, table.context.lines.tolist(), strict=True):
        if user.startswith("# ") or subnet.startswith("#"):
            continue
        if not cell or not (user or subnet):
            raise InputError(f"{file}: line {line} lacks its user or its cell; mend or remove it.")
        for entry in filter(None, (user, subnet)):
            other, at = entries.setdefault(_spelled(entry, f"{file}: line {line}"), (cell, line))
            if other != cell:
                raise InputError(
                    f"{file}: lines {at} and {line} put {quoted(entry)} in different cells; "
                    "remove one."
                )
    cells = [cell for cell, _ in entries.values()]
    return pa.table({"user": texts(list(entries)), "cell": texts(cells)})


def _spelled(entry: str, where: str) -> str:
    """One spelling per address and subnet. A subnet of one address is that address."""
    if not _LIKE_A_SUBNET.fullmatch(entry):
        return str(parse_address(entry) or entry)
    subnet = parse_subnet(entry)
    if subnet is None:
        raise InputError(f"{where}: {quoted(entry)} is no subnet; write it like 10.1.0.0/16.")
    return str(subnet.network_address if subnet.num_addresses == 1 else subnet)
