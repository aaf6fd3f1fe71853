"""Counts against preferences, by the people in a cell, the time between plans and the cache's size.

The model stands as it was when the test phase began. Windows of a few periods are drawn, and in
each some cells, whose weighted totals estimate those of all cells in all periods.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.models.forecaster import Weights
from cellcache.models.gain.cells import Cells, best_shrinkages
from cellcache.models.gain.people import FrozenModel
from cellcache.models.gain.replay import (
    FILL_BYTES,
    FORECASTS,
    HIT_BYTES,
    HITS,
    REQUESTED_BYTES,
    REQUESTS,
    Plan,
    Replay,
)
from cellcache.models.gain.sampling import Periods, weighted_sample, whole_periods
from cellcache.models.preference_gain import COLUMNS
from cellcache.models.settings import ModelSettings
from cellcache.progress import progress

PEOPLE_PER_CELL = (1, 3, 10, 30, 100, 300)
PLAN_EVERY = {"10min": 600, "1d": 86400}
_SMALL_ITEMS = 20
_LARGE_SHARE = 0.03
_FEWEST_REQUESTS = 4000
"""In the test phase. A small cache hits a twentieth of them, which is then known to a tenth."""
_FEWEST_USERS = 10

# These bound the work. They were set so that it takes about five seconds on `sample`.
_MOST_ROWS = 1_000_000
"""Of the test phase."""
_COUNTED_ROWS = 250_000
"""How far back a cell's own counts reach."""
_TUNING_PERIODS = 24
_TUNING_REQUESTS = 2000
_PERIODS_PER_WINDOW = 4
_PLANS = 80
_CELLS = 12
"""In a window, for each number of people."""
_LIGHT_REQUESTS = 300
_LIGHT_ITEMS = 20_000
"""Beyond these requests in a period or items in the log, a plan takes longer, so fewer are made."""


class _Window(NamedTuple):
    periods: range
    """Its first only fills the caches."""
    weight: float


def measure(
    trace: Trace, settings: ModelSettings, weights: Weights, boosted: bool = False
) -> pd.DataFrame | None:
    """From the `weights` that `learned` had before the test phase. None if the log is too short."""
    first = trace.start_of(Phase.TEST)
    end = min(first + _MOST_ROWS, len(trace))
    if end - first < _FEWEST_REQUESTS or len(trace.user_ids) < _FEWEST_USERS:
        return None
    rows: list[tuple[object, ...]] = []
    for name, seconds in PLAN_EVERY.items():
        if periods := whole_periods(trace, first, end, seconds):
            model = FrozenModel(trace, settings, weights, boosted)
            rows += _Comparison(trace, model, periods, seconds, settings.seed).rows(name)
    return pd.DataFrame(rows, columns=list(COLUMNS)) if rows else None


def cache_sizes(trace: Trace) -> dict[str, tuple[int, int]]:
    """The items of typical size that each cache holds, and its bytes."""
    size = trace.catalog.size
    typical = max(int(np.median(size)), 1)
    items = max(round(_LARGE_SHARE * len(size)), 2 * _SMALL_ITEMS)
    large = max(int(_LARGE_SHARE * size.sum()), items * typical)
    return {"small": (_SMALL_ITEMS, _SMALL_ITEMS * typical), "large": (items, large)}


def user_ranks(trace: Trace, seed: int) -> Ints:
    return np.random.default_rng(seed).permutation(len(trace.user_ids))


class _Comparison:
    """For one time between plans."""

    def __init__(
        self, trace: Trace, model: FrozenModel, periods: Periods, seconds: int, seed: int
    ) -> None:
        self._trace = trace
        self._model = model
        self._periods = periods
        self._random = np.random.default_rng([seed, seconds])
        self._caches = cache_sizes(trace)
        rows = slice(max(int(periods.bounds[0]) - _COUNTED_ROWS, 0), int(periods.bounds[-1]))
        rank = user_ranks(trace, seed)
        self._layouts = [Cells(trace, rank, n, rows) for n in PEOPLE_PER_CELL if n <= len(rank)]
        fading = np.exp2(-np.arange(1, _COUNTED_ROWS + 1) / model.half_life)
        capacity = np.array([size for _, size in self._caches.values()])
        self._replay = Replay(trace, rows, fading, capacity, model.weight)
        earlier = _validation_periods(trace, seconds)
        self._typical = float(np.diff(earlier).mean())
        self._shrinkages = best_shrinkages(trace, self._layouts, _spread(earlier), fading)
        self._effort = max(self._typical / _LIGHT_REQUESTS, len(trace.catalog) / _LIGHT_ITEMS, 1)

    def rows(self, plan_every: str) -> Iterator[tuple[object, ...]]:
        totals, sampled = self._totals(plan_every)
        scored = slice(int(self._periods.bounds[1]), int(self._periods.bounds[-1]))
        requests = scored.stop - scored.start
        asked = int(self._trace.asked_bytes(scored, self._trace.catalog.size).sum())
        for layout, forecast, cache in np.ndindex(totals.shape[:-1]):
            sums = totals[layout, forecast, cache]
            name, (items, _) = list(self._caches.items())[cache]
            case = (self._layouts[layout].people, plan_every, name, items, FORECASTS[forecast])
            # The requests are known in full, so only the share that hits is taken from the sample.
            hits = round(requests * sums[HITS] / max(sums[REQUESTS], 1))
            missed = round(asked * (1 - sums[HIT_BYTES] / max(sums[REQUESTED_BYTES], 1)))
            filled = round(sums[FILL_BYTES])
            yield *case, requests, hits, asked, missed + filled, filled, int(sampled[layout])

    def _totals(self, plan_every: str) -> tuple[Floats, Ints]:
        """`[layout, forecast, cache, figure]`, and the requests that each layout's sample had."""
        bounds = self._periods.bounds
        totals = np.zeros((len(self._layouts), len(FORECASTS), len(self._caches), FILL_BYTES + 1))
        sampled = np.zeros(len(self._layouts), np.int64)
        windows = self._windows()
        plans: list[Plan] = []
        label = f"where preferences pay, plans every {plan_every}"
        for periods, weight in progress(windows, label, len(windows)):
            plans = [plan for plan in plans[-1:] if plan.row == bounds[periods.start]]
            plans += [self._plan(period) for period in periods[len(plans) :]]
            end = int(bounds[periods.stop])
            window = self._replay.window(plans, end)
            for number, cells in enumerate(self._layouts):
                asking = cells.of_user[self._trace.user[plans[1].row : end]]
                requests = np.bincount(asking, minlength=len(cells.members))
                chosen, weights = self._some_cells(requests, cells.of_user[window.users])
                shrinkage = self._shrinkages[number]
                sums = self._replay.totals(window, cells, shrinkage, chosen, weights)
                totals[number] += weight * sums
                sampled[number] += requests[chosen].sum()
        return totals, sampled

    def _plan(self, period: int) -> Plan:
        row = int(self._periods.bounds[period])
        now = float(self._periods.plan_times[period])
        return self._replay.plan(row, self._model.forecast(row, now, self._typical))

    def _windows(self) -> list[_Window]:
        """Busy ones are likelier, since hits follow requests, but fills follow the plans."""
        requests = self._periods.scored_requests
        plans = max(int(_PLANS / self._effort), 4)
        length = _PERIODS_PER_WINDOW if plans > 4 * _PERIODS_PER_WINDOW else 1
        starts = np.arange(0, len(requests), length)
        claims = np.add.reduceat(requests + requests.mean() / 2, starts)
        count = len(starts) if len(requests) < plans else plans // (length + 1)
        chosen, weights = weighted_sample(claims, count, self._random)
        return [
            _Window(range(start, min(start + length, len(requests)) + 1), weight)
            for start, weight in zip(starts[chosen].tolist(), weights.tolist(), strict=True)
        ]

    def _some_cells(self, requests: Ints, followed: Ints) -> tuple[Ints, Floats]:
        """Hits are where the `requests` are, and most fills where people are `followed`."""
        claims = 3 * requests / requests.sum() + 1 / len(requests)
        claims += 2 * np.bincount(followed, minlength=len(requests)) / max(len(followed), 1)
        count = int(_CELLS * max(self._typical / _LIGHT_REQUESTS, 1))
        return weighted_sample(claims, count, self._random)


def _validation_periods(trace: Trace, seconds: int) -> Ints:
    """The bounds of periods that end with the validation phase."""
    end = trace.start_of(Phase.TEST)
    first = max(trace.start_of(Phase.VALIDATION), end - _MOST_ROWS)
    number = (trace.time[first:end] - trace.time[end - 1]) // seconds
    number[number == 0] = -1
    return np.append(first + np.flatnonzero(np.diff(number, prepend=-np.inf)), end)


def _spread(bounds: Ints) -> list[tuple[int, int]]:
    """The first requests of a few periods, drawn evenly over the requests."""
    rows = np.linspace(bounds[0], bounds[-1] - 1, _TUNING_PERIODS)
    chosen = np.unique(np.searchsorted(bounds, rows, side="right") - 1).tolist()
    periods = list(pairwise(bounds.tolist()))
    return [(periods[k][0], min(periods[k][1], periods[k][0] + _TUNING_REQUESTS)) for k in chosen]
