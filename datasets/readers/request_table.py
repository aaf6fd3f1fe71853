"""Turns a table's columns into requests."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats
from cellcache.datasets.labels import Labels, as_numpy
from cellcache.datasets.readers.columns import is_url
from cellcache.datasets.readers.listing import listing_of
from cellcache.datasets.readers.sheet import Sheet
from cellcache.datasets.readers.tally import quoted
from cellcache.datasets.readers.times import implausible, parse_times
from cellcache.datasets.readers.web_rules import full_urls, sift_web_requests
from cellcache.datasets.rows import ANONYMOUS, NO_SIZE, Rows
from cellcache.errors import InputError


def table_requests(sheet: Sheet) -> tuple[Rows, pa.Table | None]:
    """The requests, and a listing if the table has titles or genres."""
    time, item, user = _times(sheet), sheet.labels("item"), sheet.labels("user")
    rating = sheet.ratings() if sheet.has("rating") else None
    size = sheet.sizes() if sheet.has("size") else None
    faults = {"the time cannot be read": implausible(time), "no item": item.is_blank()}
    for name, column in (("rating", rating), ("size", size)):
        if column is not None:
            faults[f"the {name} cannot be read"] = np.isinf(column)
    keep = sheet.tally.sift(sheet.context.lines, faults)
    has_urls = is_url(sheet.tally.columns.get("item", "")) or _are_urls(item)
    if has_urls and (sheet.has("method") or sheet.has("status")):
        keep = _sift_as_log(sheet, keep)
    listing = None
    if sheet.has("title") or sheet.has("genres"):
        unknown = np.broadcast_to(np.nan, len(sheet))
        listing = listing_of(sheet, keep, unknown, unknown)
    rows = Rows(
        time=time,
        user=user.renamed(pc.if_else(pc.equal(user.names, ""), ANONYMOUS, user.names)),
        item=full_urls(sheet.labels("host"), item) if has_urls and sheet.has("host") else item,
        rating=rating,
        size=None if size is None else np.where(np.isfinite(size), size, NO_SIZE).astype(np.int64),
        cell=sheet.labels("cell") if sheet.has("cell") else None,
        content_type=sheet.labels("type") if has_urls else None,
    )
    return rows if keep.all() else rows[keep], listing


def _are_urls(item: Labels) -> bool:
    return bool(pc.all(pc.match_substring_regex(item.names[:100], "^https?://")).as_py())


def _times(sheet: Sheet) -> Floats:
    column, names = sheet.columns.get("time", np.empty(0)), sheet.tally.columns
    if isinstance(column, Labels) and sheet.has("date"):
        clocks = pc.match_substring_regex(column.names[:100], r"^\d\d?:\d\d")
        if pc.any(clocks).as_py():
            column = sheet.labels("date").joined(" ", column)
    time = parse_times(column, sheet.context)
    if sheet.has("date") and not sheet.tally.reading.columns.time and np.all(time[:100] < 1e8):
        raise InputError(
            f"{sheet.tally.file}: {quoted(names['time'])} holds small numbers, which may be "
            f"durations, and there is {quoted(names['date'])} too. Name the column of the "
            "request's time in reading.columns.time."
        )
    return time


def _sift_as_log(sheet: Sheet, keep: Bools) -> Bools:
    """A table of URLs with methods or statuses is a web log, and follows the same rules."""
    status = None
    if sheet.has("status"):
        given = sheet.labels("status")
        found = pc.extract_regex(given.names, r"(?:^|/)(?P<code>\d{3})(?:$|[. ])")
        codes = pc.struct_field(found, "code").cast(pa.int64()).fill_null(0)
        status = codes.to_numpy()[given.codes]
    item = sheet.labels("item")
    is_query = np.zeros(len(item.names), bool)
    for part in sheet.tally.reading.skip_urls:
        is_query |= as_numpy(pc.match_substring(item.names, part))
    method = sheet.labels("method") if sheet.has("method") else None
    return sift_web_requests(sheet.tally, keep, method, status, is_query[item.codes])
