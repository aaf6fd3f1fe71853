"""The first screen's figures, each with how it stands against a rival."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from cellcache.intervals import Difference
from cellcache.pipeline.report.wording import points, signed

Standing = Literal["better", "worse", "unclear", "plain"]
WHOLE_LOG = "Run the whole log, without quick_look, for exact figures and a plan."


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    standing: Standing
    lines: list[str]


@dataclass(frozen=True)
class Verdict:
    standing: Standing
    headline: str
    answer: str
    next_step: str
    tiles: list[Tile]
    notes: list[str]
    """They qualify the verdict, and stand below the first screen."""


def contest_tile(
    label: str, value: str, found: Difference, rival: str, show: Callable[[float], str]
) -> Tile:
    """More is better for a difference that is shown in `points`, and less for any other."""
    is_share = show is points
    lines = [f"{signed(show(found.estimate))}{' points' * is_share} against {rival}"]
    lines += [f"95%: {span}"] if (span := interval(found, show)) else []
    return Tile(label, value, standing_of(found, more_is_better=is_share), lines)


def interval(found: Difference, show: Callable[[float], str]) -> str:
    if found.low is None or found.high is None:
        return ""
    ends = (signed(show(end)) for end in (found.low, found.high))
    return " to ".join(end.replace(" ", "\N{NO-BREAK SPACE}") for end in ends)


def standing_of(found: Difference, more_is_better: bool) -> Standing:
    if found.low is None or found.high is None or found.low <= 0 <= found.high:
        return "unclear"
    return "better" if (found.low > 0) == more_is_better else "worse"
