"""Lets any stage spread independent work over whatever workers the command was given."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol, TypeVar

_REQUESTS_WORTH_PROCESSES, _MACRO_CELLS_WORTH_PROCESSES = 1_000_000, 8

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Helper = Callable[[Callable[[], Any]], Any]
"""Runs one task elsewhere, and returns its result or the exception that it raised."""


class Workers(Protocol):
    @property
    def remote(self) -> bool:
        """Whether they may be on other machines, with other disks."""

    def run(self, tasks: Iterable[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """Yield each task's number with its result, or the exception it raised, as they end."""

    def helpers(self) -> list[Helper]:
        """One for each task that can run beside this process, each to be called by one thread."""

    def dismiss_helpers(self) -> None:
        """End their work, and free what they hold."""


_current: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def using(workers: Workers | None) -> Iterator[None]:
    token = _current.set(workers)
    try:
        yield
    finally:
        _current.reset(token)


def is_light(requests: int, macro_cells: int) -> bool:
    """Whether spreading the macro cells would not repay starting local processes."""
    return requests < _REQUESTS_WORTH_PROCESSES and macro_cells < _MACRO_CELLS_WORTH_PROCESSES


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], *, light: bool = False
) -> Iterator[_Result]:
    """`function` of each item, in order. Both must pickle; items are drawn only as needed.

    `light` work, which would not repay starting local processes, is done in this one.
    """
    workers = _current.get()
    if workers is None or (light and not workers.remote):
        yield from map(function, items)
        return
    waiting, due = {}, 0
    for number, result in workers.run(partial(function, item) for item in items):
        waiting[number] = result
        while due in waiting:
            if isinstance(result := waiting.pop(due), Exception):
                raise result
            yield result
            due += 1


def has_remote_workers() -> bool:
    workers = _current.get()
    return workers is not None and workers.remote
