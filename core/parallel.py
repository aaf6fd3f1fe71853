"""Lets any stage spread independent work over whatever workers the command was given."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol, TypeVar

REQUESTS_WORTH_PROCESSES = 1_000_000
"""The work on a shorter log does not repay starting local processes."""

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Workers(Protocol):
    @property
    def remote(self) -> bool:
        """Whether they may be on other machines, with other disks."""

    def run(self, tasks: Iterable[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """Yield each task's number with its result, or the exception it raised, as they end."""


_current: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def using(workers: Workers) -> Iterator[None]:
    token = _current.set(workers)
    try:
        yield
    finally:
        _current.reset(token)


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], *, light: bool = False
) -> list[_Result]:
    """`function` of each item, in order. Both must pickle; items are drawn only as needed.

    `light` work, which would not repay starting local processes, is done in this one.
    """
    workers = _current.get()
    if workers is None or (light and not workers.remote):
        return [function(item) for item in items]
    results = dict(workers.run(partial(function, item) for item in items))
    for number in sorted(results):
        if isinstance(results[number], Exception):
            raise results[number]
    return [results[number] for number in sorted(results)]


def has_remote_workers() -> bool:
    workers = _current.get()
    return workers is not None and workers.remote
