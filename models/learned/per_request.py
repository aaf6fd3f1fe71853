"""A forecaster's forecasts at each request, for the strategies that act between plans.

Nothing is trained here. The heads come from the saved model, and see only the past that is given.
"""

from bisect import bisect_right
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from cellcache.arrays import Floats, Ints
from cellcache.columns import grown
from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights, part_of
from cellcache.models.learned.recent import RecentRequests
from cellcache.models.learned.sequence import (
    EVIDENCE,
    REACH_SECONDS,
    SHORTEST_WAIT,
    Followers,
    followers_of,
)
from cellcache.models.settings import ForecastSettings

if TYPE_CHECKING:
    from cellcache.models.learned.request_heads import RequestHeads

LIFETIMES = 2.0 ** np.array([-11, -8, -5, -2])
"""Of the hazards, as multiples of the scale: a grid from a session to a quarter of the log."""
WAIT_EDGES = np.array([1 / 64, 1 / 16, 1 / 4, 1, 4, 16, 64, 256, REACH_SECONDS + 1])
"""Where each band of waits ends, in seconds: from a browser's own requests to a reader's. One ends
at 1, since many logs count whole seconds."""
_LEAST_CHANCE = 0.05
"""A less likely item is not offered. Fetching it would waste 20 times what it saves."""
_LEAST_SPREAD = 0.1
_EVEN_SHARE = 0.05
"""These keep a few earlier waits from being taken for certain. They are guesses, and not tuned."""

Lead = Callable[[Ints, Ints], Floats]
"""From stations and items to the seconds that a fetch takes."""


class Guesses(NamedTuple):
    """Items that a request's user is likely to ask for next, in the order of the requests."""

    row: Ints
    item: Ints
    chance: Floats


class RequestForecasts(Protocol):
    @property
    def lifetimes(self) -> Floats:
        """Of the hazards, in requests. Empty if the forecaster gives none."""

    def hazards(self, past: Trace, rows: slice) -> Floats:
        """`[row, own cell or others, lifetime]`: how soon each row's item is asked for again."""

    def guesses(self, past: Trace, first: int, lead: Lead) -> Guesses:
        """From row `first` on. A chance is of a request after the `lead`, if none is sooner."""


class HeadForecasts:
    """From `Forecaster.request_heads`. Without heads, it guesses by counts and has no hazards.

    A row's forecast depends neither on later rows nor on how the rows were batched, so it is kept
    for any further pass over the same log.
    """

    def __init__(self, heads: dict[int, Weights] | None = None, share: float = 1.0) -> None:
        """`heads` by the row from which they stand, for a log with `share` of their requests."""
        self._heads = {row: weights for row, weights in (heads or {}).items() if weights}
        self._loaded: tuple[Weights, RequestHeads] | None = None
        first = next(iter(self._heads.values()), {})
        history = int(first.get("history", ForecastSettings().history))
        self._scale = float(first.get("scale", history)) * share
        without = tuple(first["without"].tolist()) if first else ()
        self.lifetimes = LIFETIMES * self._scale if first else np.zeros(0)

        self._for_hazards = RecentRequests(self._scale, history, without, keeps_examples=False)
        self._log_hazards = np.zeros((0, 2, len(self.lifetimes)), np.float16)
        self._hazards_until = 0
        self._for_guesses = RecentRequests(self._scale, history, without, keeps_examples=False)
        self._guesses = Guesses(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, "f4"))
        self._guess_count = 0
        self._guessed = range(0)
        self._place = np.zeros(0, np.int32)

    def adopt(self, heads: Weights, row: int) -> None:
        """Use the same model's retrained `heads` from `row` on."""
        if heads and self._heads:
            self._heads = {row: heads}

    def hazards(self, past: Trace, rows: slice) -> Floats:
        while self._hazards_until < rows.stop:
            first = self._hazards_until
            heads, end = self._heads_at(first, len(past))
            assert heads is not None
            features = self._for_hazards.describe_next(past.head(end), first)
            self._hazards_until += len(features)
            self._log_hazards = grown(self._log_hazards, self._hazards_until)
            self._log_hazards[first : self._hazards_until] = heads.log_hazards(features)
        return np.exp(self._log_hazards[rows].astype(np.float32)) / np.float32(self._scale)

    def guesses(self, past: Trace, first: int, lead: Lead) -> Guesses:
        if not self._guessed.start <= first <= self._guessed.stop or not self._guessed:
            self._guessed = range(first, first)
            self._guess_count = 0
            self._for_guesses.rewind_to(first)
        while self._guessed.stop < len(past):
            self._guess_next(past, lead)
        wanted = slice(*np.searchsorted(self._guesses.row[: self._guess_count], [first, len(past)]))
        return Guesses._make(column[wanted] for column in self._guesses)

    def _guess_next(self, past: Trace, lead: Lead) -> None:
        recent = self._for_guesses
        first = self._guessed.stop
        heads, end = self._heads_at(first, len(past))
        features = recent.describe_next(past.head(end), first)
        self._guessed = range(self._guessed.start, first + len(features))
        self._place = grown(self._place, len(past.catalog))
        own_rows = np.arange(first, self._guessed.stop) - recent.first
        followers = followers_of(recent.log, own_rows, self._place)
        row = followers.row + recent.first
        if heads is None:
            chance = counted_chance(followers)
        else:
            by_wait = heads.chances(followers, features[row - first], past)
            chance = _after_lead(by_wait, followers, lead(past.station[row], followers.item))
        likely = chance >= _LEAST_CHANCE
        new = slice(self._guess_count, self._guess_count + int(likely.sum()))
        self._guesses = Guesses._make(grown(column, new.stop) for column in self._guesses)
        for column, values in zip(self._guesses, (row, followers.item, chance), strict=True):
            column[new] = values[likely]
        self._guess_count = new.stop

    def _heads_at(self, row: int, end: int) -> tuple["RequestHeads | None", int]:
        """Those that stand at `row`, and until when. The first also serve all earlier rows."""
        if not self._heads:
            return None, end
        # Importing torch takes seconds, which counts alone have no need of.
        from cellcache.models.learned.request_heads import RequestHeads

        starts = list(self._heads)
        version = max(bisect_right(starts, row) - 1, 0)
        weights = self._heads[starts[version]]
        if not self._loaded or self._loaded[0] is not weights:
            self._loaded = weights, RequestHeads.for_forecasting(part_of("heads", weights))
        return self._loaded[1], min([*starts[version + 1 :], end])


def counted_chance(followers: Followers) -> Floats:
    """The share of earlier requests that each item followed, kept from being certain."""
    return np.clip(followers.evidence[:, 0], 0.01, 0.99)


def _after_lead(by_wait: Floats, followers: Followers, lead: Floats) -> Floats:
    """Within a band, waits are taken to lie as the earlier ones did, or failing that evenly."""
    usual = np.log(followers.evidence[:, EVIDENCE.index("usual_wait"), None])
    spread = followers.evidence[:, EVIDENCE.index("wait_spread"), None] + _LEAST_SPREAD

    def share_below(log_wait: Floats) -> Floats:
        """Up to a constant factor and term."""
        return ndtr((log_wait - usual) / spread) + _EVEN_SHARE * log_wait

    edges = np.log(np.append(SHORTEST_WAIT, WAIT_EDGES))
    at_edges = share_below(edges)
    too_soon = (share_below(np.log(lead + 1e-9)[:, None]) - at_edges[:, :-1]) / np.diff(at_edges)
    sooner = (by_wait * too_soon.clip(0, 1)).sum(axis=1)
    return (by_wait.sum(axis=1) - sooner) / np.maximum(1 - sooner, 1e-6)
