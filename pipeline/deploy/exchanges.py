"""The requests that fill, check and purge one item, and what the cache's answers mean."""

import re
from http.client import HTTPResponse

from cellcache.pipeline.deploy.account import Status, Step
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.connection import Connection, RetryableError
from cellcache.pipeline.deploy.urls import Url
from cellcache.units import format_bytes

Result = tuple[Status, str]

_WHOLE = (200, 203)
_NOT_IN_CACHE = (404, 412)  # nginx's purge module answers with either, by version.
_LONGEST_RETRY_AFTER = 60
_SETTLING_SECONDS = 0.2
_NGINX_HITS = ("HIT", "REVALIDATED")
_FORBIDS_STORING = re.compile(r"\b(no-store|private|no-cache|(?:s-maxage|max-age)=0)\b")


class _TooLarge(Exception):
    pass


def hold(connection: Connection, step: Step, url: Url, most_bytes: int) -> Result:
    """Make sure that the cache holds the item."""
    try:
        return _hold(connection, step, url, most_bytes)
    except _TooLarge:
        return Status.REFUSED, f"over {format_bytes(most_bytes)}, more than the cache's whole plan"


def recheck(connection: Connection, step: Step, url: Url, most_bytes: int) -> Result:
    """See that the fills that came after this one have not pushed it out."""
    try:
        if _is_held(connection, url, most_bytes):
            return step.status, ""
    except _TooLarge:
        pass
    return Status.LOST, "held at first, but expired or pushed out by the end; is the cache full?"


def purge(connection: Connection, url: Url) -> Result:
    with connection.ask("PURGE", url, {}) as reply:
        if reply.status in (200, 204, *_NOT_IN_CACHE):
            return Status.PURGED, ""
        _raise_if_passing(reply)
        return Status.NOT_PURGED, f"the cache does not allow PURGE (HTTP {reply.status})"


def _hold(connection: Connection, step: Step, url: Url, most_bytes: int) -> Result:
    cache = connection.cache
    # Only Squid can be asked without fetching. A reverse proxy tells as it starts to answer.
    if cache.is_forward and _is_held(connection, url, most_bytes):
        return Status.HELD, ""
    with connection.ask("GET", url, {}) as reply:
        if reply.status not in _WHOLE:
            _raise_if_passing(reply)
            return Status.REFUSED, _refusal(reply)
        was_hit = not cache.is_forward and _is_hit(cache, reply)
        if not was_hit:
            _read(connection, reply, most_bytes, step)
    held, cause = _is_held(connection, url, most_bytes), _why_uncacheable(reply)
    if held is False and not cause:
        connection.limiter.sleep(_SETTLING_SECONDS)  # It may still be writing the item to disk.
        held = _is_held(connection, url, most_bytes)
    if held is None:
        sign = {"squid": "Age", "nginx": cache.status_header, "varnish": "X-Varnish"}
        return Status.UNCONFIRMED, (
            f"fetched, but the cache does not tell its hits as {cache.software} does; check its "
            f"`software`, and that it sends the header {sign[cache.software]}"
        )
    if held:
        return Status.HELD if was_hit else Status.FILLED, ""
    return (
        Status.NOT_CACHEABLE,
        cause or "not kept: too large, no room or no lifetime?",
    )


def _is_held(connection: Connection, url: Url, most_bytes: int) -> bool | None:
    """None if the cache does not say.

    It asks for the last byte, as a cache also calls an item that is still arriving a hit.
    """
    headers = {"Range": "bytes=-1"}
    if connection.cache.is_forward:
        headers["Cache-Control"] = "only-if-cached"
    with connection.ask("GET", url, headers) as reply:
        if reply.status not in (*_WHOLE, 206, 416):  # An empty item has no last byte.
            if not (connection.cache.is_forward and reply.status == 504):
                _raise_if_passing(reply)
            return False
        if hit := _is_hit(connection.cache, reply):
            _read(connection, reply, most_bytes)
        return hit


def _is_hit(cache: CacheServer, reply: HTTPResponse) -> bool | None:
    """Each cache on the way adds its header, so the last one is that of the cache we asked."""
    if cache.software == "nginx":
        said = reply.getheader(cache.status_header)
        return None if said is None else said.split(",")[-1].strip().upper() in _NGINX_HITS
    if cache.software == "varnish":
        said = reply.getheader("X-Varnish")
        return None if said is None else len(said.split(",")[-1].split()) == 2
    # Others ignore `only-if-cached`, but give themselves away: nginx adds no Age; Varnish signs.
    is_varnish = "Varnish" in reply.getheader("Via", "").split(",")[-1]
    is_squid = not is_varnish or "X-Cache" in reply.headers or "Cache-Status" in reply.headers
    return True if is_squid and "Age" in reply.headers else None


def _read(
    connection: Connection, reply: HTTPResponse, most_bytes: int, step: Step | None = None
) -> None:
    total = 0
    if (reply.length or 0) > most_bytes:
        raise _TooLarge
    for count in connection.body(reply):
        total += count
        if step:
            step.fetched_bytes += count
        if total > most_bytes:
            raise _TooLarge


def _raise_if_passing(reply: HTTPResponse) -> None:
    if reply.status in (408, 429) or (reply.status >= 500 and reply.status != 501):
        asked = re.fullmatch(r"[0-9]{1,9}", reply.getheader("Retry-After", "").strip())
        wait = min(int(asked[0]), _LONGEST_RETRY_AFTER) if asked else 0
        raise RetryableError(f"HTTP {reply.status}", wait)


def _refusal(reply: HTTPResponse) -> str:
    if 300 <= reply.status < 400:
        return f"HTTP {reply.status}, a redirect, which is not followed"
    by_squid = " from the cache itself" if "X-Squid-Error" in reply.headers else ""
    return f"HTTP {reply.status}{by_squid}"


def _why_uncacheable(reply: HTTPResponse) -> str | None:
    """What in the origin's headers keeps a cache from serving the item again."""
    if found := _FORBIDS_STORING.search(reply.getheader("Cache-Control", "").lower()):
        return f"the origin sends Cache-Control: {found[0]}"
    if reply.getheader("Vary", "").strip() == "*":
        return "the origin sends Vary: *"
    return "the origin sets a cookie" if "Set-Cookie" in reply.headers else None
