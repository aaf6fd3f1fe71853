"""From the lines that a log gains to requests, with the run's own names for items."""

import re
from dataclasses import replace
from pathlib import Path
from statistics import mode
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from cellcache.datasets.expiry.variants import VARIANT_MARK
from cellcache.datasets.labels import texts
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.requests import read_lines
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError
from cellcache.progress import log

START_BYTES = 1 << 16
_CONTEXT_LINES, _MOST_NOISE_LINES = 40, 100
_PARTS = re.compile(r"(?s)(?P<scheme>[a-z]+://)?(?P<host>[^/]*)(?P<target>/.*)")


class LineParser:
    """A few lines say little of a format, so each batch is read after the log's first lines."""

    def __init__(
        self, path: Path, reading: ReadingSettings, start: bytes, expires: bool = False
    ) -> None:
        self._expires = expires
        self._file = File(path)
        self._reading = reading.model_copy(update={"max_malformed": "100%"})
        self._context: list[bytes] = []
        self._context_rows = self._context_faults = self._unreadable = 0
        self._has_warned = False
        self.faults = 0
        """Lines that could not be read, but for noise before the first request."""
        self._add_context(start.split(b"\n")[:-1])

    def parse(self, lines: bytes) -> Rows:
        try:
            rows, faults = self._read(lines)
        except InputError as error:
            rows, faults = Rows.none(), self._context_faults + lines.count(b"\n")
            self._unreadable += lines.count(b"\n")
            if not self._has_warned and self._unreadable >= _MOST_NOISE_LINES:
                log.warning("%s", error)
                self._has_warned = True
        new = rows[np.arange(min(self._context_rows, len(rows)), len(rows))]
        if self._context_rows or self._has_warned:
            self.faults += max(faults - self._context_faults, 0)
        if not self._context_rows or len(self._context) < _CONTEXT_LINES:
            self._add_context(lines.split(b"\n", 2 * _CONTEXT_LINES)[:-1])
        if b"#" in lines and (names := re.findall(rb"(?m)^#Fields:.*", lines)):
            self._context = []
            self._add_context(names[-1:])
        return new

    def _read(self, lines: bytes) -> tuple[Rows, int]:
        found = read_lines(
            b"\n".join([*self._context, lines]), self._file, self._reading, self._expires
        )
        if len(found.rows) and self._reading.format == "auto" and not self._reading.logformat:
            self._reading = self._reading.model_copy(update={"format": found.tally.format})
        return found.rows, found.tally.dropped["malformed"]

    def _add_context(self, lines: list[bytes]) -> None:
        """Until a request is among them, only the first line, which may be a header, stays."""
        if not self._context_rows and len(self._context) >= _CONTEXT_LINES:
            self._context = [self._context[0], *filter(_is_directive, self._context[1:])][-5:]
        self._context += lines[: _CONTEXT_LINES - len(self._context)]
        try:
            rows, self._context_faults = self._read(b"")
            self._context_rows = len(rows)
        except InputError:
            self._context_rows = self._context_faults = 0


def _is_directive(line: bytes) -> bool:
    return line.startswith(b"#Fields")


class Spelling:
    """Turns a logged URL into the item that the run has for it. It undoes `--url-template`."""

    def __init__(self, ids: pa.Array, template: str | None) -> None:
        sample = map(_PARTS.fullmatch, ids[:: len(ids) // 1000 + 1].to_pylist())
        starts = [found and (found["scheme"] or "", found["host"]) for found in sample]
        kinds = [start and (bool(start[0]), bool(start[1])) for start in starts]
        kind = mode(kinds)
        self._usual = mode(start for start, own in zip(starts, kinds, strict=True) if own == kind)
        """The scheme and the host of most items, either of which may be empty."""
        self._are_paths, self._around = kind == (False, False), None
        if found := re.fullmatch(r"(?s)https?://[^/{]+(.*)\{item\}(.*)", template or ""):
            before = found[1].removesuffix("/") if self._are_paths else found[1] or "/"
            self._around = re.compile(f"(?s){re.escape(before)}(.+){re.escape(found[2])}")

    def items_of(self, rows: Rows) -> Rows:
        names = [self._item(name) for name in rows.item.names.to_pylist()]
        return replace(rows, item=rows.item.renamed(texts(names)))

    def _item(self, logged: str) -> str:
        url, mark, variant = logged.partition(VARIANT_MARK)
        return self._url(url) + mark + variant

    def _url(self, logged: str) -> str:
        if not (found := _PARTS.fullmatch(logged)):
            return logged
        if self._around:
            inner = self._around.fullmatch(found["target"])
            return logged if not inner else inner[1] if self._are_paths else unquote(inner[1])
        if self._usual is None:
            return logged
        scheme, host = self._usual
        return (
            (scheme and (found["scheme"] or scheme))
            + (host and (found["host"] or host))
            + found["target"]
        )
