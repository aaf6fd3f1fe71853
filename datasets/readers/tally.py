"""What became of one file's lines."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Ints
from cellcache.datasets.labels import as_numpy
from cellcache.datasets.readers.layouts import Layout
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError
from cellcache.progress import log
from cellcache.text import printable
from cellcache.units import parse_share

_LINES_KEPT = 20
_LINES_SAID = 3
_SHORT_FILE_LINES = 100
_HOPELESS_LINES = 200_000
# The error logs of nginx, Squid, Apache and HAProxy, and the scripts that start containers.
_MESSAGE = (
    r"^\s*(\d{4}/\d\d/\d\d \d\d:\d\d:\d\d(\.\d+)?( \[\w+\] | ?\w*\| )"
    r"|\[\w{3} \w{3} +\d+ [\d:.]+ \d{4}\]"
    r"|\[(NOTICE|WARNING|ALERT)\] |AH\d{5}: |nginx: |(/docker-entrypoint|\d\d-)[\w.-]*\.(env)?sh: "
    r"|Proxy \S+ (started|stopped)|Server \S+ is (UP|DOWN)|\S+ \[[^\]]+\] \S+: SSL handshake)"
)
_LIKE_A_REQUEST = (
    r'^\s*([{"\[]|[\d.:]{4,}(\s|$))|HTTP/|TCP_|\b(GET|POST|HEAD)\b|\[\d\d/\w{3}/\d|"\s*:'
)


class UnknownFormat(InputError):
    """A file that holds no requests in any known form. One found in a folder is passed over."""


def quoted(value: object) -> str:
    """A user's text, fit for a message."""
    text = str(value)
    return f"'{printable(text[:60])}{'...' if len(text) > 60 else ''}'"


@dataclass
class Tally:
    file: str
    reading: ReadingSettings
    format: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    lines: int = 0
    """Without headers, comments and empty lines."""
    dropped: Counter[str] = field(default_factory=Counter)
    tunnels: int = 0
    """How many of the lines dropped by method are CONNECT."""
    malformed: list[tuple[int, str]] = field(default_factory=list)
    """The first few: a line's number and its fault."""
    guessed_encoding: bool = False
    layout: Layout | None = None
    has_urls: bool = False
    has_request_lines: bool = False
    """Whether a table's items are like `GET /a HTTP/1.1`."""
    is_web_log: bool = False
    software: str = ""
    """The server whose words its results are."""
    wrappers: dict[str, None] = field(default_factory=dict)
    """What was taken off its lines."""
    assumed: dict[str, bool] = field(default_factory=dict)
    """What was assumed, and whether that is doubtful enough for a warning."""
    query_keys: Counter[str] = field(default_factory=Counter)
    """Of the first URLs that were dropped as queries."""

    def assume(self, text: str) -> None:
        self.assumed.setdefault(text, False)

    def doubt(self, text: str) -> None:
        self.assumed[text] = True

    def reject_lines(self, lines: Ints, contents: pa.Array, fault: str, begun: float) -> None:
        """Lines that fit no format are malformed, but for the messages of servers.

        Before the line `begun`, and within a wrapper, all that is unlike a request is a message.
        """
        is_noise = as_numpy(pc.match_substring_regex(contents, _MESSAGE))
        is_request = as_numpy(pc.match_substring_regex(contents, _LIKE_A_REQUEST))
        is_noise |= ~is_request & ((lines < begun) | bool(self.wrappers))
        self.reject(lines[self.drop(np.ones(len(lines), bool), is_noise, "noise")], fault)

    def reject(self, lines: Ints, fault: str) -> None:
        if len(lines):
            self.dropped["malformed"] += len(lines)
            self.malformed += [(int(line), fault) for line in lines[:_LINES_KEPT]]
            self.malformed = sorted(self.malformed)[:_LINES_KEPT]

    def sift(self, lines: Ints, faults: dict[str, Bools]) -> Bools:
        """Rejects each line for its first fault, and returns which have none."""
        keep = np.ones(len(lines), bool)
        for fault, has_it in faults.items():
            self.reject(lines[keep & has_it], fault)
            keep &= ~has_it
        return keep

    def drop(self, keep: Bools, unwanted: Bools, reason: str) -> Bools:
        if count := int(np.count_nonzero(keep & unwanted)):
            self.dropped[reason] += count
        return keep & ~unwanted

    def check_so_far(self) -> None:
        """Gives up early on a file that cannot come right."""
        check_size(self.lines - self.dropped.total(), self.reading)
        if self.dropped["malformed"] > max(_HOPELESS_LINES, self.lines / 2):
            self.check_share()

    def warn(self) -> None:
        if self.malformed:
            log.warning("%s; they are left out.", self.summary())
        if self.guessed_encoding:
            log.warning(
                "%s is not all UTF-8, and was read as Windows-1252 where it is not. If names "
                "look wrong, set reading.encoding.",
                self.file,
            )

    def summary(self) -> str:
        shown = "; ".join(f"line {line}: {fault}" for line, fault in self.malformed[:_LINES_SAID])
        count = self.dropped["malformed"]
        return f"{self.file}: {count:,} of {self.lines:,} lines are malformed ({shown})"

    def check_share(self) -> None:
        count, share = self.dropped["malformed"], parse_share(self.reading.max_malformed)
        # A cut-off last line should not condemn a short file.
        few = count <= share * _SHORT_FILE_LINES and count < self.lines / 2
        if count > share * self.lines and not few:
            raise InputError(
                f"{self.summary()}, more than reading.max_malformed "
                f"({self.reading.max_malformed}). Mend them, check reading.format and "
                "reading.columns, or raise the limit."
            )


def check_size(requests: int, reading: ReadingSettings) -> None:
    if requests > reading.max_requests:
        raise InputError(
            f"The source has more than {reading.max_requests:,} requests. Read a part of it, or "
            "raise reading.max_requests."
        )
