"""What a real cache server does with stale copies, ranges and conditional requests."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Server:
    """As each behaves out of the box. `benchmarks/expiry.py` holds them against the real ones."""

    fetches_whole: bool
    """Whether a range or a conditional request that misses brings the whole item into the cache.

    Otherwise it is passed on as it is, and nothing is stored.
    """
    revalidates: bool
    """Whether it asks the origin if a stale copy is still good, or else fetches it again."""
    keeps_stale: bool
    """Whether a copy keeps its room once it is stale."""
    stores_never_fresh: bool
    """Whether it stores an item whose lifetime is 0."""
    slice_bytes: int = 0
    """If set, it fetches and stores every item in slices of this size."""


SERVERS = {
    "nginx": Server(
        fetches_whole=True, revalidates=True, keeps_stale=True, stores_never_fresh=False
    ),
    "squid": Server(
        fetches_whole=False, revalidates=True, keeps_stale=True, stores_never_fresh=True
    ),
    "varnish": Server(
        fetches_whole=True, revalidates=False, keeps_stale=False, stores_never_fresh=False
    ),
}
"""nginx is taken to have `proxy_cache_revalidate on`, unless its log shows that it has not."""
