"""What the headers of a cache's reply say."""

import math
import re
import time
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.client import HTTPResponse

from cellcache.datasets.expiry.spelling import lifetime_in
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.connection import RetryableError

_LONGEST_RETRY_AFTER = 60
_NGINX_HITS = ("HIT", "REVALIDATED")
_FORBIDS_STORING = re.compile(r"\b(no-store|private|no-cache|(?:s-maxage|max-age)=0)\b")
# A browser's plain request has none of these, like ours.
_USUALLY_ABSENT = {"origin", "access-control-request-headers", "access-control-request-method"}


def is_hit(cache: CacheServer, reply: HTTPResponse) -> bool | None:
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


def refusal(reply: HTTPResponse) -> str:
    if 300 <= reply.status < 400:
        return f"HTTP {reply.status}, a redirect, which is not followed"
    by_squid = " from the cache itself" if "X-Squid-Error" in reply.headers else ""
    return f"HTTP {reply.status}{by_squid}"


def why_uncacheable(reply: HTTPResponse) -> str | None:
    """What in the origin's headers keeps a cache from serving the item again."""
    if found := _FORBIDS_STORING.search(reply.getheader("Cache-Control", "").lower()):
        return f"the origin sends Cache-Control: {found[0]}"
    if reply.getheader("Vary", "").strip() == "*":
        return "the origin sends Vary: *"
    return "the origin sets a cookie" if "Set-Cookie" in reply.headers else None


def has_lifetime(reply: HTTPResponse) -> bool:
    return "age=" in reply.getheader("Cache-Control", "").lower() or "Expires" in reply.headers


def stated_lifetime(reply: HTTPResponse) -> float | None:
    """The seconds for which the origin lets a copy be served, if there are any."""
    seconds = lifetime_in(reply.getheader("Cache-Control", ""))
    if math.isnan(seconds) and (date := _moment(reply.getheader("Date", ""))):
        seconds = _moment(reply.getheader("Expires", "")) - date
    return seconds if 0 < seconds < math.inf else None


def varies_by(cache: CacheServer, reply: HTTPResponse) -> set[str]:
    """The request headers, in lower case, by which the cache keeps variants that users ask for."""
    names = set(re.findall(r"[\w-]+", reply.getheader("Vary", "").lower())) - _USUALLY_ABSENT
    # Varnish keeps one copy, and unzips it for those who need that.
    return names - {"accept-encoding"} if cache.software == "varnish" else names


def raise_if_passing(reply: HTTPResponse) -> None:
    if reply.status in (408, 429) or (reply.status >= 500 and reply.status != 501):
        raise RetryableError(f"HTTP {reply.status}", min(_retry_after(reply), _LONGEST_RETRY_AFTER))


def _retry_after(reply: HTTPResponse) -> float:
    """Seconds. A date is held against the server's own clock, if it gives that."""
    asked = reply.getheader("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]{1,9}", asked):
        return int(asked)
    return max(_moment(asked) - (_moment(reply.getheader("Date", "")) or time.time()), 0)


def _moment(date: str) -> float:
    """0 if it is no date."""
    try:
        moment = parsedate_to_datetime(date)
    except (ValueError, OverflowError):
        return 0
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
