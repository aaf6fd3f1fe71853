"""How an item's id names one variant of a URL: `/a.css#vary:accept-encoding=gzip`."""

import re
from urllib.parse import parse_qsl, quote, unquote

VARIANT_MARK = "#vary:"
"""No request has a #, so no URL is taken for a variant."""
VARYING_HEADERS = ("accept-encoding", "accept-language")
_LONGEST_VALUE = 200


def spelled_header(name: str, logged: str) -> str:
    """As a pair of a query, and then `&`. It is empty if the request lacked the header."""
    value = _tame(unquote(logged))
    return "" if value in ("", "-") else f"{name}={quote(value, safe=',')}&"


def variant_headers(variant: str) -> tuple[tuple[str, str], ...]:
    """The request headers in the text after `VARIANT_MARK`."""
    pairs = parse_qsl(variant)
    return tuple((name.title(), _tame(value)) for name, value in pairs if name in VARYING_HEADERS)


def _tame(value: str) -> str:
    """Clients choose these texts, and `warm` sends them, so only a list's characters stay."""
    return re.sub(r"[^\w ,;=.*-]", "", value, flags=re.ASCII)[:_LONGEST_VALUE].strip()
