"""Proxy and web server logs, streamed: memory holds a few numbers a request and each URL once."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers import scanner as scan
from cellcache.datasets.readers.dates import from_local, parse_dates
from cellcache.datasets.readers.interning import Interner
from cellcache.datasets.readers.logformat import LogFormat, log_formats
from cellcache.datasets.readers.numbers import Context
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.times import implausible
from cellcache.datasets.readers.web_rules import full_urls, sift_web_requests
from cellcache.datasets.rows import ANONYMOUS, LARGEST_SIZE, NO_SIZE, Rows
from cellcache.errors import InputError

_BATCH_LINES = 1 << 15
_KEPT_TEXTS = (scan.CLIENT, scan.URL, scan.TYPE, scan.HOST)


@dataclass(frozen=True)
class _Batch:
    """Scanned lines. Its arrays are overwritten by the next batch."""

    block: Ints
    lines: Ints
    form: Ints
    spans: Ints
    numbers: Floats

    def has(self, field: int) -> Bools:
        return self.spans[field, :, 1] > self.spans[field, :, 0]

    def containing(self, field: int, parts: list[str]) -> Bools:
        found = np.zeros(len(self.lines), bool)
        for part in (text.encode(errors="replace") for text in parts):
            padded = np.frombuffer(part + bytes(scan.PADDING), np.uint8)
            base, spans = self.block.ctypes.data, self.spans[field]
            scan.mark_containing(base, spans, padded.ctypes.data, len(part), found)
        return found


def read_log(blocks: Iterable[bytes], tally: Tally) -> Rows | None:
    """None if no line of the first thousands fits a format."""
    formats = log_formats(tally.reading.format, tally.reading.logformat)
    interners = {field: Interner() for field in (*_KEPT_TEXTS, scan.METHOD)}
    codes: dict[int, list[Ints]] = {field: [] for field in _KEPT_TEXTS}
    times, sizes, seen = [], [], Counter[str]()
    for batch in _scanned(blocks, formats):
        for form, count in enumerate(np.bincount(batch.form[batch.form >= 0])):
            seen[formats[form].name] += int(count)
        if not seen.total() and batch.lines[-1] > 1000:
            return None
        time = _times(batch, formats[0], tally)
        keep = _sift(batch, time, formats[0], interners[scan.METHOD], tally)
        rows = np.flatnonzero(keep)
        times.append(time[rows])
        sizes.append(np.fmax(batch.numbers[scan.SIZE].take(rows), NO_SIZE).astype(np.int64))
        for field, parts in codes.items():
            parts.append(interners[field].add(batch.block, batch.spans[field].take(rows, 0)).codes)
        tally.check_so_far()
    if not seen.total():
        return None
    tally.format = seen.most_common(1)[0][0]
    client, url, content_type, host = (
        Labels(np.concatenate(codes.pop(field)), interners[field].names()) for field in _KEPT_TEXTS
    )
    nameless = pc.is_in(client.names, pa.array(["", "-"], client.names.type))
    return Rows(
        time=np.concatenate(times),
        user=client.renamed(pc.if_else(nameless, ANONYMOUS, client.names)),
        item=url if host.names.to_pylist() in ([], [""]) else full_urls(host, url),
        size=np.concatenate(sizes),
        content_type=content_type,
    )


def _scanned(blocks: Iterable[bytes], formats: list[LogFormat]) -> Iterator[_Batch]:
    longest = max(len(form.steps) for form in formats)
    end = (scan.END, 0, scan.UNUSED, 0)
    steps = np.array([form.steps + [end] * (longest + 1 - len(form.steps)) for form in formats])
    form = np.empty(_BATCH_LINES, np.int8)
    # The odd lengths keep the fields' rows from competing for the same cache lines.
    spans = np.zeros((scan.UNUSED, _BATCH_LINES + 8, 2), np.int32)
    numbers = np.zeros((scan.DATE, _BATCH_LINES + 8))
    line = 1
    for text in blocks:
        block = np.frombuffer(text + bytes(scan.PADDING), np.uint8)
        while length := len(block) - scan.PADDING:
            count, taken = scan.scan_lines(block.ctypes.data, length, steps, form, spans, numbers)
            lines = np.arange(line, line + count)
            yield _Batch(block, lines, form[:count], spans[:, :count], numbers[:, :count])
            block, line = block[taken:], line + count


def _times(batch: _Batch, form: LogFormat, tally: Tally) -> Floats:
    time = batch.numbers[scan.EPOCH].copy()
    dated = np.flatnonzero(batch.has(scan.DATE))
    if len(dated):
        dates = Interner().add(batch.block, batch.spans[scan.DATE].take(dated, 0))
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


def _sift(batch: _Batch, time: Floats, form: LogFormat, methods: Interner, tally: Tally) -> Bools:
    is_line = batch.form != scan.BLANK
    tally.lines += int(np.count_nonzero(is_line))
    faults = {
        "it does not fit the log's format": batch.form == scan.NO_FORMAT,
        "the time cannot be read": implausible(time) & is_line,
        "the size cannot be read": batch.numbers[scan.SIZE] > LARGEST_SIZE,
    }
    keep = tally.sift(batch.lines, faults) & is_line
    has_method = form.has(scan.METHOD, scan.REQUEST)
    method = methods.add(batch.block, batch.spans[scan.METHOD]) if has_method else None
    status = batch.numbers[scan.STATUS] if form.has(scan.STATUS) else None
    is_query = batch.containing(scan.URL, tally.reading.skip_urls)
    keep = sift_web_requests(tally, keep, method, status, is_query)
    return keep & tally.sift(batch.lines, {"no URL": keep & ~batch.has(scan.URL)})
