"""Proxy and web server logs, each described by a format string.

They are streamed: memory holds a few numbers for each request, and each URL once.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.columns import GrowingColumn, is_long
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.contents import ADDRESS
from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.batches import (
    LineBatch,
    line_batches,
    scanned,
)
from cellcache.datasets.readers.formats.format import LineFormat
from cellcache.datasets.readers.formats.identities import split_identities
from cellcache.datasets.readers.formats.interning import Interner
from cellcache.datasets.readers.formats.steps import CompiledFormat, compile_format
from cellcache.datasets.readers.headers import HEADER_ROLES, stated_lifetimes, variants
from cellcache.datasets.readers.layouts import COMMON
from cellcache.datasets.readers.opening import OpenFile
from cellcache.datasets.readers.results import hits_of, place_of_result, results_of, software_of
from cellcache.datasets.readers.rows import CONDITIONAL, LARGEST_SIZE, NO_SIZE, Rows
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.values import (
    ColumnContext,
    from_local,
    implausible,
    in_seconds,
    parse_dates,
)
from cellcache.datasets.readers.web_fields import (
    clients,
    full_urls,
    least_sizes,
    range_bounds,
    with_queries,
    without_keys,
)
from cellcache.datasets.readers.web_rules import (
    PARTIAL_CONTENT,
    note_query_keys,
    sift_web_requests,
)
from cellcache.errors import InputError

_KEPT_TEXTS = (scan.CLIENT, scan.URL, scan.TYPE, scan.HOST, scan.RESULT)
_HEADERS = dict(zip(HEADER_ROLES, range(scan.CACHE_CONTROL, scan.REQUEST), strict=True))
_RARE_TEXTS = (scan.FORWARDED, scan.IDENTITY, *_HEADERS.values())
_HOPELESS_LINES = 1000
_ALWAYS_TRIED = ("squid", "common")
_EASILY_SPELLED = ("alb", "bunny", "s3")
"""A client can make a line of another format fit these, by its name, its agent or its URL."""
# nginx's own configuration has this after the user agent.
_FORWARDED = re.compile(rf'" \d+ \S+ "[^"]*" "[^"]*" "{ADDRESS}[",]')
_WITH_FORWARDED = f'{COMMON.patterns[0]} "$_" "$_" "$http_x_forwarded_for"'
_ESCAPED_BY_SQUID = "~[]{}|^'"

_compiled = lru_cache(64)(compile_format)


def read_log(opened: OpenFile, allowed: Mapping[str, LineFormat]) -> Iterator[Rows]:
    """In pieces that fit in memory. There is none if no line of the first thousands fits."""
    formats, seen = _formats_to_try(opened, allowed), Counter[int]()
    reader = _Reader(formats, opened.tally, seen)
    # While one batch is sifted, the texts of the one before are numbered on another thread.
    with ThreadPoolExecutor(1) as thread:
        numbering: Future[None] = thread.submit(lambda: None)
        for batch in line_batches(opened.blocks, formats):
            if is_long(reader.count + len(batch.lines)) and reader.count:
                numbering.result()
                yield reader.rows()
                reader = _Reader(formats, opened.tally, seen)
            rows = reader.sift(batch)
            if not seen.total() and batch.lines[-1] > _HOPELESS_LINES:
                return
            opened.tally.check_so_far()
            before, numbering = numbering, thread.submit(reader.number_texts, batch, rows)
            before.result()
        numbering.result()
    if seen.total():
        yield reader.rows()


class _Reader:
    """The `formats` agree in how their times are read, and in which rules apply to them."""

    def __init__(self, formats: list[CompiledFormat], tally: Tally, seen: Counter[int]) -> None:
        """`seen` counts the lines of each format in the whole file."""
        self.formats, self._tally, self._form, self.seen = formats, tally, formats[0], seen
        rare = [field for field in _RARE_TEXTS if any(form.has(field) for form in formats)]
        self._interners = {field: Interner() for field in (*_KEPT_TEXTS, *rare, scan.METHOD)}
        self._codes = {field: GrowingColumn(np.int32) for field in (*_KEPT_TEXTS, *rare)}
        self._times, self._sizes = GrowingColumn(np.float64), GrowingColumn(np.int64)
        self._part_rows, self._parts = GrowingColumn(np.int64), GrowingColumn(np.int64)
        self._range_starts, self._conditional_rows = (
            GrowingColumn(np.int64),
            GrowingColumn(np.int64),
        )
        self.count = 0
        self._is_known = np.empty(0, bool)
        """For each identity, whether it is of a known form."""

    def sift(self, batch: LineBatch) -> Ints:
        """Take the numbers of the lines that count, and return those lines."""
        tally, is_line = self._tally, batch.form != scan.BLANK
        tally.lines += int(np.count_nonzero(is_line))
        identity = self._identities(batch)
        fits = batch.form >= 0
        self._reject_misfits(batch, is_line & ~fits)
        self.seen.update(dict(enumerate(np.bincount(batch.form[fits]).tolist())))
        time = _times(batch, self._form, tally)
        faults = {
            "the time cannot be read": implausible(time) & fits,
            "the size is over 1 PB": np.fmax(*batch.numbers[scan.SIZE :]) > LARGEST_SIZE,
        }
        keep, is_conditional = self._by_rules(batch, tally.sift(batch.lines, faults) & fits)
        rows = np.flatnonzero(keep | is_conditional)
        self._times.append(time[rows])
        self._take_sizes(batch, rows, np.flatnonzero(is_conditional[rows]))
        if identity is not None:
            self._codes[scan.IDENTITY].append(identity[rows])
        self.count += len(rows)
        return rows

    def _identities(self, batch: LineBatch) -> Ints | None:
        """Each line's code. A line with one of no known form does not fit after all."""
        if (interner := self._interners.get(scan.IDENTITY)) is None:
            return None
        codes = batch.codes(scan.IDENTITY, np.arange(len(batch.lines)), interner)
        if len(new := interner.names()[len(self._is_known) :]):
            self._is_known = np.append(self._is_known, split_identities(new)[2])
        if batch.ends[scan.IDENTITY, -1]:
            batch.form[batch.has(scan.IDENTITY) & ~self._is_known[codes]] = scan.NO_FORMAT
        return codes

    def _reject_misfits(self, batch: LineBatch, misfit: Bools) -> None:
        fault = "it does not fit the log's format"
        if misfit.any():
            self._tally.reject(batch.lines[misfit & batch.has(scan.DATE)], fault)
            fitting, misfit = batch.lines[batch.form >= 0], misfit & ~batch.has(scan.DATE)
            begun = 0 if self.seen.total() else fitting[0] if len(fitting) else np.inf
            starts = batch.column(scan.URL).filter(misfit)
            self._tally.reject_lines(batch.lines[misfit], starts, fault, begun)

    def _by_rules(self, batch: LineBatch, keep: Bools) -> tuple[Bools, Bools]:
        tally, form, method = self._tally, self._form, None
        if form.has(scan.QUERY) or tally.reading.ignore_query:
            urls = with_queries(batch.column(scan.URL), batch.column(scan.QUERY))
            ignored = tally.reading.ignore_query
            batch.put(scan.URL, without_keys(urls, ignored) if ignored else urls)
        if form.has(scan.METHOD, scan.REQUEST):
            methods = self._interners[scan.METHOD]
            codes = batch.codes(scan.METHOD, np.arange(len(keep)), methods)
            method = Labels(codes, methods.names())
        status = batch.numbers[scan.STATUS] if form.has(scan.STATUS) else None
        is_query = batch.containing(scan.URL, tally.reading.skip_urls)
        if not tally.dropped["query"] and (is_query & keep).any():
            note_query_keys(tally, batch.column(scan.URL).filter(is_query & keep))
        keep, is_conditional = sift_web_requests(tally, keep, method, status, is_query)
        has_url = batch.has(scan.URL)
        return keep & tally.sift(batch.lines, {"no URL": keep & ~has_url}), is_conditional & has_url

    def _take_sizes(self, batch: LineBatch, rows: Ints, conditionals: Ints) -> None:
        size = np.fmax(batch.numbers[scan.SIZE].take(rows), NO_SIZE).astype(np.int64)
        size[conditionals] = NO_SIZE
        self._conditional_rows.append(self.count + conditionals)
        parts = np.flatnonzero(batch.numbers[scan.STATUS].take(rows) == PARTIAL_CONTENT)
        if len(parts):
            sent = size[parts]
            self._part_rows.append(self.count + parts[sent > 0])
            self._parts.append(sent[sent > 0])
            ranges = batch.column(scan.RANGE).take(rows[parts])
            self._range_starts.append(range_bounds(ranges)[0][sent > 0])
            least = least_sizes(ranges, sent)
            size[parts] = np.where(least > 0, least, sent)
        if any(form.has(scan.TOTAL) for form in self.formats):
            total = batch.numbers[scan.TOTAL].take(rows)
            size = np.where(total > 0, total, size).astype(np.int64)
        self._sizes.append(size)

    def number_texts(self, batch: LineBatch, rows: Ints) -> None:
        for field, column in self._codes.items():
            if field != scan.IDENTITY:
                column.append(batch.codes(field, rows, self._interners[field]))

    def rows(self) -> Rows:
        tally, form = self._tally, self.formats[self.seen.most_common(1)[0][0]]
        tally.format, tally.columns = form.name, dict(form.columns)
        text = {
            field: Labels(column.values(), self._interners[field].names())
            for field, column in self._codes.items()
        }
        client, url, host = text[scan.CLIENT], text[scan.URL], text[scan.HOST]
        if (identity := text.get(scan.IDENTITY)) is not None and not _is_blank(identity):
            own_client, own_host, _ = split_identities(identity.names)
            client, host = (
                identity.renamed(names)
                if _is_blank(given)
                else given.joined("", identity.renamed(names))
                for given, names in ((client, own_client), (host, own_host))
            )
        if form.name == "alb":
            default_port = r"^(?:(https://[^/]*):443|(http://[^/]*):80)(/|$)"
            url = url.renamed(pc.replace_substring_regex(url.names, default_port, r"\1\2\3"))
        for character in _ESCAPED_BY_SQUID * form.is_path_escaped:
            url = url.renamed(pc.replace_substring(url.names, f"%{ord(character):02X}", character))
        part = range_start = None
        if len(self._parts) or len(self._conditional_rows):
            part = np.full(self.count, NO_SIZE, np.int64)
            part[self._part_rows.values()] = self._parts.values()
            part[self._conditional_rows.values()] = CONDITIONAL
        if len(self._parts):
            range_start = np.full(self.count, NO_SIZE, np.int64)
            range_start[self._part_rows.values()] = self._range_starts.values()
        headers = {role: text[field] for role, field in _HEADERS.items() if field in text}
        result, tally.software = results_of(text[scan.RESULT]), software_of(text[scan.RESULT])
        _note_gaps(form, tally)
        return Rows(
            time=self._times.values(),
            user=clients(client, text.get(scan.FORWARDED), tally),
            item=url if _is_blank(host) else full_urls(host, url),
            size=self._sizes.values(),
            content_type=text[scan.TYPE],
            hit=hits_of(result),
            part=part,
            range_start=range_start,
            result=result,
            lifetime=stated_lifetimes(headers),
            variant=variants(headers),
        )


def _is_blank(labels: Labels) -> bool:
    return labels.names[:2].to_pylist() in ([], [""])


def _note_gaps(form: CompiledFormat, tally: Tally) -> None:
    if form.name == "haproxy":
        tally.assume(f"HAProxy logs no time zone; reading.timezone is {tally.reading.timezone}.")
    if not form.has(scan.STATUS):
        tally.doubt("The format has no status, so errors and redirects count as requests.")


def _times(batch: LineBatch, form: CompiledFormat, tally: Tally) -> Floats:
    time = batch.numbers[scan.EPOCH].copy()
    if form.name != "squid":
        time = in_seconds(time)
    dated = np.flatnonzero(batch.has(scan.DATE))
    if len(dated):
        dates = batch.labels(scan.DATE, dated)
        reading = tally.reading.model_copy(update={"timezone": "UTC"} if form.is_utc else {})
        if form.date_format is None:
            seconds = parse_dates(dates, ColumnContext(tally.file, batch.lines[dated], reading))
        else:
            seconds = _parse_custom(dates.names.to_pylist(), form.date_format, reading.timezone)
        time[dated] = seconds[dates.codes]
    if form.has(scan.FRACTION):
        per_second = 10.0**form.fraction_digits
        fraction = batch.numbers[scan.FRACTION]
        time = np.where(fraction < per_second, (time * per_second + fraction) / per_second, np.nan)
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


def _formats_to_try(opened: OpenFile, allowed: Mapping[str, LineFormat]) -> list[CompiledFormat]:
    if custom := opened.tally.reading.logformat:
        return [_compiled("custom", custom), _compiled("custom", custom, allows_empty=True)]
    lines = [*opened.head, *opened.sample[::10]]
    forms = []
    for name, form in allowed.items():
        if form is COMMON and 2 * sum(bool(_FORWARDED.search(line)) for line in lines) > len(lines):
            forms.append(_compiled(name, _WITH_FORWARDED))
        forms += [_compiled(name, text) for text in form.patterns]
    if "squid" in allowed:  # A user's name may be a space.
        forms.append(_compiled("squid", allowed["squid"].patterns[0], allows_empty=True))
    if (place := place_of_result(opened.head)) is not None:  # As operators append it.
        step = (scan.FROM_END, 0, scan.RESULT, place)
        # It comes first, since the line's last fields may hold it.
        forms = [f if f.has(scan.RESULT) else replace(f, steps=[step, *f.steps]) for f in forms]
    forms.sort(key=lambda form: form.name in _EASILY_SPELLED)
    fitting = Counter[int]()
    for batch in scanned(["".join(f"{line}\n" for line in lines).encode()], forms):
        fitting.update(batch.form[batch.form >= 0].tolist())
    # One file may mix formats, as long as their times and rules are read alike.
    groups: dict[object, list[int]] = {}
    for at, each in enumerate(forms):
        if fitting[at] or not fitting or each.name in _ALWAYS_TRIED:
            fields = (each.has(scan.FRACTION), each.has(scan.STATUS), each.has(scan.QUERY))
            has_method = each.has(scan.METHOD, scan.REQUEST)
            groups.setdefault((each.date_format, each.is_utc, fields, has_method), []).append(at)
    best = max(groups.values(), key=lambda group: sum(fitting[at] for at in group))
    commonest = max(best, key=lambda at: fitting[at])
    if forms[commonest].name in _EASILY_SPELLED:  # Its own clients may spell the others.
        best.sort(key=lambda at: forms[at].name != forms[commonest].name)
    return [forms[at] for at in best]
