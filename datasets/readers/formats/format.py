"""What a log format is, and the built-in formats that a pattern describes."""

from collections.abc import Callable
from dataclasses import dataclass

from cellcache.datasets.readers.columns import Vocabulary
from cellcache.datasets.readers.files import OpenFile
from cellcache.datasets.readers.table import Table


@dataclass(frozen=True)
class TableFormat:
    """Rows with named columns."""

    matches: Callable[[OpenFile], bool]
    """Whether a file's start may be in this format. It is not asked if the user names it."""
    read: Callable[[OpenFile, Vocabulary], Table | None]
    """The columns of a vocabulary. None, with nothing consumed, if it is no such table."""


@dataclass(frozen=True, init=False)
class LineFormat:
    """A server's log. Each line fits one of the `patterns`, which are Squid `logformat` strings."""

    patterns: tuple[str, ...]

    def __init__(self, *patterns: str) -> None:
        object.__setattr__(self, "patterns", patterns)


SQUID = LineFormat("%ts %tr %>a %Ss/%>Hs %<st %rm %ru %un %Sh/%<a %mt")
_COMMON = '%>a %ui %un [%tl] "%rm %ru HTTP/%rv" %>Hs %<st'
COMMON = LineFormat(_COMMON, "%{Host}>h:%lp " + _COMMON)
"""Also Apache's `combined`, which only adds fields at the end, and its `vhost_combined`."""
