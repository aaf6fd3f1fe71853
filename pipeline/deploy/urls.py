"""From a plan's items, which come from logs and cannot be trusted, to URLs that may be fetched."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from string import punctuation
from urllib.parse import quote, unquote

from cellcache.datasets.expiry.variants import VARIANT_MARK, variant_headers
from cellcache.errors import InputError

_HOST = r"(?P<host>[a-z0-9_-]+(?:\.[a-z0-9_-]+)*\.?|\[[0-9a-f:.]+\])(?::(?P<port>\d{1,5}))?"
# Narrower than any URL parser, so that we and the cache cannot disagree about the host.
_URL = re.compile(
    rf"(?P<scheme>https?)://(?P<authority>{_HOST})(?P<target>[/?][^#]*)?(#.*)?", re.I | re.A
)
_ALLOWED = re.compile(rf"(?P<below>\*\.)?{_HOST}", re.I | re.A)
_HAS_SCHEME = re.compile(r"[a-z][a-z0-9+.-]*://", re.I)
_NEVER_IN_A_URL = re.compile(r"[\x00-\x1f\x7f\\]")
_DEFAULT_PORTS = {"http": 80, "https": 443}
_ITEM = "{item}"
_SCHEMES_ALONE = (f"http://{_ITEM}", f"https://{_ITEM}")
# How nginx and Apache log a quote, or a byte beyond ASCII, that a client sent unescaped.
_LOGGED_BYTE = re.compile(r'\\(?:x(22|[89a-fA-F][0-9a-fA-F])|")')


class UnfitItem(Exception):
    """The message says why the item is not fetched."""


@dataclass(frozen=True)
class Url:
    scheme: str
    authority: str
    target: str
    """The path and the query as they are sent. Its characters are bytes."""
    headers: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    """Those that choose its variant, if the item is one."""

    @property
    def host(self) -> str:
        return re.sub(r"\.?(:\d+)?$", "", self.authority.lower())

    @property
    def escaped_target(self) -> str:
        return quote(self.target, safe=punctuation, encoding="latin-1")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.escaped_target}"


class AllowedUrls:
    """The hosts that the user allows, and the template for items that are not URLs."""

    def __init__(self, hosts: str | Iterable[str], template: str | None = None) -> None:
        self._allowed = {_allowed(host) for host in ([hosts] if isinstance(hosts, str) else hosts)}
        if not self._allowed:
            raise InputError(
                "URLs from a log cannot be trusted. Name each host that may be fetched, "
                "such as --allow-host www.example.org."
            )
        self._template = template
        is_scheme_alone = template in _SCHEMES_ALONE
        self._site = None if template is None or is_scheme_alone else self._site_of(template)

    @property
    def hosts(self) -> list[str]:
        """Without their ports."""
        return sorted({name for name, _ in self._allowed})

    def adds(self, text: str) -> bool:
        """Whether the template puts `text` in every URL."""
        return text in (self._template or "").replace(_ITEM, "\0")

    def keys_of(self, item: str, url: Url) -> set[str]:
        """What an admission list needs for the item. One without a host holds for any allowed."""
        host = "" if self._site and not _HAS_SCHEME.match(item) else url.host
        return {host + url.target, host + url.escaped_target}

    def url_of(self, item: str) -> Url:
        item, _, variant = item.partition(VARIANT_MARK)
        return replace(self._plain_url_of(item), headers=variant_headers(variant))

    def _plain_url_of(self, item: str) -> Url:
        if _HAS_SCHEME.match(item):
            return self._checked(item)
        if self._template is None:
            example = "" if item.find("/") <= 0 else f", such as https://{_ITEM} for HOST/PATH"
            raise UnfitItem(f"not a URL; give --url-template{example}")
        if self._site is None:
            return self._checked(self._template.replace(_ITEM, item))
        if {".", ".."} & set(re.split(r"[/\\;]", unquote(item.partition("?")[0]))):
            raise UnfitItem("it would lead out of the template's path")
        is_path = item.startswith("/") and "?" not in self._template
        if is_path:  # As a web server logs it: already escaped.
            text = self._template.replace(f"/{_ITEM}", _ITEM).replace(_ITEM, item)
        else:
            text = self._template.replace(_ITEM, quote(item))
        url = self._checked(text)
        if url.authority != self._site:
            raise UnfitItem("it would change the template's host")
        return url

    def _site_of(self, template: str) -> str:
        try:
            if _ITEM not in template:
                raise UnfitItem(f"it has no {_ITEM}")
            return self._checked(template.replace(_ITEM, "/")).authority
        except UnfitItem as fault:
            raise InputError(
                f"The URL template {template!r} cannot be used: {fault}. Write it like "
                f"http://cdn.example.org/films/{_ITEM}.mp4, and give its host to --allow-host."
            ) from None

    def _checked(self, text: str) -> Url:
        found = (
            None if _NEVER_IN_A_URL.search(_LOGGED_BYTE.sub("-", text)) else _URL.fullmatch(text)
        )
        if not found:
            raise UnfitItem("not a plain http or https URL")
        scheme, host = found["scheme"].lower(), found["host"].lower().removesuffix(".")
        port = int(found["port"] or _DEFAULT_PORTS[scheme])
        names = [host, *(f"*{host[dot.start() :]}" for dot in re.finditer(r"\.", host))]
        ports = [port, None] if port == _DEFAULT_PORTS[scheme] else [port]
        if not any((name, each) in self._allowed for name in names for each in ports):
            raise UnfitItem("its host is not on the list")
        target = _LOGGED_BYTE.sub(_byte, quote(found["target"] or "", safe=punctuation))
        return Url(scheme, found["authority"], target if target[:1] == "/" else f"/{target}")


def _byte(logged: re.Match[str]) -> str:
    return chr(int(logged[1], 16)) if logged[1] else '"'


def _allowed(entry: str) -> tuple[str, int | None]:
    if not (found := _ALLOWED.fullmatch(entry.strip())):
        raise InputError(
            f"{entry!r} is not a host. Write it like example.org, *.example.org or "
            "example.org:8080, with no scheme or path."
        )
    name = (found["below"] or "") + found["host"].lower().removesuffix(".")
    return name, int(found["port"]) if found["port"] else None
