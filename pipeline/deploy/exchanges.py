"""The requests that fill and check one item."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from http.client import HTTPResponse

from cellcache.datasets.expiry.spelling import UNSTORABLE
from cellcache.pipeline.deploy import replies
from cellcache.pipeline.deploy.account import IN_CACHE, Result, Status, Step
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.connection import Connection
from cellcache.pipeline.deploy.urls import Url
from cellcache.units import format_bytes

_WHOLE = (200, 203)
_SETTLING_SECONDS = 0.2
# A full Squid frees memory once a second, and keeps nothing new meanwhile.
_SQUID_FREES_SECONDS = 1.1
_SQUID_LARGEST_IN_MEMORY = 512 * 1024
_TOO_LARGE_FOR_SQUID = (
    "probably too large: by default Squid keeps 512 KB in memory (maximum_object_size_in_memory), "
    "and 4 MB in a cache_dir (maximum_object_size)"
)
_MORE_FETCHES = {"squid": 2, "nginx": 1, "varnish": 0}
_WHY_NOT_KEPT = {
    "squid": "is it full, or do its rules bar the item?",
    "nginx": "do its rules bar the item, or is proxy_cache_min_uses high (give `min_uses`)?",
    "varnish": "is it full, or does its VCL bar the item?",
}


class _TooLarge(Exception):
    pass


class _Refused(Exception):
    pass


def hold(connection: Connection, step: Step, url: Url, most_bytes: int) -> Result:
    """Make sure that the cache holds the item, in each variant that its entry names."""
    first, *others = _variants(connection)
    try:
        exchange = _Exchange(connection, step, url, most_bytes, first)
        result = exchange.hold()
        for variant in others if "accept-encoding" in exchange.varies_by else ():
            more = replace(exchange, variant=variant).hold()
            result = more if result[0] in IN_CACHE and more[0] != Status.HELD else result
    except _TooLarge:
        return Status.REFUSED, f"over {format_bytes(most_bytes)}, more than the cache's whole plan"
    except _Refused as refusal:
        return Status.REFUSED, str(refusal)
    sent = (*connection.cache.headers, *first, *dict(url.headers))
    unnamed = exchange.varies_by - {name.lower() for name in sent}
    if result[0] in IN_CACHE and unnamed:
        name = min(unnamed).title()
        key = "accept_encodings" if name == "Accept-Encoding" else "headers"
        return Status.ONE_VARIANT, (
            f"the origin sends Vary: {name}, so users who send that will miss; give their values "
            f"in the entry's `{key}`"
        )
    return result


def recheck(connection: Connection, step: Step, url: Url, most_bytes: int) -> Result:
    """See that the fills that came after this one have not pushed it out."""
    # The variant that was filled first is the first to go.
    variant = _variants(connection)[0]
    with suppress(_TooLarge):
        if _Exchange(connection, step, url, most_bytes, variant).is_held():
            return step.status, ""
    return Status.LOST, "held at first, but expired or pushed out by the end; is the cache full?"


def _variants(connection: Connection) -> list[dict[str, str]]:
    return [{"Accept-Encoding": value} for value in connection.cache.accept_encodings] or [{}]


def _why_unconfirmed(cache: CacheServer) -> str:
    sign = {"squid": "Age", "nginx": cache.status_header, "varnish": "X-Varnish"}[cache.software]
    return (
        f"fetched, but the cache does not tell its hits as {cache.software} does; check its "
        f"`software`, and that it sends the header {sign}"
    )


@dataclass
class _Exchange:
    """The requests for one variant of an item."""

    connection: Connection
    step: Step
    url: Url
    most_bytes: int
    variant: Mapping[str, str]
    varies_by: frozenset[str] = frozenset()
    takes_ranges: bool = False
    """These two are as the replies have shown."""

    def hold(self) -> Result:
        cache, limiter = self.connection.cache, self.connection.limiter
        # Only Squid can be asked without fetching. A reverse proxy tells as it starts to answer.
        if cache.is_forward and self.is_held():
            return Status.HELD, ""
        if cache.address in limiter.full_caches:
            limiter.wait_turn(cache.address, _SQUID_FREES_SECONDS)
        before = self.step.fetched_bytes
        reply, was_hit = self._fetch()
        cause = replies.why_uncacheable(reply)
        is_large = cache.is_forward and self.step.fetched_bytes - before > _SQUID_LARGEST_IN_MEMORY
        if (held := self.is_held()) and was_hit:
            return Status.FILLED if self._is_sliced(fetch_rest=True) else Status.HELD, ""
        if held is False and not cause:
            # Only nginx is often told to store what has no lifetime.
            is_likely = replies.has_lifetime(reply) or cache.software == "nginx"
            held = self._insist(_MORE_FETCHES[cache.software] * (is_likely and not is_large))
        if held is None:
            return Status.UNCONFIRMED, _why_unconfirmed(cache)
        if held:
            self._is_sliced(fetch_rest=False)
            return Status.FILLED, ""
        if cause or is_large:
            self.step.lifetime = UNSTORABLE
            return Status.NOT_CACHEABLE, cause or _TOO_LARGE_FOR_SQUID
        lifetime = "" if replies.has_lifetime(reply) else "the origin gives no lifetime; or "
        return Status.NOT_KEPT, lifetime + _WHY_NOT_KEPT[cache.software]

    def is_held(self) -> bool | None:
        """None if the cache does not say.

        It asks for the last byte, as a cache also calls an item that is still arriving a hit.
        """
        cache, headers = self.connection.cache, {**self.variant, "Range": "bytes=-1"}
        if cache.is_forward:
            headers["Cache-Control"] = "only-if-cached"
        with self.connection.ask("GET", self.url, headers) as reply:
            if reply.status not in (*_WHOLE, 206, 416):  # An empty item has no last byte.
                if not (cache.is_forward and reply.status == 504):
                    replies.raise_if_passing(reply)
                return False
            self.varies_by |= replies.varies_by(cache, reply)
            self.takes_ranges = reply.status == 206
            hit = replies.is_hit(cache, reply)
            if hit:
                self.step.lifetime = replies.stated_lifetime(reply)
            # nginx may ignore the range, but its hits are complete.
            if hit and (self.takes_ranges or cache.software != "nginx"):
                self._read(reply, is_fetch=False)
            return hit

    def _fetch(self) -> tuple[HTTPResponse, bool]:
        """The reply, and whether it was a hit."""
        cache = self.connection.cache
        with self.connection.ask("GET", self.url, self.variant) as reply:
            if reply.status not in _WHOLE:
                replies.raise_if_passing(reply)
                raise _Refused(replies.refusal(reply))
            if not (was_hit := not cache.is_forward and bool(replies.is_hit(cache, reply))):
                self._read(reply)
        return reply, was_hit

    def _insist(self, fetches: int) -> bool | None:
        """The cache may still be writing the item, have had no room, or be counting its uses."""
        cache, limiter = self.connection.cache, self.connection.limiter
        limiter.sleep(_SETTLING_SECONDS)
        held = self.is_held()
        for _ in range(max(fetches, cache.min_uses // 2)):
            if held is not False:
                break
            if cache.is_forward:
                limiter.wait_turn(cache.address, _SQUID_FREES_SECONDS)
            self._fetch()
            if (held := self.is_held()) and cache.is_forward:
                limiter.full_caches.add(cache.address)
        return held

    def _is_sliced(self, fetch_rest: bool) -> bool:
        """With nginx's `slice`, hits at both ends say nothing of the middle.

        Only an item in one piece is served in two ranges. Any other is sent whole, and reading it
        makes nginx fetch the slices that it lacks.
        """
        if self.connection.cache.software != "nginx" or not self.takes_ranges:
            return False
        headers = {**self.variant, "Range": "bytes=0-0,-1"}
        with self.connection.ask("GET", self.url, headers) as reply:
            replies.raise_if_passing(reply)
            self.step.sliced = reply.status in _WHOLE and reply.length != 1
            if self.step.sliced and fetch_rest:
                self._read(reply)
        return self.step.sliced

    def _read(self, reply: HTTPResponse, is_fetch: bool = True) -> None:
        total = 0
        if (reply.length or 0) > self.most_bytes:
            raise _TooLarge
        for count in self.connection.body(reply):
            total += count
            self.step.fetched_bytes += count * is_fetch
            if total > self.most_bytes:
                raise _TooLarge
