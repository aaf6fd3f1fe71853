"""The format strings of Squid, nginx, Apache and Varnish, as one list of tokens."""

import re
from typing import NamedTuple


class Token(NamedTuple):
    kind: str
    """What the field holds, in the words of `KINDS`; empty if it is of no use."""
    spelled: str
    argument: str = ""
    """A time's `strftime` format, or a fraction's number of digits."""
    is_quotable: bool = False
    """Whether the value is in quotes if it has spaces."""


Tokens = list[str | Token]
"""Literal characters and fields."""

ISO = "iso"
# For each kind, in order of preference: Squid's codes, nginx's variables, and Apache's codes.
KINDS = {
    "seconds": ("ts", "", "{sec}t {s}t"),
    "epoch": ("tS", "msec", "{msec}t {usec}t"),
    "fraction": ("tu", "", "{msec_frac}t {usec_frac}t"),
    "date": ("tl", "time_local time_iso8601", "t"),
    "utc": ("tg", "", ""),
    "identity": ("", "common_identity", ""),
    "client": (">a", "remote_addr proxy_protocol_addr", "a h {c}a {c}h"),
    "client name": (">A", "realip_remote_addr", ""),
    "user": ("un", "remote_user", "u"),
    "login": ("ul", "", ""),
    "device": (">eui", "", ""),
    "forwarded": ("", "proxy_add_x_forwarded_for", ""),
    "request": ("request", "request", "r"),
    "method": ("rm >rm", "request_method", "m"),
    "url": ("ru >ru", "request_uri", ""),
    "escaped path": ("rp >rp", "", ""),
    "path": ("", "uri document_uri", "U"),
    "query": ("", "args query_string is_args", "q"),
    "host": (">rd", "host", ""),
    "server name": ("", "server_name", "v V"),
    "status": (">Hs Hs", "status", ">s"),
    "first status": ("<Hs", "", "s <s"),
    "size": ("<st", "body_bytes_sent", "b B"),
    "size with headers": ("st", "bytes_sent", "O"),
    "total": ("", "object_size", ""),
    "type": ("mt", "", ""),
    "result": (
        "Ss",
        "upstream_cache_status",
        "{varnish:hitmiss}x {varnish:handling}x {cache-status}e",
    ),
    "words": ("", "_words", ""),
}
_SQUID, _NGINX, _APACHE = (
    {code: kind for kind, codes in KINDS.items() for code in codes[at].split()} for at in range(3)
)
_REQUEST_HEADERS = {
    "host": "host header",
    "accept-encoding": "accept-encoding",
    "accept-language": "accept-language",
    **dict.fromkeys(
        ("x-forwarded-for", "x-real-ip", "cf-connecting-ip", "true-client-ip"), "forwarded"
    ),
}
_REPLY_HEADERS = {
    "content-type": "type header",
    "cache-control": "cache-control",
    "vary": "vary",
    "content-encoding": "content-encoding",
    **dict.fromkeys(("x-cache-status", "x-cache", "cf-cache-status"), "result header"),
}
CACHING_HEADERS = (
    *("cache-control", "vary", "accept-encoding", "accept-language", "content-encoding"),
)
"""Kinds that are read as any other header's text is."""

_SQUID_CODE = re.compile(
    r"""%(?P<encoding>["\[\]'#/]?)-?\d*(?:\.(?P<digits>\d{1,2}))?
    (?:\{(?P<before>[^}]*)\})?(?:[a-z]+::)?
    (?P<code>[<>]{0,2}[A-Za-z_]+(?:(?<=ssl)[<>]\w+)?|[<>]{1,2})(?:\{(?P<after>[^}]*)\})?""",
    re.VERBOSE,
)
_NGINX_CODE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
_APACHE_CODE = re.compile(r"%!?[\d,]*(?P<which>[<>]?)(?:\{(?P<name>[^}]*)\})?(?P<code>\^?[A-Za-z])")
_TIMES = {"seconds", "epoch", "date", "utc"}
URLS = ("request", "url", "escaped path", "path")


def tokens_of(text: str) -> Tokens:
    """`text` may be a whole directive, as it stands in the server's configuration."""
    text = text.strip()
    if found := re.fullmatch(r"(?s)log_format\s+\S+\s+(?:escape=\w+\s+)?(.*?);?", text):
        return _nginx(_unquoted(found[1]))
    apache = r'(?:LogFormat|CustomLog\s+\S+)\s+"(.*)"(?:\s+[\w!=-]+)?'
    if found := re.fullmatch(rf"""{apache}|varnishncsa.*?-F\s*(['"])(.*)\2.*""", text):
        return _apache(found[1] or found[3] or "")
    tokens = _squid(re.sub(r"^logformat\s+\S+\s+", "", text))
    if is_usable(tokens):
        return tokens
    if _NGINX_CODE.search(text):
        return _nginx(_unquoted(text) if re.fullmatch(r"(?s)'.*';?", text) else text)
    return _apache(text)


def is_usable(tokens: Tokens) -> bool:
    kinds = {token.kind for token in tokens if isinstance(token, Token)}
    return bool(kinds & _TIMES and kinds.intersection(URLS))


def _unquoted(text: str) -> str:
    """nginx joins the strings of a directive."""
    parts = re.findall(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^\s;]+)""", text)
    return "".join("".join(part) for part in parts).replace("\\'", "'")


def _split(text: str, code: re.Pattern[str]) -> list[str | re.Match[str]]:
    text, at = text.replace("\\t", "\t").replace('\\"', '"'), 0
    parts: list[str | re.Match[str]] = []
    while at < len(text):
        parts.append(code.match(text, at) or text[at])
        last = parts[-1]
        at = last.end() if isinstance(last, re.Match) else at + 1 + text.startswith("%%", at)
    return parts


def _squid(text: str) -> Tokens:
    def token(found: re.Match[str]) -> Token:
        code, argument = found["code"], found["before"] or found["after"] or ""
        headers = {">h": _REQUEST_HEADERS, "<h": _REPLY_HEADERS}.get(code)
        kind = headers.get(argument.lower(), "text") if headers else _SQUID.get(code, "")
        if kind == "fraction":
            argument = found["digits"] or "3"
        return Token(kind, found[0], argument, found["encoding"] == "/")

    text = re.sub(r'"%>?rm %[\[\'#]?>?ru HTTP/%>?rv"', '"%request"', text)
    return [part if isinstance(part, str) else token(part) for part in _split(text, _SQUID_CODE)]


def _nginx(text: str) -> Tokens:
    def token(found: re.Match[str]) -> Token:
        name = found[1] or found[2]
        side, _, header = name.replace("_", "-").partition("http-")
        headers = {"": _REQUEST_HEADERS, "sent-": _REPLY_HEADERS, "upstream-": _REPLY_HEADERS}
        if header and side in headers:
            return Token(headers[side].get(header, "text"), found[0])
        kind = _NGINX.get(name) or "list" * name.startswith("upstream_")
        return Token(kind, found[0], ISO * (name == "time_iso8601"))

    parts = _split(text, _NGINX_CODE)
    return _merged([part if isinstance(part, str) else token(part) for part in parts])


def _apache(text: str) -> Tokens:
    tokens: Tokens = []
    for part in _split(text, _APACHE_CODE):
        if isinstance(part, str):
            tokens.append(part)
            continue
        code, name = part["code"], re.sub("^(begin|end):?", "", part["name"] or "")
        headers = {"i": _REQUEST_HEADERS, "o": _REPLY_HEADERS}.get(code)
        key = f"{{{name.lower()}}}{code}" if name else part["which"] * (code == "s") + code
        if headers:
            tokens.append(Token(headers.get(name.lower(), "text"), part[0]))
        elif code == "t" and not name:
            tokens += ["[", Token("date", part[0]), "]"]
        elif code == "t" and ("%" in name or key not in _APACHE):
            tokens.append(Token("date", part[0], name))
        else:
            digits = "6" if name.startswith("usec") else "3"
            tokens.append(Token(_APACHE.get(key, ""), part[0], digits * name.endswith("_frac")))
    return _merged(_one_date(tokens))


def _one_date(tokens: Tokens) -> Tokens:
    """Apache spells a time with a fraction as several fields in a row."""
    fields = [(at, x) for at, x in enumerate(tokens) if isinstance(x, Token)]
    run = [at for at, x in fields if x.kind in ("date", "fraction") and x.argument]
    if len(run) < 2 or any(run[0] < at < run[-1] and at not in run for at, _ in fields):
        return tokens
    parts = tokens[run[0] : run[-1] + 1]
    form = (x if isinstance(x, str) else x.argument if x.kind == "date" else "%f" for x in parts)
    return [*tokens[: run[0]], Token("date", "%t", "".join(form)), *tokens[run[-1] + 1 :]]


def _merged(tokens: Tokens) -> Tokens:
    """Fields with nothing between them are one, if together they spell a URL or are of no use."""
    parts_of_urls = {*URLS[1:], "query", "host", "host header", "server name"}
    merged: Tokens = []
    for token in tokens:
        last = merged[-1] if merged else ""
        if isinstance(token, Token) and isinstance(last, Token):
            kinds, spelled = {last.kind, token.kind}, last.spelled + token.spelled
            if kinds <= parts_of_urls:
                merged[-1] = Token("url" if kinds.intersection(URLS) else token.kind, spelled)
                continue
            if kinds <= {"", "text", *CACHING_HEADERS}:
                merged[-1] = Token("text", spelled)
                continue
        merged.append(token)
    return merged
