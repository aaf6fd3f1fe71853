"""Runs the scanner over a log, and hands its lines on as columns."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import cycle

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import TEXT, Labels, text_bytes
from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.interning import Interner
from cellcache.datasets.readers.formats.steps import CompiledFormat
from cellcache.datasets.readers.formats.vectors import PADDING

_BATCH_LINES = 120_000


@dataclass(frozen=True)
class LineBatch:
    """As `scanner.scan_lines` fills it. It stays valid while the next one is in use."""

    lines: Ints
    form: Ints
    numbers: Floats
    ends: Ints
    texts: Ints

    def has(self, field: int) -> Bools:
        return self.ends[field, 1:] > self.ends[field, :-1]

    def codes(self, field: int, rows: Ints, interner: Interner) -> Ints:
        return interner.add(self.texts[field], self.ends[field], rows)

    def labels(self, field: int, rows: Ints) -> Labels:
        interner = Interner()
        return Labels(self.codes(field, rows, interner), interner.names())

    def column(self, field: int) -> pa.Array:
        """A copy of the field's texts. A misfit's may end within a character."""
        buffers = [None, pa.py_buffer(self.ends[field].astype(np.int64))]
        own = self.texts[field][: self.ends[field, -1]].tobytes()
        return pa.Array.from_buffers(TEXT, len(self.lines), [*buffers, pa.py_buffer(own)])

    def put(self, field: int, column: pa.Array) -> None:
        """Replace the field's texts, which together take no more room than their lines did."""
        own = np.frombuffer(text_bytes(column), np.uint8)
        self.texts[field][: len(own)] = own
        self.ends[field, 1:] = np.cumsum(pc.binary_length(column).to_numpy())

    def containing(self, field: int, parts: list[str]) -> Bools:
        found, base = np.zeros(len(self.lines), bool), self.texts[field].ctypes.data
        for part in (text.encode(errors="replace") for text in parts):
            padded = np.frombuffer(part + bytes(PADDING), np.uint8)
            scan.mark_containing(base, self.ends[field], padded.ctypes.data, len(part), found)
        return found


def line_batches(blocks: Iterable[bytes], formats: list[CompiledFormat]) -> Iterator[LineBatch]:
    """The next batch is unpacked and scanned on a second thread while this one is used."""
    batches = scanned(blocks, formats)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, batches, None)
        while batch := coming.result():
            coming = thread.submit(next, batches, None)
            yield batch


class _Scanner:
    def __init__(self, formats: list[CompiledFormat]) -> None:
        longest, end = max(len(form.steps) for form in formats), (scan.END, 0, scan.UNUSED, 0)
        self._steps = np.array([f.steps + [end] * (longest + 1 - len(f.steps)) for f in formats])
        self._found = np.empty((scan.REQUEST, 2), np.int64)
        has_headers = any(form.has(*range(scan.CACHE_CONTROL, scan.REQUEST)) for form in formats)
        self._texts = np.empty((scan.REQUEST if has_headers else scan.CACHE_CONTROL, 0), np.uint8)

    def take(self, block: Ints, line: int) -> tuple[LineBatch, Ints]:
        """The first lines of a padded block, and the rest of it."""
        if self._texts.shape[1] < len(block):
            self._texts = np.empty((len(self._texts), len(block) * 5 // 4), np.uint8)
            lines = min(len(block), _BATCH_LINES)
            self._form, self._numbers = np.empty(lines, np.int8), np.empty((scan.DATE, lines))
            self._ends = np.zeros((len(self._texts), lines + 1), np.int32)
        arrays = (self._found, self._form, self._numbers, self._ends, self._texts)
        length = len(block) - PADDING
        count, taken = scan.scan_lines(block.ctypes.data, length, self._steps, *arrays)
        filled = (self._form[:count], self._numbers[:, :count], self._ends[:, : count + 1])
        return LineBatch(np.arange(line, line + count), *filled, self._texts), block[taken:]


def scanned(blocks: Iterable[bytes], formats: list[CompiledFormat]) -> Iterator[LineBatch]:
    scanners, line = cycle([_Scanner(formats) for _ in range(3)]), 1
    for text in blocks:
        block: Ints = np.frombuffer(text + bytes(PADDING), np.uint8)
        while len(block) > PADDING:
            batch, block = next(scanners).take(block, line)
            line += len(batch.lines)
            yield batch
