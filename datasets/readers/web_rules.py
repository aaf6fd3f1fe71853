"""Which lines of a proxy's or a web server's log count as requests."""

import numpy as np
import pyarrow.compute as pc

from cellcache.arrays import Bools, Ints
from cellcache.datasets.labels import Labels, as_numpy, positions, texts
from cellcache.datasets.readers.tally import Tally


def sift_web_requests(
    tally: Tally, keep: Bools, method: Labels | None, status: Ints | None, is_query: Bools
) -> Bools:
    """Drops each row for the first rule that it breaks."""
    reading = tally.reading
    if method is not None and reading.methods:
        wanted = texts([name.upper() for name in reading.methods])
        unwanted = (positions(pc.ascii_upper(method.names), wanted) < 0).take(method.codes)
        tally.tunnels += int(np.count_nonzero(method[keep & unwanted].equals("CONNECT")))
        keep = tally.drop(keep, unwanted, "method")
    if status is not None and reading.statuses:
        keep = tally.drop(keep, ~np.isin(status, reading.statuses), "status")
    return tally.drop(keep, is_query, "query")


def full_urls(host: Labels, url: Labels) -> Labels:
    """Puts the host before a bare path, so that two sites' `/logo.png` stay apart."""
    is_path = as_numpy(pc.starts_with(url.names, "/"))[url.codes] & ~host.equals("-")
    hosts = Labels.concatenate([host, Labels.constant("", 1)])
    return Labels(np.where(is_path, hosts.codes[:-1], hosts.codes[-1]), hosts.names).joined("", url)
