"""Progress of long loops, through the `cellcache` logger."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from cellcache.text import printable

log = logging.getLogger("cellcache")

_Step = TypeVar("_Step")
_QUIET_SECONDS = 5.0


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        return level + "\n".join(map(printable, record.getMessage().split("\n")))


def log_to_stderr(level: int) -> logging.Handler:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines())
    log.addHandler(handler)
    log.setLevel(level)
    return handler


def progress(steps: Iterable[_Step], label: str, total: int | None = None) -> Iterator[_Step]:
    """Yield `steps`, and say every few seconds how many are done. Short loops stay silent."""
    last_said = time.monotonic()
    for done, step in enumerate(steps, start=1):
        yield step
        if time.monotonic() - last_said >= _QUIET_SECONDS:
            last_said = time.monotonic()
            log.info("%s: %s%s", label, f"{done:,}", f" of {total:,}" if total else "")
