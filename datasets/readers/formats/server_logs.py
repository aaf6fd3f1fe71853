"""Proxy and web server logs, each described by a Squid `logformat` string.

They are streamed: memory holds a few numbers for each request, and each URL once.
"""

import re
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.files import OpenFile
from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.batches import (
    CompiledFormat,
    GrowingArray,
    Interner,
    LineBatch,
    ScanStep,
    line_batches,
)
from cellcache.datasets.readers.formats.format import LineFormat
from cellcache.datasets.readers.results import hits_of, place_of_result
from cellcache.datasets.readers.rows import ANONYMOUS, LARGEST_SIZE, NO_SIZE, Rows
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.values import ColumnContext, from_local, implausible, parse_dates
from cellcache.datasets.readers.web_rules import full_urls, sift_web_requests
from cellcache.errors import InputError

_KEPT_TEXTS = (scan.CLIENT, scan.URL, scan.TYPE, scan.HOST, scan.RESULT)
_HOPELESS_LINES = 1000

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
    scan.RESULT: ("Ss", "<h:x-cache-status", "<h:x-cache", "<h:cf-cache-status"),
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

_WORD, _GAP = (scan.WORD, scan.SPACE, scan.UNUSED, 0), (scan.GAP, 0, scan.UNUSED, 0)
# How a line shows each kind of syslog header, RFC 5424's and the usual one, and the steps past it.
_SYSLOG: dict[str, list[ScanStep]] = {
    r"<\d+>1 ": [(scan.BYTE, ord("<"), scan.UNUSED, 0), *[_WORD, _GAP] * 7],
    r"(<\d+>)?(\w{3} +\d+ |[\d-]{10}T)\d\d:\d\d:\d\d\S* (\S+ )?\S+: ": [
        (scan.TAG, 0, scan.UNUSED, 0),
        _GAP,
    ],
}


def read_log(opened: OpenFile, allowed: Mapping[str, LineFormat]) -> Rows | None:
    """None if no line of the first thousands fits a format."""
    tally = opened.tally
    formats = _formats_to_try(allowed, tally.reading.logformat, opened.head)
    interners = {field: Interner() for field in (*_KEPT_TEXTS, scan.METHOD)}
    codes = {field: GrowingArray(np.int32) for field in _KEPT_TEXTS}
    times, sizes, seen = GrowingArray(np.float64), GrowingArray(np.int64), Counter[str]()

    def number_texts(batch: LineBatch, rows: Ints) -> None:
        for field, column in codes.items():
            column.append(batch.codes(field, rows, interners[field]))

    # While one batch is sifted, the texts of the one before are numbered on another thread.
    with ThreadPoolExecutor(1) as thread:
        numbering: Future[None] = thread.submit(lambda: None)
        for batch in line_batches(opened.blocks, formats):
            for form, count in enumerate(np.bincount(batch.form[batch.form >= 0])):
                seen[formats[form].name] += int(count)
            if not seen.total() and batch.lines[-1] > _HOPELESS_LINES:
                return None
            time = _times(batch, formats[0], tally)
            rows = np.flatnonzero(_sift(batch, time, formats[0], interners[scan.METHOD], tally))
            times.append(time[rows])
            sizes.append(np.fmax(batch.numbers[scan.SIZE].take(rows), NO_SIZE).astype(np.int64))
            tally.check_so_far()
            before, numbering = numbering, thread.submit(number_texts, batch, rows)
            before.result()
        numbering.result()
    if not seen.total():
        return None
    tally.format = seen.most_common(1)[0][0]
    client, url, content_type, host, result = (
        Labels(codes[field].values(), interners[field].names()) for field in _KEPT_TEXTS
    )
    nameless = pc.is_in(client.names, pa.array(["", "-"], client.names.type))
    return Rows(
        time=times.values(),
        user=client.renamed(pc.if_else(nameless, ANONYMOUS, client.names)),
        item=url if host.names.to_pylist() in ([], [""]) else full_urls(host, url),
        size=sizes.values(),
        content_type=content_type,
        hit=hits_of(result),
    )


def _times(batch: LineBatch, form: CompiledFormat, tally: Tally) -> Floats:
    time = batch.numbers[scan.EPOCH].copy()
    dated = np.flatnonzero(batch.has(scan.DATE))
    if len(dated):
        dates = batch.labels(scan.DATE, dated)
        reading = tally.reading.model_copy(update={"timezone": "UTC"} if form.is_utc else {})
        if form.date_format is None:
            seconds = parse_dates(dates, ColumnContext(tally.file, batch.lines[dated], reading))
        else:
            seconds = _parse_custom(dates.names.to_pylist(), form.date_format, reading.timezone)
        time[dated] = seconds[dates.codes]
    if form.has(scan.MILLISECONDS):
        time = (time * 1000 + batch.numbers[scan.MILLISECONDS]) / 1000
    return time


def _parse_custom(dates: list[str], date_format: str, zone: str) -> Floats:
    def seconds(text: str) -> float:
        try:
            if date_format == "%s":
                return float(text)
            moment = datetime.strptime(text, date_format)
        except (ValueError, re.error):
            return np.nan
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    if not re.search("%[Yysc]", date_format):
        raise InputError("The time in reading.logformat has no year; log %ts or a whole date.")
    clock = np.array([seconds(text) for text in dates])
    return clock if re.search("%[zs]", date_format) else from_local(clock, zone)


def _sift(
    batch: LineBatch, time: Floats, form: CompiledFormat, methods: Interner, tally: Tally
) -> Bools:
    is_line = batch.form != scan.BLANK
    tally.lines += int(np.count_nonzero(is_line))
    faults = {
        "it does not fit the log's format": batch.form == scan.NO_FORMAT,
        "the time cannot be read": implausible(time) & is_line,
        "the size cannot be read": batch.numbers[scan.SIZE] > LARGEST_SIZE,
    }
    keep = tally.sift(batch.lines, faults) & is_line
    has_method = form.has(scan.METHOD, scan.REQUEST)
    method = None
    if has_method:
        method = Labels(batch.codes(scan.METHOD, np.arange(len(keep)), methods), methods.names())
    status = batch.numbers[scan.STATUS] if form.has(scan.STATUS) else None
    is_query = batch.containing(scan.URL, tally.reading.skip_urls)
    keep = sift_web_requests(tally, keep, method, status, is_query)
    return keep & tally.sift(batch.lines, {"no URL": keep & ~batch.has(scan.URL)})


def _formats_to_try(
    allowed: Mapping[str, LineFormat], custom: str | None, head: list[str]
) -> list[CompiledFormat]:
    """The formats to try on each line of a file that starts with the lines `head`."""
    if custom:
        form = _compile_format("custom", re.sub(r"^\s*logformat\s+\S+\s+", "", custom).strip())
        # A custom format may be loose enough to take a syslog header for its first fields.
        shown = (steps for mark, steps in _SYSLOG.items() if any(re.match(mark, x) for x in head))
        return [replace(form, steps=next(shown, []) + form.steps)]
    bare = [_compile_format(name, text) for name, form in allowed.items() for text in form.patterns]
    if (place := place_of_result(head)) is not None:  # As operators append it to a stock format.
        step = (scan.FROM_END, 0, scan.RESULT, place)
        bare = [f if f.has(scan.RESULT) else replace(f, steps=[*f.steps, step]) for f in bare]
    # One file may mix formats, as long as their times and rules are read alike.
    groups: dict[object, list[CompiledFormat]] = {}
    for prefix, form in product([[], *_SYSLOG.values()], bare):
        fields = (
            form.has(scan.MILLISECONDS),
            form.has(scan.STATUS),
            form.has(scan.METHOD, scan.REQUEST),
        )
        group = groups.setdefault((form.date_format, form.is_utc, fields), [])
        group.append(replace(form, steps=prefix + form.steps))

    def lines_that_fit(formats: list[CompiledFormat]) -> int:
        batches = line_batches(["".join(f"{line}\n" for line in head).encode()], formats)
        return sum(int(np.count_nonzero(batch.form >= 0)) for batch in batches)

    return max(groups.values(), key=lines_that_fit) if len(groups) > 1 else groups.popitem()[1]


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


def _compile_format(name: str, text: str) -> CompiledFormat:
    tokens = _tokens(text)
    fields = _choose_fields(tokens, is_custom=name != "common")
    steps: list[ScanStep] = []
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
    return CompiledFormat(
        name, steps, None if date_format == _DEFAULT_DATE else date_format, is_utc
    )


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
