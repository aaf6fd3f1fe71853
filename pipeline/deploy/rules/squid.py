"""Rules for Squid's `include`.

Squid tries regular expressions one by one. So each request's URL is copied to an annotation,
which the `note` ACL looks up in a sorted set.
"""

from collections.abc import Iterator
from datetime import datetime
from urllib.parse import quote

from cellcache.pipeline.deploy.rules.ruleset import STATUSES, Ruleset, digits_below

_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905


def spelling(key: str) -> str:
    """As Squid escapes it in an annotation."""
    return quote(key, safe="/%!$&()*+,;=@:?", encoding="latin-1").replace("~", "%7E")


def lines(rules: Ruleset | None) -> Iterator[str]:
    if rules is None:
        return
    # Values are split at the character after -m, which Squid escapes in a URL.
    yield "acl cellcache_note annotate_transaction -m=^ cellcache=1"
    yield "configuration_includes_quoted_values on"
    yield 'acl cellcache_note annotate_transaction cellcache_url="%>rd%>rp^%>rp"'
    yield "configuration_includes_quoted_values off"
    yield from (f"acl cellcache_host dstdom_regex -n -i {host}" for host in rules.host_patterns())
    yield f"acl cellcache_status http_status {' '.join(map(str, STATUSES))}"
    yield "# Squid has no ACL for today's date, so the answer's Date tells whether the rules hold."
    yield f"acl cellcache_current rep_header Date {_dates_before(rules.end)}"
    conditions = ["cellcache_status", "cellcache_host", "cellcache_current"]
    if rules.exempt:
        yield from (f"acl cellcache_exempt urlpath_regex {x}" for x in rules.exempt_patterns())
        conditions.append("!cellcache_exempt")
    if rules.up_to_bytes:
        yield f"acl cellcache_small rep_header Content-Length {rules.small_pattern()}"
        conditions.append("!cellcache_small")
    yield from (f"acl cellcache_listed note -m=^ cellcache_url {key}" for key in rules.keys)
    yield f"store_miss deny {' '.join(conditions)} cellcache_note !cellcache_listed"


def _dates_before(end: datetime) -> str:
    """Matches earlier dates like `Thu, 24 Dec 2026 09:30:00 GMT`."""
    month, year = _MONTHS[end.month - 1], str(end.year)
    earlier = [
        *(f".......{years}" for years in digits_below(year)),
        *(f"...{months}.{year}" for months in _MONTHS[: end.month - 1]),
        *(f"{days}.{month}.{year}" for days in digits_below(f"{end:%d}")),
        *(f"{end:%d}.{month}.{year}.{times}" for times in digits_below(f"{end:%H:%M:%S}")),
    ]
    return f"^...,.({'|'.join(earlier)})"
