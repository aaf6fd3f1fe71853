"""Counts against preferences, by the people in a cell, the time between plans and the cache's size.

The model stands as it was when the test phase began. Some periods are drawn, and in each some
cells, whose weighted totals estimate those of all cells in all periods.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.models.gain.cells import Cells, best_shrinkages
from cellcache.models.gain.people import FrozenModel, PeopleForecast
from cellcache.models.gain.replay import (
    FILL_BYTES,
    FORECASTS,
    HIT_BYTES,
    HITS,
    REQUESTED_BYTES,
    REQUESTS,
    Replay,
)
from cellcache.models.gain.sampling import Periods, weighted_sample, whole_periods
from cellcache.models.preference_gain import COLUMNS
from cellcache.progress import progress

PEOPLE_PER_CELL = (1, 3, 10, 30, 100, 300)
PLAN_EVERY = {"10min": 600, "1d": 86400}
_SMALL_ITEMS = 20
_LARGE_SHARE = 0.03
_FEWEST_REQUESTS = 4000
"""In the test phase. A small cache hits a twentieth of them, which is then known to a tenth."""
_FEWEST_USERS = 10

# These bound the work. They were set so that it is about 7% of the stage on `sample`.
_MOST_ROWS = 300_000
"""Of the test phase, unless a single period has more."""
_COUNTED_ROWS = 250_000
"""How far back a cell's own counts reach."""
_TUNING_PERIODS = (3, 24)
_TUNING_REQUESTS = 2000
"""Periods are taken until they have about so many, and no more of any one."""
_PLANS = {"10min": 110, "1d": 60}
_FEWEST_PLANS = 4
_PERIODS_PER_REFILL = 3
"""Fills take a second plan, and vary less than hits, so they are counted in fewer periods."""
_CELLS = 8
"""In a period, for each number of people."""
_LIGHT_REQUESTS = 200
_LIGHT_ITEMS = 30_000
"""Beyond these requests in a period or items in the log, a plan takes longer, so fewer are made."""


class _Moment(NamedTuple):
    """Of a plan, for a period of `typical` requests."""

    row: int
    time: float
    typical: float


class _Drawn(NamedTuple):
    period: int
    weight: float
    fill_weight: float
    """Of what the plan after it fills, or 0 if that plan is not made."""

    @property
    def plans(self) -> range:
        return range(self.period, self.period + (2 if self.fill_weight else 1))


def measure(trace: Trace, model: FrozenModel, seed: int) -> pd.DataFrame | None:
    """By a `model` that stands at the start of the test phase. None without a whole period."""
    first = trace.start_of(Phase.TEST)
    comparisons = [
        _Comparison(trace, model, name, periods, seed)
        for name, seconds in PLAN_EVERY.items()
        if (periods := whole_periods(trace, first, seconds, _MOST_ROWS))
    ]
    if not comparisons:
        return None
    # The model's counts only go forward, so the plans of both kinds are made in one pass.
    wanted = sorted({moment for each in comparisons for moment in each.moments.values()})
    forecasts = {
        moment: model.forecast(trace.head(moment.row), moment.time, moment.typical)
        for moment in progress(wanted, "where preferences pay", len(wanted))
    }
    rows = [row for each in comparisons for row in each.rows(forecasts)]
    return pd.DataFrame(rows, columns=list(COLUMNS))


def is_long_enough(trace: Trace) -> bool:
    requests = len(trace) - trace.start_of(Phase.TEST)
    return requests >= _FEWEST_REQUESTS and len(trace.user_ids) >= _FEWEST_USERS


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
        self, trace: Trace, model: FrozenModel, plan_every: str, periods: Periods, seed: int
    ) -> None:
        seconds = PLAN_EVERY[plan_every]
        self._trace = trace
        self._plan_every = plan_every
        self._bounds = periods.bounds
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
        self._drawn = self._some_periods()
        self.moments = {
            plan: _Moment(int(periods.bounds[plan]), float(periods.plan_times[plan]), self._typical)
            for drawn in self._drawn
            for plan in drawn.plans
        }

    def rows(self, forecasts: dict[_Moment, PeopleForecast]) -> Iterator[tuple[object, ...]]:
        totals, sampled = self._totals(forecasts)
        scored = slice(int(self._bounds[0]), int(self._bounds[-1]))
        requests = scored.stop - scored.start
        asked = int(self._trace.asked_bytes(scored, self._trace.catalog.size).sum())
        for layout, forecast, cache in np.ndindex(totals.shape[:-1]):
            sums = totals[layout, forecast, cache]
            name, (items, _) = list(self._caches.items())[cache]
            people = self._layouts[layout].people
            case = (people, self._plan_every, name, items, FORECASTS[forecast])
            # The requests are known in full, so only the share that hits is taken from the sample.
            hits = round(requests * sums[HITS] / max(sums[REQUESTS], 1))
            missed = round(asked * (1 - sums[HIT_BYTES] / max(sums[REQUESTED_BYTES], 1)))
            filled = round(sums[FILL_BYTES])
            yield *case, requests, hits, asked, missed + filled, filled, int(sampled[layout])

    def _totals(self, forecasts: dict[_Moment, PeopleForecast]) -> tuple[Floats, Ints]:
        """`[layout, forecast, cache, figure]`, and the requests that each layout's sample had."""
        totals = np.zeros((len(self._layouts), len(FORECASTS), len(self._caches), FILL_BYTES + 1))
        sampled = np.zeros(len(self._layouts), np.int64)
        for drawn in self._drawn:
            rows = slice(*self._bounds[drawn.period : drawn.period + 2].tolist())
            window = self._replay.window([forecasts[self.moments[k]] for k in drawn.plans], rows)
            weight = np.full(FILL_BYTES + 1, drawn.weight)
            weight[FILL_BYTES] = drawn.fill_weight
            for number, cells in enumerate(self._layouts):
                asking = cells.of_user[self._trace.user[rows]]
                requests = np.bincount(asking, minlength=len(cells.members))
                followed = np.bincount(cells.of_user[window.users], minlength=len(requests))
                chosen, weights = self._some_cells(requests, followed, bool(drawn.fill_weight))
                shrinkage = self._shrinkages[number]
                sums = self._replay.totals(window, cells, shrinkage, chosen, weights)
                totals[number] += weight * sums
                sampled[number] += requests[chosen].sum()
        return totals, sampled

    def _some_periods(self) -> list[_Drawn]:
        """Busy ones are likelier, since hits follow the requests, while fills follow the plans."""
        requests = np.diff(self._bounds)
        items = len(self._trace.catalog)
        effort = max(self._typical / _LIGHT_REQUESTS, items / _LIGHT_ITEMS, 1)
        plans = max(int(_PLANS[self._plan_every] / effort), _FEWEST_PLANS)
        if len(requests) < plans:
            return [_Drawn(period, 1, 1) for period in range(len(requests))]
        # Periods differ most in how popular their items are, so the sample is spread over that.
        item = self._trace.item[self._bounds[0] : self._bounds[-1]]
        popularity = np.add.reduceat(np.bincount(item)[item], self._bounds[:-1] - self._bounds[0])
        order = np.argsort(popularity / requests, kind="stable")
        claims = requests / requests.mean() + popularity / popularity.mean() + 1 / 2
        count = plans * _PERIODS_PER_REFILL // (_PERIODS_PER_REFILL + 1)
        chosen, weights = weighted_sample(claims[order], count, self._random)
        refilled, shares = weighted_sample(np.sqrt(weights), plans - count, self._random)
        fill_weights = np.zeros(len(chosen))
        fill_weights[refilled] = weights[refilled] * shares
        return list(map(_Drawn, order[chosen].tolist(), weights.tolist(), fill_weights.tolist()))

    def _some_cells(self, requests: Ints, followed: Ints, with_fills: bool) -> tuple[Ints, Floats]:
        """Hits are where the `requests` are. Every cell fills, most where people are `followed`."""
        claims = requests / requests.sum()
        # Busy periods get more cells, as far as the plans that were not made pay for them.
        spared = _PLANS[self._plan_every] / max(len(self.moments), 1)
        count = int(_CELLS * max(min(self._typical / _LIGHT_REQUESTS, spared), 1))
        if with_fills:
            claims += (followed / max(followed.sum(), 1) + 1 / len(requests)) / 2
            count *= 2
        cells = np.flatnonzero(claims)
        chosen, weights = weighted_sample(claims[cells], count, self._random)
        return cells[chosen], weights


def _validation_periods(trace: Trace, seconds: int) -> Ints:
    """The bounds of periods that end with the validation phase."""
    end = trace.start_of(Phase.TEST)
    first = max(trace.start_of(Phase.VALIDATION), end - _MOST_ROWS)
    number = (trace.time[first:end] - trace.time[end - 1]) // seconds
    number[number == 0] = -1
    return np.append(first + np.flatnonzero(np.diff(number, prepend=-np.inf)), end)


def _spread(bounds: Ints) -> list[tuple[int, int]]:
    """The first requests of a few periods, drawn evenly over the requests."""
    count = int(np.clip(_TUNING_REQUESTS / np.diff(bounds).mean(), *_TUNING_PERIODS))
    rows = np.linspace(bounds[0], bounds[-1] - 1, count)
    chosen = np.unique(np.searchsorted(bounds, rows, side="right") - 1).tolist()
    periods = list(pairwise(bounds.tolist()))
    return [(periods[k][0], min(periods[k][1], periods[k][0] + _TUNING_REQUESTS)) for k in chosen]
