"""Tells our own fetches from demand, also in a log that shows no user agent."""

import errno
import json
import os
import re
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from cellcache.arrays import Bools
from cellcache.datasets.labels import as_numpy, texts
from cellcache.datasets.readers.rows import Rows

USER_AGENT = "cellcache-serve"
_SIGNED = re.compile(rb"cellcache-(?:serve|warm)[^\w./-]")
_LONGEST_WAIT_SECONDS = 86400
_MOST_AWAITED = 200_000


def split_signed(lines: bytes) -> tuple[bytes, bytes]:
    """The lines without our user agent, and those with it."""
    if b"cellcache-" not in lines:
        return lines, b""
    parts: tuple[list[bytes], list[bytes]] = [], []
    for line in lines.splitlines(keepends=True):
        parts[bool(_SIGNED.search(line))].append(line)
    return b"".join(parts[0]), b"".join(parts[1])


class OwnFetches:
    """Each fetch is noted on disk before it is sent, and awaited until a log has shown it."""

    def __init__(
        self,
        path: Path,
        awaited: list[tuple[str, str, float]],
        made: int,
        is_read_only: bool = False,
    ) -> None:
        """`awaited` and `made` are as of the last checkpoint."""
        self._file = path.open("rb" if is_read_only else "ab", 0)
        self._lock = threading.Lock()
        self.made = made
        self._awaited: dict[tuple[str, str], list[float]] = defaultdict(list)
        for address, item, at in awaited:
            self._awaited[address, item].append(at)
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):  # A full disk cut it off, and so it was not sent.
                number, address, item, step, *at = json.loads(line)  # Earlier releases: no time
                if number > made:
                    self.made = number
                    self._change(address, item, step, *at)

    def note(self, address: str, item: str, step: int = 1) -> None:
        """With the step -1, take back one that the log will not count."""
        with self._lock:
            line = ("\n" + json.dumps([self.made + 1, address, item, step, time.time()])).encode()
            if self._file.write(line) < len(line):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self.made += 1
            self._change(address, item, step)

    def _change(self, address: str, item: str, step: int, at: float | None = None) -> bool:
        if step > 0:
            self._awaited[address, item].append(at or time.time())
        elif (address, item) not in self._awaited:
            return False
        elif self._awaited[address, item].pop() and not self._awaited[address, item]:
            del self._awaited[address, item]
        return True

    def latest(self) -> float:
        """When the last of the awaited fetches was sent."""
        with self._lock:
            return max((times[-1] for times in self._awaited.values()), default=-np.inf)

    def claim(self, rows: Rows) -> Bools:
        """Which rows are fetches that were awaited."""
        is_ours = np.zeros(len(rows), bool)
        with self._lock:
            if not self._awaited or not len(rows):
                return is_ours
            addresses = pc.replace_substring(rows.user.names, "::ffff:", "")
            may_be = as_numpy(pc.is_in(addresses, texts(list({x for x, _ in self._awaited}))))
            suspects = np.flatnonzero(may_be[rows.user.codes])
            users, items = addresses.take(rows.user.codes[suspects]), rows.item[suspects].tolist()
            for row, user, item in zip(suspects, users.to_pylist(), items, strict=True):
                is_ours[row] = self._change(user, item, -1)
        return is_ours

    def claim_signed(self, rows: Rows) -> bool:
        """Whether they prove that their log shows user agents. A client can put ours in a URL."""
        return any("cellcache-" not in item for item in rows.item[self.claim(rows)].tolist())

    def state(self) -> tuple[list[tuple[str, str, float]], int]:
        with self._lock:
            oldest = time.time() - _LONGEST_WAIT_SECONDS
            for number, key in enumerate(reversed([*self._awaited])):
                if self._awaited[key][-1] < oldest or number > _MOST_AWAITED:
                    del self._awaited[key]
            return [(*key, at) for key, times in self._awaited.items() for at in times], self.made

    def checkpointed(self, made: int) -> None:
        with self._lock:
            if made == self.made:
                self._file.truncate(0)

    def close(self) -> None:
        self._file.close()
