"""Compiles Squid `logformat` strings, the built-in formats among them, into scanner steps."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from cellcache.datasets.readers import scanner as scan
from cellcache.errors import InputError

_COMMON = '%>a %ui %un [%tl] "%rm %ru HTTP/%rv" %>Hs %<st'
_BUILT_IN = (
    ("squid", "%ts %tr %>a %Ss/%>Hs %<st %rm %ru %un %Sh/%<a %mt"),
    ("common", _COMMON),
    ("common", "%{Host}>h:%lp " + _COMMON),  # Apache's vhost_combined
)
_CODE = re.compile(
    r"""%["\[\]'#/]?-?(?P<width>\d*)(?:\.\d+)?(?:\{(?P<before>[^}]*)\})?(?:[a-z]+::)?
    (?P<code>[<>]{0,2}[A-Za-z_]+(?:(?<=ssl)[<>]\w+)?|[<>]{1,2})(?:\{(?P<after>[^}]*)\})?""",
    re.VERBOSE,
)
# The codes that can fill each field, in order of preference.
_FIELDS = {
    scan.EPOCH: ("ts", "tS"),
    scan.MILLISECONDS: ("tu",),
    scan.DATE: ("tl", "tg"),
    scan.CLIENT: (">a", ">A", "un", "ul", ">eui"),
    scan.REQUEST: ("request",),
    scan.METHOD: ("rm", ">rm"),
    scan.URL: ("ru", ">ru", "rp", ">rp"),
    scan.HOST: (">rd", ">h:host"),
    scan.STATUS: (">Hs", "Hs", "<Hs"),
    scan.SIZE: ("<st", "st"),
    scan.TYPE: ("mt", "<h:content-type"),
    scan.PORT: ("lp",),
}
_DEFAULT_DATE = "%d/%b/%Y:%H:%M:%S %z"
_SHORTHANDS = {
    "%F": "%Y-%m-%d",
    "%T": "%H:%M:%S",
    "%R": "%H:%M",
    "%D": "%m/%d/%y",
    "%e": "%d",
    "%h": "%b",
}

Step = tuple[int, int, int, int]
"""What to do, with which byte, the field that it fills, and how often to pass that byte."""

_WORD, _GAP = (scan.WORD, scan.SPACE, scan.UNUSED, 0), (scan.GAP, 0, scan.UNUSED, 0)
# How a line shows each kind of syslog header, RFC 5424's and the usual one, and the steps past it.
_SYSLOG: dict[str, list[Step]] = {
    r"<\d+>1 ": [(scan.BYTE, ord("<"), scan.UNUSED, 0), *[_WORD, _GAP] * 7],
    r"(<\d+>)?(\w{3} +\d+ |[\d-]{10}T)\d\d:\d\d:\d\d\S* (\S+ )?\S+: ": [
        (scan.TAG, 0, scan.UNUSED, 0),
        _GAP,
    ],
}


@dataclass(frozen=True)
class LogFormat:
    name: str
    steps: list[Step]
    date_format: str | None = None
    """For `strptime`, where it is not Squid's default."""
    is_utc: bool = False

    def has(self, *fields: int) -> bool:
        return any(step[2] in fields for step in self.steps)


def log_formats(kind: str, custom: str | None, head: list[str]) -> list[LogFormat]:
    """The formats to try on each line of a file that starts with the lines `head`."""
    if custom:
        form = _compile("custom", re.sub(r"^\s*logformat\s+\S+\s+", "", custom).strip())
        # A custom format may be loose enough to take a syslog header for its first fields.
        shown = (steps for mark, steps in _SYSLOG.items() if any(re.match(mark, x) for x in head))
        return [replace(form, steps=next(shown, []) + form.steps)]
    wanted = ("squid", "common") if kind == "auto" else (kind.replace("combined", "common"),)
    bare = [_compile(name, text) for name, text in _BUILT_IN if name in wanted]
    prefixes = [[], *_SYSLOG.values()]
    return [replace(form, steps=prefix + form.steps) for prefix in prefixes for form in bare]


def _tokens(text: str) -> list[str | tuple[str, str]]:
    """Literal characters, and `(code, argument)`."""
    text = re.sub(r'"%>?rm %[\[\'#]?>?r[up] HTTP/%>?rv"', '"%request"', text)
    text = text.replace("\\t", "\t").replace('\\"', '"')
    tokens: list[str | tuple[str, str]] = []
    at = 0
    while at < len(text):
        if match := _CODE.match(text, at):
            argument = match["before"] or match["after"] or ""
            is_header = match["code"] in (">h", "<h")
            tokens.append((match["code"] + f":{argument.lower()}" * is_header, argument))
            at = match.end()
        else:
            tokens.append(text[at])
            at += 2 if text.startswith("%%", at) else 1
    return tokens


def _compile(name: str, text: str) -> LogFormat:
    tokens = _tokens(text)
    fields = _choose_fields(tokens, is_custom=name == "custom")
    steps: list[Step] = []
    date_format, is_utc = _DEFAULT_DATE, False
    for at, token in enumerate(tokens):
        following = tokens[at + 1] if at + 1 < len(tokens) else "\n"
        if token == " ":
            steps += [_GAP] * (following != " ")
        elif isinstance(token, str):
            steps += [(scan.BYTE, byte, scan.UNUSED, 0) for byte in token.encode(errors="replace")]
        elif not isinstance(following, str):
            raise InputError(
                f"reading.logformat has nothing between %{token[0]} and %{following[0]}, "
                "so they cannot be told apart."
            )
        elif fields.get(at) == scan.DATE:
            date_format = re.sub(
                "%.", lambda x: _SHORTHANDS.get(x[0], x[0]), token[1] or date_format
            )
            is_utc = token[0] == "tg"
            example = datetime(2000, 10, 10, tzinfo=UTC).strftime(date_format)
            steps.append((scan.TEXT, _byte(following), scan.DATE, example.count(following)))
        else:
            field = fields.get(at, scan.UNUSED)
            steps.append((_scan_kind(field, following), _byte(following), field, 0))
    if name == "squid":  # Squid 1 wrote no content type
        steps.insert(-2, (scan.MAY_END, 0, scan.UNUSED, 0))
    return LogFormat(name, steps, None if date_format == _DEFAULT_DATE else date_format, is_utc)


def _byte(character: str) -> int:
    return character.encode(errors="replace")[0]


def _scan_kind(field: int, following: str) -> int:
    if field == scan.CLIENT and following == ":":
        return scan.ADDRESS
    return scan.WORD if following in " /:.\n" else scan.TEXT


def _choose_fields(tokens: list[str | tuple[str, str]], is_custom: bool) -> dict[int, int]:
    """The field that each token fills, by its position."""
    codes = [token[0] if isinstance(token, tuple) else "" for token in tokens]
    chosen = {}
    for field, wanted in _FIELDS.items():
        if code := next((code for code in wanted if code in codes), None):
            chosen[field] = codes.index(code)
    if scan.EPOCH in chosen:
        chosen.pop(scan.DATE, None)
    if "ts" not in codes and scan.EPOCH in chosen:
        chosen.pop(scan.MILLISECONDS, None)
    if is_custom:
        chosen.pop(scan.PORT, None)
    if not chosen.keys() & {scan.EPOCH, scan.DATE} or not chosen.keys() & {scan.URL, scan.REQUEST}:
        raise InputError("reading.logformat needs a time (%ts, %tl or %tg) and a URL (%ru or %rp).")
    return {at: field for field, at in chosen.items()}
