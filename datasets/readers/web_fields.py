"""URLs, byte ranges and clients, as logs write them. Each function takes a column of texts."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Ints
from cellcache.datasets.labels import TEXT, Labels, as_numpy
from cellcache.datasets.readers.contents import ADDRESS
from cellcache.datasets.readers.rows import ANONYMOUS, NO_SIZE
from cellcache.datasets.readers.tally import Tally

_FORWARDED_SHARE = 0.9
_LARGEST_BY_RANGE = 10**12
"""A user agent can spell a range too, and a few of petabytes would overflow the catalogue."""


def _joined(*parts: pa.Array | str) -> pa.Array:
    columns = [pa.scalar(part, TEXT) if isinstance(part, str) else part for part in parts]
    return pc.binary_join_element_wise(*columns, pa.scalar("", TEXT))


def split_requests(lines: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The methods and the URLs in lines like `GET /a HTTP/1.1`."""
    words = pc.split_pattern(_joined(lines, " "), " ", max_splits=1)
    method, rest = (pc.list_element(words, at) for at in (0, 1))
    return method, pc.replace_substring_regex(rest, r"( HTTP/[\d.]+)? $", "")


def with_queries(urls: pa.Array, queries: pa.Array) -> pa.Array:
    """For logs that have the query in a field of its own."""
    queries = pc.utf8_ltrim(queries, "?")
    is_due = ~as_numpy(pc.is_in(queries, pa.array(["", "-"], TEXT)))
    if not is_due.any():
        return urls
    is_due &= ~as_numpy(pc.match_substring(urls, "?"))
    return pc.if_else(is_due, _joined(urls, "?", queries), urls)


def with_hosts(hosts: pa.Array, urls: pa.Array) -> pa.Array:
    """The host goes before a bare path, so that two sites' `/logo.png` stay apart."""
    is_due = pc.and_(pc.starts_with(urls, "/"), pc.not_equal(hosts, "-"))
    return _joined(hosts if pc.all(is_due).as_py() else pc.if_else(is_due, hosts, ""), urls)


def full_urls(host: Labels, url: Labels) -> Labels:
    """As `with_hosts`, for texts that are numbered already."""
    pairs = pc.dictionary_encode(host.codes.astype(np.int64) << 32 | url.codes)
    hosts, urls = np.divmod(pairs.dictionary.to_numpy(), 1 << 32)
    names = with_hosts(host.names.take(hosts), url.names.take(urls))
    return Labels(pairs.indices.to_numpy(), names).renamed(names)


def with_slashes(paths: pa.Array) -> pa.Array:
    is_whole = pc.or_(pc.starts_with(paths, "/"), pc.equal(paths, ""))
    return pc.if_else(is_whole, paths, _joined("/", pc.replace_substring_regex(paths, "^-$", "")))


def without_keys(urls: pa.Array, ignored: str | Sequence[str]) -> pa.Array:
    """Without those keys of their queries, in which `*` stands for any text; or without `all`."""
    has_query = pc.match_substring(urls, "?")
    if not pc.any(has_query).as_py():
        return urls
    halves = pc.split_pattern(urls.filter(has_query), "?", max_splits=1)
    stripped, query = (pc.list_element(halves, at) for at in (0, 1))
    if ignored != "all":
        keys = "|".join("[^=]*".join(map(_literal, key.split("*"))) for key in ignored)
        pairs = pc.split_pattern(query, "&")
        is_kept = ~as_numpy(pc.match_substring_regex(pairs.values, f"^({keys})(=|$)"))
        starts = np.append(0, np.cumsum(is_kept))[pairs.offsets.to_numpy()]
        kept = pa.LargeListArray.from_arrays(starts, pairs.values.filter(is_kept))
        whole = _joined(stripped, "?", pc.binary_join(kept, pa.scalar("&", TEXT)))
        stripped = pc.if_else(np.diff(starts) > 0, whole, stripped)
    return pc.replace_with_mask(urls, has_query, stripped)


def _literal(text: str) -> str:
    return re.sub(r"\W", lambda odd: f"\\x{{{ord(odd[0]):x}}}", text)


def range_bounds(ranges: pa.Array) -> list[Ints]:
    """The first byte, the last and the total of each `Range` or `Content-Range`; or `NO_SIZE`."""
    pattern = r"(?:^|[= ]|%20)(?P<first>\d{1,15})-(?P<last>\d{0,15})(?:/(?P<total>\d{1,15}))?"
    found = pc.extract_regex(ranges, pattern)
    return [
        pc.if_else(pc.equal(text, ""), None, text).cast(pa.int64()).fill_null(NO_SIZE).to_numpy()
        for text in (pc.struct_field(found, name) for name in ("first", "last", "total"))
    ]


def least_sizes(ranges: pa.Array, sent: Ints) -> Ints:
    """How large an object must be, by a `Range` or `Content-Range` and the bytes that were sent.

    A client may ask past the end, so only the bytes that it got count from the range's start.
    """
    first, last, total = range_bounds(ranges)
    end = np.where(sent > 0, first + sent, NO_SIZE)
    end = np.where(last >= 0, np.minimum(np.where(end < 0, last + 1, end), last + 1), end)
    least = np.where(total > 0, total, np.where(first < 0, NO_SIZE, end))
    return np.where(least > _LARGEST_BY_RANGE, NO_SIZE, least)


def clients(logged: Labels, forwarded: Labels | None, tally: Tally, is_log: bool = True) -> Labels:
    """One name per client: without a port, and the first of a list of forwarded addresses."""
    logged = _tidy(logged, is_log)
    if forwarded is None:
        return logged
    forwarded = _tidy(forwarded, is_log)
    is_given: Bools = ~forwarded.equals(ANONYMOUS)
    # A few lines with the header come from clients' own proxies; all of them, from the site's.
    is_proxied = len(is_given) and is_given.mean() >= _FORWARDED_SHARE
    if not is_proxied or _count(forwarded[is_given]) <= _count(logged[is_given]):
        return logged
    tally.assume("Nearly every request came through a proxy, so users are forwarded-for addresses.")
    both = Labels.concatenate([logged, forwarded])
    return Labels(np.where(is_given, *np.split(both.codes, 2)[::-1]), both.names)


def _count(labels: Labels) -> int:
    return len(labels.used_names())


def _tidy(users: Labels, is_log: bool) -> Labels:
    names = users.names
    if pc.any(pc.match_substring_regex(names, "[:,|]")).as_py():
        names = pc.replace_substring_regex(names, rf"^({ADDRESS}(?::\d+)?)\s*[,|].*", r"\1")
        names = pc.replace_substring_regex(names, r"^(\d+\.\d+\.\d+\.\d+):\d+$", r"\1")
        names = pc.replace_substring_regex(names, r"^\[([\da-fA-F:.]+)\]:\d+$", r"\1")
    is_nameless = pc.is_in(names, pa.array(["", "-"] if is_log else [""], TEXT))
    return users.renamed(pc.if_else(is_nameless, ANONYMOUS, names))
