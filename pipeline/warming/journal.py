"""Remembers which steps an unfinished `warm` has tried, so that the next starts with the others.

It sets the order and nothing else. Whether an item is held is always asked of the cache, which
may have been emptied in between, so a lost or stale journal does no harm.
"""

import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from cellcache.pipeline.warming.account import Step
from cellcache.pipeline.warming.caches import Cache
from cellcache.progress import log

_FORMAT_VERSION = 1
_KEPT_SECONDS = 7 * 86400


class Journal:
    """A file of step numbers, named after the steps and the caches' addresses."""

    def __init__(self, steps: Sequence[Step], caches: Mapping[str, Cache]) -> None:
        digest = hashlib.sha256()
        for step in steps:
            digest.update(json.dumps([caches[step.cache].address, step.action, step.item]).encode())
        self.tried: set[int] = set()
        self._file: BinaryIO | None = None
        try:
            self._open(f"{digest.hexdigest()[:32]}.v{_FORMAT_VERSION}")
        except (OSError, RuntimeError) as error:
            log.warning("warm: no journal (%s); a second warm starts from the top.", error)

    def note(self, number: int) -> None:
        if self._file and number not in self.tried:
            with suppress(OSError, ValueError):
                self._file.write(b"%d\n" % number)

    def close(self, *, finished: bool) -> None:
        if self._file:
            self._file.close()
            if finished:
                Path(self._file.name).unlink(missing_ok=True)

    def _open(self, name: str) -> None:
        state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        folder = Path(state) / "cellcache" / "warm"
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("*.v[0-9]"):
            with suppress(FileNotFoundError):
                if time.time() - old.stat().st_mtime > _KEPT_SECONDS:
                    old.unlink()
        self._file = (folder / name).open("ab", buffering=0)
        lines = (folder / name).read_bytes().split()
        self.tried = {int(line[:18]) for line in lines if line.isdigit()}
