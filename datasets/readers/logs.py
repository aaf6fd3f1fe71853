"""Proxy and web server logs, streamed: memory holds a few numbers a request and each URL once."""

import re
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers import scanner as scan
from cellcache.datasets.readers.batches import LineBatch, line_batches
from cellcache.datasets.readers.dates import from_local, parse_dates
from cellcache.datasets.readers.interning import Growing, Interner
from cellcache.datasets.readers.logformat import LogFormat, log_formats
from cellcache.datasets.readers.numbers import Context
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.times import implausible
from cellcache.datasets.readers.web_rules import full_urls, sift_web_requests
from cellcache.datasets.rows import ANONYMOUS, LARGEST_SIZE, NO_SIZE, Rows
from cellcache.errors import InputError

_KEPT_TEXTS = (scan.CLIENT, scan.URL, scan.TYPE, scan.HOST)
_HOPELESS_LINES = 1000


def read_log(blocks: Iterable[bytes], head: list[str], tally: Tally) -> Rows | None:
    """None if no line of the first thousands fits a format."""
    formats = log_formats(tally.reading.format, tally.reading.logformat, head)
    interners = {field: Interner() for field in (*_KEPT_TEXTS, scan.METHOD)}
    codes = {field: Growing(np.int32) for field in _KEPT_TEXTS}
    times, sizes, seen = Growing(np.float64), Growing(np.int64), Counter[str]()

    def number_texts(batch: LineBatch, rows: Ints) -> None:
        for field, column in codes.items():
            column.append(batch.codes(field, rows, interners[field]))

    # While one batch is sifted, the texts of the one before are numbered on another thread.
    with ThreadPoolExecutor(1) as thread:
        numbering: Future[None] = thread.submit(lambda: None)
        for batch in line_batches(blocks, formats):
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
    client, url, content_type, host = (
        Labels(codes[field].values(), interners[field].names()) for field in _KEPT_TEXTS
    )
    nameless = pc.is_in(client.names, pa.array(["", "-"], client.names.type))
    return Rows(
        time=times.values(),
        user=client.renamed(pc.if_else(nameless, ANONYMOUS, client.names)),
        item=url if host.names.to_pylist() in ([], [""]) else full_urls(host, url),
        size=sizes.values(),
        content_type=content_type,
    )


def _times(batch: LineBatch, form: LogFormat, tally: Tally) -> Floats:
    time = batch.numbers[scan.EPOCH].copy()
    dated = np.flatnonzero(batch.has(scan.DATE))
    if len(dated):
        dates = batch.labels(scan.DATE, dated)
        reading = tally.reading.model_copy(update={"timezone": "UTC"} if form.is_utc else {})
        if form.date_format is None:
            seconds = parse_dates(dates, Context(tally.file, batch.lines[dated], reading))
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
    batch: LineBatch, time: Floats, form: LogFormat, methods: Interner, tally: Tally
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
