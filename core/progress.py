"""Progress of long work: a bar on a terminal, a few lines in a log, and curves as they grow."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

from cellcache.text import printable

log = logging.getLogger("cellcache")

_Step = TypeVar("_Step")
_BAR_AFTER_SECONDS = 1.0
_LINE_AFTER_SECONDS, _LONGEST_SILENCE_SECONDS = 10.0, 600.0
_PACE_AFTER_SECONDS = 5.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,}, {remaining} left"
_COUNTER = "{desc}: {n:,} in {elapsed}"

PointListener = Callable[[str, int, float], None]
"""Takes a curve's name, a step and a value."""
_listener: ContextVar[PointListener | None] = ContextVar("listener", default=None)


class _Console(logging.Handler):
    def __init__(self, bars: bool) -> None:
        super().__init__()
        self.stream = sys.stderr
        self.draws_bars = bars and self.stream.isatty()

    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        try:
            text = level + "\n".join(map(printable, record.getMessage().split("\n")))
            if self.draws_bars:
                tqdm.write(text, self.stream)
            else:
                self.stream.write(f"{text}\n")
            self.stream.flush()
        except (OSError, ValueError):
            self.handleError(record)


def log_to_stderr(level: int, bars: bool = True) -> logging.Handler:
    """Of several processes on one terminal, only one can draw `bars`."""
    handler = _Console(bars)
    log.addHandler(handler)
    log.setLevel(level)
    return handler


def progress(steps: Iterable[_Step], label: str, total: int | None = None) -> Iterator[_Step]:
    """Yield `steps`, and show how many are done. Short loops stay silent."""
    for handler in log.handlers:
        if isinstance(handler, _Console) and handler.draws_bars:
            bar = tqdm(
                steps,
                printable(label),
                total,
                leave=False,
                file=handler.stream,
                bar_format=_BAR if total else _COUNTER,
                delay=_BAR_AFTER_SECONDS,
                dynamic_ncols=True,
                miniters=1,
            )
            return iter(bar)
    return _in_lines(steps, label, total)


def _in_lines(steps: Iterable[_Step], label: str, total: int | None) -> Iterator[_Step]:
    """Each silence is twice as long as the time so far, up to ten minutes."""
    start = time.monotonic()
    due = _LINE_AFTER_SECONDS
    first_step = 0.0
    for done, step in enumerate(steps, start=1):
        yield step
        spent = time.monotonic() - start
        # The first step may include compiling or a first fit, so it tells nothing of the pace.
        if done == 1:
            first_step = spent
        timed = spent - first_step
        if spent >= due and timed >= _PACE_AFTER_SECONDS and done != total:
            due = spent + min(2 * spent, _LONGEST_SILENCE_SECONDS)
            left = tqdm.format_interval(timed * max((total or 0) - done, 0) / (done - 1))
            log.info("%s: %s%s", label, f"{done:,}", f" of {total:,}, {left} left" if total else "")


def add_point(curve: str, step: int, value: float) -> None:
    """Show a point of a curve to whoever listens, ahead of the stage's record."""
    if listener := _listener.get():
        listener(curve, step, value)


@contextmanager
def listening(listener: PointListener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
