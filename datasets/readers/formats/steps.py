"""Compiles a format string to the steps that the scanner takes along a line."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime

from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.format_strings import (
    CACHING_HEADERS,
    ISO,
    URLS,
    Token,
    Tokens,
    is_usable,
    tokens_of,
)
from cellcache.errors import InputError

ScanStep = tuple[int, int, int, int]
"""What to do, with which byte, the field that it fills, and the step's option.

For a text, the option is how often to pass that byte.
"""

# For each field, its role as `inspect` names it, and the kinds that can fill it by preference.
_FIELDS = {
    scan.EPOCH: ("time", ("seconds", "epoch")),
    scan.FRACTION: ("", ("fraction",)),
    scan.DATE: ("time", ("date", "utc")),
    scan.IDENTITY: ("user", ("identity",)),
    scan.CLIENT: ("user", ("client", "client name", "user", "login", "device")),
    scan.FORWARDED: ("forwarded", ("forwarded",)),
    scan.REQUEST: ("item", URLS[:1]),
    scan.METHOD: ("method", ("method",)),
    scan.URL: ("item", URLS[1:]),
    scan.QUERY: ("query", ("query",)),
    scan.HOST: ("host", ("host", "host header", "server name")),
    scan.STATUS: ("status", ("status", "first status")),
    scan.SIZE: ("size", ("size", "size with headers")),
    scan.TOTAL: ("total", ("total",)),
    scan.TYPE: ("type", ("type", "type header")),
    scan.RESULT: ("result", ("result", "result header")),
    scan.CACHE_CONTROL: ("cache_control", ("cache-control",)),
    scan.VARY: ("vary", ("vary",)),
    scan.ACCEPT_ENCODING: ("accept_encoding", ("accept-encoding",)),
    scan.ACCEPT_LANGUAGE: ("accept_language", ("accept-language",)),
    scan.CONTENT_ENCODING: ("content_encoding", ("content-encoding",)),
}
_MAY_HAVE_SPACES = ("identity", "user", "login", "words", "text", "type", "type header")
_UPSTREAM_LISTS = ("list", "result header")
_LISTS = ("client", "forwarded", *_UPSTREAM_LISTS)
_CHOSEN_BY_CLIENTS = ("user", "login", "text", "query", *URLS)
_MAY_BE_EMPTY = (*_CHOSEN_BY_CLIENTS, "method", "host", "host header")
_DECODED_PATH = re.compile(r"\$\{?(document_)?uri\b|%U")
_UP_TO_A_MARK = (scan.BEFORE, scan.BEFORE_DATE)
_DATES = {"date": "%d/%b/%Y:%H:%M:%S %z", "utc": "%d/%b/%Y:%H:%M:%S"}
_SHORTHANDS = {
    "%F": "%Y-%m-%d",
    "%T": "%H:%M:%S",
    "%R": "%H:%M",
    "%D": "%m/%d/%y",
    "%e": "%d",
    "%h": "%b",
}


@dataclass(frozen=True)
class CompiledFormat:
    name: str
    steps: list[ScanStep]
    date_format: str | None = None
    """For `strptime`, where the date is not of a usual form."""
    is_utc: bool = False
    fraction_digits: int = 3
    is_path_escaped: bool = False
    columns: dict[str, str] = field(default_factory=dict)

    def has(self, *fields: int) -> bool:
        return any(step[2] in fields for step in self.steps)


def compile_format(name: str, text: str, allows_empty: bool = False) -> CompiledFormat:
    """With `allows_empty`, two spaces are not padding: a word from the client is missing there."""
    tokens = tokens_of(text)
    if not is_usable(tokens):
        raise InputError(
            "reading.logformat needs a time and a URL: Squid's %ts and %ru, nginx's $time_local "
            "and $request, or Apache's %t and %r, for example."
        )
    chosen = _choose_fields(tokens)
    fields = {at: field for field, (at, _) in chosen.items()}
    tokens = [_as_text(token) for token in tokens]
    steps: list[ScanStep] = []
    for at, token in enumerate(tokens):
        ahead: Tokens = [*tokens[at + 1 : at + 7], "\n", "\n"]
        following, later = ahead[0], ahead[1:]
        if token == " ":  # A step up to a bracket or a quote has taken the spaces before it.
            if following == " " or (steps and steps[-1][0] in _UP_TO_A_MARK):
                continue
            if allows_empty and isinstance(following, Token) and following.kind in _MAY_BE_EMPTY:
                steps.append((scan.BYTE, scan.SPACE, scan.UNUSED, 0))
            else:
                steps.append((scan.GAP, 0, scan.UNUSED, 0))
        elif isinstance(token, str):
            steps += [(scan.BYTE, byte, scan.UNUSED, 0) for byte in token.encode(errors="replace")]
        elif isinstance(following, Token):
            raise InputError(
                f"reading.logformat has nothing between {token.spelled} and {following.spelled}, "
                "so they cannot be told apart."
            )
        else:
            kind, stop, passes = _step(token, following, later, is_stock=name == "squid")
            is_word = kind in (scan.WORD, scan.LOOSE_WORD, scan.NAME)
            if allows_empty and is_word and token.kind in _MAY_BE_EMPTY:
                passes = scan.MAY_BE_EMPTY
            steps.append(
                (kind, stop.encode(errors="replace")[0], fields.get(at, scan.UNUSED), passes)
            )
    if name == "squid":  # Squid 1 wrote no content type
        steps.insert(-2, (scan.MAY_END, 0, scan.UNUSED, 0))
    if name == "bunny":  # More fields follow its last bar.
        steps.append((scan.TEXT, ord("\n"), scan.UNUSED, 0))
    token_of = {field: token for field, (_, token) in chosen.items()}
    date, fraction, url = (token_of.get(each) for each in (scan.DATE, scan.FRACTION, scan.URL))
    return CompiledFormat(
        name,
        steps,
        date_format=_strftime(date) if date and date.argument not in ("", ISO) else None,
        is_utc=date is not None and date.kind == "utc",
        fraction_digits=int(fraction.argument) if fraction else 3,
        is_path_escaped=url is not None and url.kind == "escaped path",
        columns={_FIELDS[f][0]: token.spelled for f, token in token_of.items() if _FIELDS[f][0]},
    )


def _as_text(token: str | Token) -> str | Token:
    if isinstance(token, Token) and token.kind in CACHING_HEADERS:
        return token._replace(kind="text")
    return token


def _strftime(token: Token) -> str:
    given = "%Y-%m-%dT%H:%M:%S+00:00" if token.argument == ISO else token.argument
    return re.sub("%.", lambda x: _SHORTHANDS.get(x[0], x[0]), given or _DATES[token.kind])


def _step(token: Token, following: str, later: Tokens, is_stock: bool) -> tuple[int, str, int]:
    """The step for `token`, which the character `following` and then the `later` tokens follow."""
    if token.kind in _DATES:
        example = datetime(2000, 10, 10, tzinfo=UTC).strftime(_strftime(token))
        return scan.TEXT, following, example.count(following)
    if token.is_quotable:
        return scan.QUOTABLE, following, 0
    if token.kind == "client" and following == ":":
        return scan.ADDRESS, following, 0
    if following == " " and token.kind == "request":
        return scan.LOOSE_TEXT, following, 2
    if following == '"' and token.kind == "request":
        return scan.QUOTED_REQUEST, following, 0
    if following == " " and later[0] in ("[", '"') and token.kind in _MAY_HAVE_SPACES:
        is_identity = token.kind == "identity"
        if not _is_bracketed_date(later):
            return scan.BEFORE, str(later[0]), int(is_identity)
        needs = scan.IS_NOT_EMPTY if is_identity else 0
        if later[3:5] == [" ", '"']:
            needs |= scan.HAS_QUOTE
        return scan.BEFORE_DATE, "[", needs
    if following == " " and token.kind in _LISTS and not is_stock:
        return scan.LIST, following, scan.HAS_TURNS if token.kind in _UPSTREAM_LISTS else 0
    if following == " " and token.kind in ("user", "login"):
        return scan.NAME, following, 0
    if following == " " and (token.kind == "text" or _DECODED_PATH.search(token.spelled)):
        return scan.LOOSE_WORD, following, 0
    if following in " /:.\n":
        return scan.WORD, following, 0
    is_loose = following != '"' and token.kind in _CHOSEN_BY_CLIENTS
    return scan.LOOSE_TEXT if is_loose else scan.TEXT, following, 0


def _is_bracketed_date(tokens: Tokens) -> bool:
    """Whether they start with a date in brackets that has a colon, as nearly all have."""
    date = tokens[1]
    if not (isinstance(date, Token) and date.kind in _DATES):
        return False
    return tokens[0] == "[" and tokens[2] == "]" and ":" in _strftime(date)


def _choose_fields(tokens: Tokens) -> dict[int, tuple[int, Token]]:
    """For each field, the token that fills it and its position."""
    first = {x.kind: (at, x) for at, x in reversed(list(enumerate(tokens))) if isinstance(x, Token)}
    chosen = {}
    for each, (_, kinds) in _FIELDS.items():
        if kind := next((kind for kind in kinds if kind in first), None):
            chosen[each] = first[kind]
    if scan.EPOCH in chosen:
        chosen.pop(scan.DATE, None)
        if "seconds" not in first:
            chosen.pop(scan.FRACTION, None)
    if scan.REQUEST in chosen and "url" not in first:  # A bare path is the one after rewriting.
        chosen.pop(scan.URL, None)
    if "path" not in first or scan.REQUEST in chosen or "url" in first:
        chosen.pop(scan.QUERY, None)
    return chosen
