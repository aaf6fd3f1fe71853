"""Which lines of a proxy's or a web server's log count as requests."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Ints
from cellcache.datasets.labels import Labels, positions, texts
from cellcache.datasets.readers.tally import Tally
from cellcache.progress import log

_QUERIES_NOTED, _FEWEST_QUERIES, _NOTABLE_QUERY_SHARE = 200, 10, 0.2
OK, PARTIAL_CONTENT, NOT_MODIFIED = 200, 206, 304


def sift_web_requests(
    tally: Tally, keep: Bools, method: Labels | None, status: Ints | None, is_query: Bools
) -> tuple[Bools, Bools]:
    """Drops each row for the first rule that it breaks.

    Returns the rows that stay, and the conditional requests among those dropped by status. Whether
    those count is settled once all files are read.
    """
    is_conditional = np.zeros(len(keep), bool)
    reading = tally.reading
    tally.is_web_log = True
    if method is not None and reading.methods:
        wanted = texts([name.upper() for name in reading.methods])
        unwanted = (positions(pc.ascii_upper(method.names), wanted) < 0).take(method.codes)
        tally.tunnels += int(np.count_nonzero(method[keep & unwanted].equals("CONNECT")))
        keep = tally.drop(keep, unwanted, "method")
    if status is not None and reading.statuses:
        if OK in reading.statuses and NOT_MODIFIED not in reading.statuses:
            is_conditional = keep & (status == NOT_MODIFIED) & ~is_query
        keep = tally.drop(keep, ~np.isin(status, reading.statuses), "status")
    return tally.drop(keep, is_query, "query"), is_conditional


def note_query_keys(tally: Tally, dropped_urls: pa.Array) -> None:
    if tally.query_keys.total() < _QUERIES_NOTED:
        for url in dropped_urls[:_QUERIES_NOTED].to_pylist():
            tally.query_keys.update(re.findall(r"[?&]([\w.-]{1,40})=", url[:2000], re.ASCII))


def warn_of_queries(tallies: Sequence[Tally], kept: int) -> None:
    dropped = sum(tally.dropped["query"] for tally in tallies)
    if dropped < _FEWEST_QUERIES or dropped < _NOTABLE_QUERY_SHARE * (dropped + kept):
        return
    keys = sum((tally.query_keys for tally in tallies), Counter[str]())
    usual = ", ".join(key for key, _ in keys.most_common(5))
    log.warning(
        "%s of %s requests were dropped as queries%s. If the queries hold tokens that do not "
        "change the content, list their keys in reading.ignore_query, or set it to all.",
        *(f"{dropped:,}", f"{dropped + kept:,}", f", with keys such as {usual}" * bool(usual)),
    )
