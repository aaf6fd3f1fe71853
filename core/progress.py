"""Progress of long loops, through the `cellcache` logger."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

log = logging.getLogger("cellcache")

_Step = TypeVar("_Step")
_QUIET_SECONDS = 5.0


def progress(steps: Iterable[_Step], label: str, total: int | None = None) -> Iterator[_Step]:
    """Yield `steps`, and say every few seconds how many are done. Short loops stay silent."""
    last_said = time.monotonic()
    for done, step in enumerate(steps, start=1):
        yield step
        if time.monotonic() - last_said >= _QUIET_SECONDS:
            last_said = time.monotonic()
            log.info("%s: %s%s", label, f"{done:,}", f" of {total:,}" if total else "")
