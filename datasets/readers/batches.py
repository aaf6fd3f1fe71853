"""Runs the scanner over a log, and hands its lines on as columns."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers import scanner as scan
from cellcache.datasets.readers.interning import Interner
from cellcache.datasets.readers.logformat import LogFormat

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

    def containing(self, field: int, parts: list[str]) -> Bools:
        found, base = np.zeros(len(self.lines), bool), self.texts[field].ctypes.data
        for part in (text.encode(errors="replace") for text in parts):
            padded = np.frombuffer(part + bytes(scan.PADDING), np.uint8)
            scan.mark_containing(base, self.ends[field], padded.ctypes.data, len(part), found)
        return found


def line_batches(blocks: Iterable[bytes], formats: list[LogFormat]) -> Iterator[LineBatch]:
    """The next batch is unpacked and scanned on a second thread while this one is used."""
    batches = _scanned(blocks, formats)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, batches, None)
        while batch := coming.result():
            coming = thread.submit(next, batches, None)
            yield batch


class _Scanner:
    def __init__(self, formats: list[LogFormat]) -> None:
        longest, end = max(len(form.steps) for form in formats), (scan.END, 0, scan.UNUSED, 0)
        self._steps = np.array([f.steps + [end] * (longest + 1 - len(f.steps)) for f in formats])
        self._found = np.empty((scan.REQUEST, 2), np.int64)
        self._form = np.empty(_BATCH_LINES, np.int8)
        self._numbers = np.empty((scan.DATE, _BATCH_LINES))
        self._ends = np.zeros((scan.REQUEST, _BATCH_LINES + 1), np.int32)
        self._texts = np.empty((scan.REQUEST, 0), np.uint8)

    def take(self, block: Ints, line: int) -> tuple[LineBatch, Ints]:
        """The first lines of a padded block, and the rest of it."""
        if self._texts.shape[1] < len(block):
            self._texts = np.empty((scan.REQUEST, len(block) * 5 // 4), np.uint8)
        arrays = (self._found, self._form, self._numbers, self._ends, self._texts)
        length = len(block) - scan.PADDING
        count, taken = scan.scan_lines(block.ctypes.data, length, self._steps, *arrays)
        filled = (self._form[:count], self._numbers[:, :count], self._ends[:, : count + 1])
        return LineBatch(np.arange(line, line + count), *filled, self._texts), block[taken:]


def _scanned(blocks: Iterable[bytes], formats: list[LogFormat]) -> Iterator[LineBatch]:
    scanners, line = cycle([_Scanner(formats) for _ in range(3)]), 1
    for text in blocks:
        block: Ints = np.frombuffer(text + bytes(scan.PADDING), np.uint8)
        while len(block) > scan.PADDING:
            batch, block = next(scanners).take(block, line)
            line += len(batch.lines)
            yield batch
