"""The lifetimes that `warm` and `serve` have met, which wait in the run for its next update."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cellcache.pipeline.runs.publishing import LEARNED, MANIFEST
from cellcache.progress import log


def note_lifetimes(run: Path, lifetimes: Mapping[str, float]) -> None:
    """By item. Nothing is noted in a mere part of a run."""
    if not lifetimes or not (run / MANIFEST).is_file():
        return
    try:
        with _editing(run) as noted:
            noted.update(lifetimes)
    except OSError as error:
        log.warning("The lifetimes that the caches showed cannot be noted in the run: %s", error)


def noted_lifetimes(run: Path) -> dict[str, float]:
    if not (run / LEARNED).is_file():
        return {}
    with _locked(run) as file:
        return _parsed(file.read())


def forget_lifetimes(run: Path, taken: Mapping[str, float]) -> None:
    """Those that an update has `taken` in. Others may have been noted meanwhile."""
    if taken:
        with _editing(run) as noted:
            for item, _ in noted.items() & taken.items():
                del noted[item]


@contextmanager
def _locked(run: Path) -> Iterator[BinaryIO]:
    import fcntl  # Windows lacks it, and has no runs.

    with (run / LEARNED).open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        yield file


@contextmanager
def _editing(run: Path) -> Iterator[dict[str, float]]:
    """It writes in place, since each version of the run has a link to the same file."""
    with _locked(run) as file:
        noted = _parsed(file.read())
        yield noted
        file.truncate(0)
        file.write("".join(f"{json.dumps(entry)}\n" for entry in noted.items()).encode())


def _parsed(content: bytes) -> dict[str, float]:
    """A line that was cut short is passed over, as the caches will show its lifetime again."""
    noted = {}
    for line in content.splitlines():
        with suppress(ValueError, TypeError):
            item, seconds = json.loads(line)
            if isinstance(item, str) and math.isfinite(seconds):
                noted[item] = float(seconds)
    return noted
