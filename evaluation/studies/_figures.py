"""What a study is made of. A study is one module of this package that defines `STUDY`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

_Setting = TypeVar("_Setting", int, float, str)


class Point(NamedTuple):
    series: str
    x: float | str
    y: float


@dataclass(frozen=True)
class Figure:
    """One seed's share of a plot. Points with the same series and x are averaged over seeds."""

    name: str
    """The stem of its files, such as `fig2a-cache-size`."""
    title: str
    x_label: str
    """With its unit, as is `y_label`: `Backhaul load (MB)`."""
    y_label: str
    points: Sequence[Point]
    kind: Literal["line", "bar", "map"] = "line"
    """A map draws the first seed's points as positions, on equal axes."""
    log_x: bool = False
    log_y: bool = False


class Headline(NamedTuple):
    """One number to set beside a claim of the paper. It too is averaged over seeds."""

    name: str
    value: float


@dataclass(frozen=True)
class Trial:
    seed: int
    quick: bool = False
    """Run at a tiny size, for tests."""
    source: Sequence[str] | None = None
    """The user's log, if any."""


@dataclass(frozen=True)
class Study:
    run: Callable[[Trial], Iterable[Figure | Headline]]
    """Everything that one seed measures."""
    seeds: int = 5
    """How many seeds run by default."""
    reads_log: bool = False


def sweep(
    settings: Iterable[_Setting], measure: Callable[[_Setting], Mapping[str, float]]
) -> list[Point]:
    """The points of a figure, where `measure(x)` gives each series' value at x."""
    return [Point(series, x, float(y)) for x in settings for series, y in measure(x).items()]
