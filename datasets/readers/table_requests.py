"""From a table's columns to requests. A table of URLs with statuses follows the rules of logs."""

from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import Labels, as_numpy, texts
from cellcache.datasets.readers.headers import HEADER_ROLES, stated_lifetimes, variants
from cellcache.datasets.readers.results import hits_of, results_of, software_of
from cellcache.datasets.readers.rows import CONDITIONAL, HIT, MISS, NO_SIZE, Rows
from cellcache.datasets.readers.side_tables import listing_of
from cellcache.datasets.readers.table import Table, size_faults
from cellcache.datasets.readers.tally import quoted
from cellcache.datasets.readers.values import implausible, parse_times
from cellcache.datasets.readers.web_fields import clients, least_sizes, range_bounds
from cellcache.datasets.readers.web_rules import (
    PARTIAL_CONTENT,
    note_query_keys,
    sift_web_requests,
)
from cellcache.errors import InputError


def table_requests(table: Table) -> tuple[Rows, pa.Table | None]:
    """The requests, and a listing if the table has titles or genres."""
    tally, time, item = table.tally, _times(table), table.labels("item")
    has_urls = tally.has_urls or _are_urls(item)
    is_log = has_urls and (table.has("method") or table.has("status"))
    rating = table.ratings() if table.has("rating") else None
    size = table.sizes() if table.has("size") else None
    is_line = np.ones(len(table), bool)
    if is_log and tally.format == "jsonl":  # Servers write their messages among the requests.
        is_message = item.is_blank() & table.labels("status").is_blank()
        is_line = tally.drop(is_line, is_message & table.labels("method").is_blank(), "noise")
    faults = {
        "the time cannot be read": implausible(time),
        "no item": item.is_blank() & (not is_log),
    }
    if rating is not None:
        faults["the rating cannot be read"] = np.isinf(rating)
    if size is not None:
        faults |= size_faults(size)
    keep = tally.sift(table.context.lines, {k: x & is_line for k, x in faults.items()}) & is_line
    status = _statuses(table) if is_log and table.has("status") else None
    is_conditional = np.zeros(len(table), bool)
    if is_log:
        keep, is_conditional = _sift_as_log(table, keep, status)
        is_conditional &= ~item.is_blank()
        keep &= tally.sift(table.context.lines, {"no item": keep & item.is_blank()})
    _note_gaps(table, has_urls)
    listing = None
    if table.has("title") or table.has("genres"):
        listing = listing_of(table, keep, {})
    forwarded = table.labels("forwarded") if is_log and table.has("forwarded") else None
    whole, part = _sizes(table, size, status)
    range_start = None
    if part is not None and table.has("range"):
        ranges = table.labels("range")
        range_start = ranges.each(range_bounds(ranges.names)[0])
    if is_conditional.any():
        keep |= is_conditional
        part = np.where(is_conditional, CONDITIONAL, NO_SIZE if part is None else part)
        whole = None if whole is None else np.where(is_conditional, NO_SIZE, whole)
    headers = {role: table.labels(role) for role in HEADER_ROLES if table.has(role)}
    result = _results(table)
    rows = Rows(
        time=time,
        user=clients(table.labels("user"), forwarded, tally, is_log),
        item=item,
        rating=rating,
        size=whole,
        cell=table.labels("cell") if table.has("cell") else None,
        content_type=table.labels("type") if has_urls else None,
        hit=None if result is None else hits_of(result),
        part=part,
        range_start=range_start,
        result=result,
        lifetime=stated_lifetimes(headers),
        variant=variants(headers),
    )
    return rows if keep.all() else rows[keep], listing


def _note_gaps(table: Table, has_urls: bool) -> None:
    tally, chosen = table.tally, table.tally.reading.columns
    if has_urls and not table.has("status") and not chosen.status and len(table):
        tally.doubt(
            "No column is taken for the status, so errors and redirects count as requests. Name "
            "one in reading.columns.status, or set that to none."
        )
    if (
        not table.has("user")
        and not chosen.user
        and tally.format != "oracle-general"
        and len(table)
    ):
        tally.doubt(
            "No column is taken for the user, so all requests are one anonymous user's. Name one "
            "in reading.columns.user, or set that to none."
        )


def _bytes(size: Floats) -> Ints:
    return np.where(np.isfinite(size), size, NO_SIZE).astype(np.int64)


def _sizes(table: Table, size: Floats | None, status: Ints | None) -> tuple[Ints | None, ...]:
    """The item's size as each row shows it, and the bytes of range requests."""
    if size is None:
        return None, None
    sent = _bytes(size)
    total = _bytes(table.sizes("total")) if table.has("total") else np.full(len(sent), NO_SIZE)
    whole = np.where(total > 0, total, sent)
    is_part = (total > sent) & (sent > 0) if status is None else status == PARTIAL_CONTENT
    if not is_part.any():
        return whole, None
    ranges = table.labels("range")[is_part]
    least = least_sizes(ranges.names.take(ranges.codes), sent[is_part])
    if table.has("range_end"):
        least = np.maximum(least, _bytes(table.sizes("range_end") + 1)[is_part])
    # The bytes sent may include headers, so a range's own end is the better measure.
    is_known = (least > 0) & (total[is_part] <= 0)
    whole[is_part] = np.where(is_known, least, np.maximum(whole[is_part], least))
    return whole, np.where(is_part & (sent > 0), sent, NO_SIZE)


def _results(table: Table) -> Ints | None:
    layout = table.tally.layout
    if layout and layout.hit and table.has("result"):
        results = table.labels("result")
        is_hit = as_numpy(pc.equal(pc.ascii_lower(results.names), layout.hit))[results.codes]
        return np.where(is_hit, HIT, MISS).astype(np.int8)
    for role in filter(table.has, ("result", "status")):
        table.tally.software = software_of(table.labels(role))
        return results_of(table.labels(role))
    return None


def _are_urls(item: Labels) -> bool:
    return bool(pc.all(pc.match_substring_regex(item.names[:100], "^https?://")).as_py())


def _times(table: Table) -> Floats:
    column, names = table.columns.get("time", np.empty(0)), table.tally.columns
    if isinstance(column, Labels) and table.has("date"):
        clocks = pc.match_substring_regex(column.names[:100], r"^\d\d?:\d\d")
        if pc.any(clocks).as_py():
            column = table.labels("date").joined(" ", column)
    time = parse_times(column, table.context)
    if table.has("date") and not table.tally.reading.columns.time and np.all(time[:100] < 1e8):
        raise InputError(
            f"{table.tally.file}: {quoted(names['time'])} holds small numbers, which may be "
            f"durations, and there is {quoted(names['date'])} too. Name the column of the "
            "request's time in reading.columns.time."
        )
    return time


def _statuses(table: Table) -> Ints:
    given = table.labels("status")
    found = pc.extract_regex(
        texts([normalize("NFKC", x) for x in given.names.to_pylist()]),
        r"(?:^|/)(?P<code>\d{3})(?:$|[. ])",
    )
    codes = pc.struct_field(found, "code").cast(pa.int64()).fill_null(0)
    return codes.to_numpy()[given.codes]


def _sift_as_log(table: Table, keep: Bools, status: Ints | None) -> tuple[Bools, Bools]:
    item = table.labels("item")
    is_query = np.zeros(len(item.names), bool)
    for part in table.tally.reading.skip_urls:
        is_query |= as_numpy(pc.match_substring(item.names, part))
    note_query_keys(table.tally, item.names.filter(is_query))
    method = table.labels("method") if table.has("method") else None
    return sift_web_requests(table.tally, keep, method, status, is_query[item.codes])
