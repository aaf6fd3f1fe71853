"""Compiles a format string to the steps that the scanner takes along a line."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime

from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.format_strings import (
    ISO,
    URLS,
    Token,
    Tokens,
    is_usable,
    tokens_of,
)
from cellcache.errors import InputError

ScanStep = tuple[int, int, int, int]
"""What to do, with which byte, the field that it fills, and how often to pass that byte."""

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
}
_MAY_HAVE_SPACES = ("identity", "user", "login", "words", "text", "type", "type header")
_LISTS = ("client", "forwarded", "list", "result header")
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


def compile_format(name: str, text: str) -> CompiledFormat:
    tokens = tokens_of(text)
    if not is_usable(tokens):
        raise InputError(
            "reading.logformat needs a time and a URL: Squid's %ts and %ru, nginx's $time_local "
            "and $request, or Apache's %t and %r, for example."
        )
    chosen = _choose_fields(tokens)
    fields = {at: field for field, (at, _) in chosen.items()}
    steps: list[ScanStep] = []
    for at, token in enumerate(tokens):
        following, later = [*tokens[at + 1 : at + 3], "\n", "\n"][:2]
        if token == " ":  # A step up to a bracket or a quote has taken the spaces before it.
            is_taken = following == " " or (steps and steps[-1][0] == scan.BEFORE)
            steps += [(scan.GAP, 0, scan.UNUSED, 0)] * (not is_taken)
        elif isinstance(token, str):
            steps += [(scan.BYTE, byte, scan.UNUSED, 0) for byte in token.encode(errors="replace")]
        elif isinstance(following, Token):
            raise InputError(
                f"reading.logformat has nothing between {token.spelled} and {following.spelled}, "
                "so they cannot be told apart."
            )
        else:
            kind, stop, passes = _step(token, following, later, is_stock=name == "squid")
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


def _strftime(token: Token) -> str:
    given = "%Y-%m-%dT%H:%M:%S+00:00" if token.argument == ISO else token.argument
    return re.sub("%.", lambda x: _SHORTHANDS.get(x[0], x[0]), given or _DATES[token.kind])


def _step(token: Token, following: str, later: str | Token, is_stock: bool) -> tuple[int, str, int]:
    if token.kind in _DATES:
        example = datetime(2000, 10, 10, tzinfo=UTC).strftime(_strftime(token))
        return scan.TEXT, following, example.count(following)
    if token.is_quotable:
        return scan.QUOTABLE, following, 0
    if token.kind == "client" and following == ":":
        return scan.ADDRESS, following, 0
    if following == " " and token.kind == "request":
        return scan.TEXT, following, 2
    if following == " " and later in ("[", '"') and token.kind in _MAY_HAVE_SPACES:
        return scan.BEFORE, str(later), int(token.kind == "identity")
    if following == " " and token.kind in _LISTS and not is_stock:
        return scan.LIST, following, 0
    return scan.WORD if following in " /:.\n" else scan.TEXT, following, 0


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
