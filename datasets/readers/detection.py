"""Reads one file of requests, whatever its format."""

import re
from dataclasses import dataclass, replace
from hashlib import blake2b

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.datasets.labels import TEXT, Labels
from cellcache.datasets.readers.columns import REQUESTS
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.layout import explain_no_layout, find_layout
from cellcache.datasets.readers.request_table import table_requests
from cellcache.datasets.readers.tables import Opened, open_file, read_sheet
from cellcache.datasets.readers.tally import Tally, UnknownFormat, quoted
from cellcache.datasets.rows import Rows
from cellcache.datasets.settings import ReadingSettings

_IRCACHE = re.compile(r"(?P<site>[a-z0-9]+)\.sanitized-access\.(?P<day>\d{8})")
_TABLES = ("table", "jsonl", "parquet")


@dataclass(frozen=True)
class Part:
    """What one file gave."""

    rows: Rows
    listing: pa.Table | None
    tally: Tally


def read_file(file: File, reading: ReadingSettings) -> Part:
    opened = open_file(file, reading)
    rows, listing = _requests(opened, reading)
    opened.close()
    ircache = _IRCACHE.match(file.name)
    if ircache:
        rows = replace(rows, site=Labels.constant(ircache["site"], len(rows)))
    per_file = bool(ircache) if reading.clients_per_file == "auto" else reading.clients_per_file
    if per_file and len(rows):
        scope = f"{ircache['site']}.{ircache['day']}" if ircache else _opening_digest(rows)
        parts = (pa.scalar(scope, TEXT), rows.user.names, pa.scalar("#", TEXT))
        rows = replace(rows, user=Labels(rows.user.codes, pc.binary_join_element_wise(*parts)))
    return Part(rows, listing, opened.tally)


def has_request_columns(file: File, reading: ReadingSettings) -> bool:
    vocabulary = REQUESTS.choosing(reading.columns)
    layout = find_layout(open_file(file, reading).head, vocabulary, str(file))
    return layout is not None and layout.header is not None


def _requests(opened: Opened, reading: ReadingSettings) -> tuple[Rows, pa.Table | None]:
    if opened.is_empty:
        opened.tally.format = "empty"
        return Rows.none(), None
    vocabulary = REQUESTS.choosing(reading.columns)
    may_be_table = reading.format in _TABLES or (reading.format == "auto" and not reading.logformat)
    if may_be_table or opened.text is None:
        sheet = read_sheet(opened, vocabulary, reading.format)
        if sheet is not None:
            return table_requests(sheet)
    if reading.format not in _TABLES:
        # Tables need no compiled code, and so should not wait for numba.
        from cellcache.datasets.readers.logs import read_log

        rows = read_log(opened.blocks, opened.head, opened.tally)
        if rows is not None:
            return rows, None
    if may_be_table and not any("\0" in line for line in opened.head):
        explain_no_layout(opened.head, vocabulary, str(opened.file))
    number, line = next(((n, x) for n, x in enumerate(opened.head, 1) if x.strip()), (1, ""))
    wanted = "reading.logformat" if reading.logformat else f"reading.format ({reading.format})"
    raise UnknownFormat(
        f"{opened.file} is in no format that {wanted} allows; line {number} is {quoted(line)}. "
        "Give a Squid, Apache or nginx log or a table with a header, or describe its lines in "
        "reading.logformat."
    )


def _opening_digest(rows: Rows) -> str:
    """Names a file by its first request, which stays when a log grows or is renamed."""
    first = rows[np.arange(1)]
    opening = f"{float(first.time[0])} {first.user.tolist()} {first.item.tolist()}"
    return blake2b(opening.encode(), digest_size=5).hexdigest()
