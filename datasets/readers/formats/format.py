"""What a log format is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cellcache.datasets.readers.columns import Vocabulary
    from cellcache.datasets.readers.opening import OpenFile
    from cellcache.datasets.readers.table import Table


@dataclass(frozen=True)
class TableFormat:
    """Rows with named columns."""

    matches: Callable[["OpenFile"], bool]
    """Whether a file's start may be in this format. It is not asked if the user names it."""
    read: Callable[["OpenFile", "Vocabulary"], "Table | None"]
    """The columns of a vocabulary. None, with nothing consumed, if it is no such table."""


@dataclass(frozen=True, init=False)
class LineFormat:
    """A server's log. Each line fits one of the `patterns`, as in `reading.logformat`."""

    patterns: tuple[str, ...]

    def __init__(self, *patterns: str) -> None:
        object.__setattr__(self, "patterns", patterns)
