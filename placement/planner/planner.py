"""Plans all caches of a macro cell for the least expected cost, fills included."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, union
from cellcache.demand import Outlook
from cellcache.heap import Heap
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, ORIGIN, Network
from cellcache.placement.planner.costs import (
    Objective,
    breaking_ties,
    cost_of,
    limit_links,
    new_costs,
    new_prices,
)
from cellcache.placement.planner.moves import bound_moves, give_up, start_move, total_saving
from cellcache.placement.planner.popularity import (
    Hazards,
    Tuning,
    count_all,
    counted_popularity,
    expect_all,
    expecting,
    with_forecast,
)
from cellcache.placement.planner.state import new_state
from cellcache.placement.planner.swaps import (
    NO_REQUESTER,
    admit,
    bound_savings,
    rank_held,
)

_MOST_ROUNDS = 4
# A round ranks all that is held, which does not pay once this share of it, or less, has changed.
_SETTLED_SHARE = 0.002
_FEWEST_REQUESTS_PER_RANKING = 256
# Every item is weighed again after this many requests per item, so that work stays linear.
_REQUESTS_PER_REVIEW = 0.25
_MOVES_WEIGHED_PER_REQUEST = 100
# A move is tried out if it may add this share to all that is saved. In large caches none may.
_SHARE_WORTH_A_TRIAL = 0.01
_MOST_TRIALS = 4
_MOST_REPEATED_CANDIDATES = 50_000
_LEAST_TRIAL_GAIN = 1e-4
# Hazards fade sooner than counts, so few stations with them are ranked more often.
_STATIONS_RANKED_PER_REQUEST = 16


@dataclass(frozen=True)
class Pricing:
    objective: Objective = "delay"
    price: float = 1.0
    """A fill from the origin, in misses."""
    cache_price: float = 0.01
    """A fill from another cache, in requests served from there."""
    budget: float = math.inf
    """The bytes that one plan may fill from the origin."""

    def with_thrift(self, thrift: float) -> "Pricing":
        """A fill that is cheaper than a miss still pays the whole price of its bytes."""
        return replace(self, price=self.price + max(1 - self.price, 0) * thrift / (1 + thrift))


class Planner:
    """Call `plan` before each slot and `follow` with its requests, in batches of any size."""

    def __init__(
        self,
        network: Network,
        pricing: Pricing,
        tuning: Tuning,
        past: Sequence[Ints] | Ints,
        hazards: Callable[[slice], Hazards] = lambda _: Hazards.none(),
    ) -> None:
        """`past` is a pair: the stations and the items of the requests so far.

        With `tuning.reuse`, these and all later requests come with their `hazards`.
        """
        self._network = network
        self._tuning = tuning
        self._pricing = pricing.with_thrift(tuning.thrift)
        self._popularity, self._mean_size = counted_popularity(
            network.size, network.stations, tuning, past, hazards
        )
        prices = new_prices(network, pricing.objective)
        prices = breaking_ties(prices, tuning.thrift, tuning.miss_weight, self._mean_size)
        self._costs = new_costs(network, prices)
        self._state = new_state(network)
        self._counters = self._state.counters[0]
        self._counters["caution"] = tuning.caution or 0.0
        self._counters["cache_price"] = pricing.cache_price
        self._listed: Ints = np.empty(0, np.int64)
        self._journal: list[Ints] = []
        self._loaded = False
        self._until_review = self._until_moves = 0
        self._since_plan: list[Ints] = []
        self._until_ranking = self._ranking_stride = 0

    def resume(self, held: Contents) -> None:
        """Start from `held`. Where items have grown, the least requested per byte are left out."""
        size, counts = self._network.size, self._popularity.counts
        age = self._popularity.clock["now"] - counts["counted_at"]
        per_byte = counts["slow"] * np.exp2(-age / self._tuning.memory) / np.maximum(size, 1)
        for station, here in enumerate(self._state.caches):
            items = held.items_at(station)
            items = items[size[items] <= here["capacity"]]
            items = items[np.argsort(-per_byte[items], kind="stable")]
            items = items[np.cumsum(size[items]) <= here["capacity"]]
            self._state.holds[items, station] = True
            self._state.heaps["entry"][here["start"] :][: len(items)] = items
            here["count"], here["room"] = len(items), here["capacity"] - size[items].sum()
        self._loaded = True

    def plan(self, outlook: Outlook) -> None:
        """Fill and evict for the slot that `outlook` forecasts."""
        self._apply_forecast(outlook)
        self._counters["budget"] = self._pricing.budget
        # The first load is the cost of having caches at all, which no policy can avoid.
        self._counters["price"] = self._pricing.price if self._loaded else 0.0
        candidates, may_move = self._candidates(), self._costs.shared and self._until_moves <= 0
        changes = self._changes()
        self._settle(candidates, may_move, keeps_moving=not self._loaded)
        # Where nothing has changed, the trials would be those that failed before.
        for _ in range(_MOST_TRIALS if may_move and self._changes() > changes else 0):
            if not any(self._try_move(item, cache, candidates) for item, cache in self._hopeful()):
                break
        self._counters["price"], self._loaded = self._pricing.price, True
        # Counts fade between plans. Ranking this often costs one item's work per request.
        stride = self._held()
        if self._tuning.reuse:
            stride = min(stride * self._network.stations // _STATIONS_RANKED_PER_REQUEST, stride)
        self._ranking_stride = self._until_ranking = max(stride, _FEWEST_REQUESTS_PER_RANKING)
        self._since_plan = []

    def follow(self, stations: Ints, items: Ints, hazards: Hazards | None = None) -> None:
        """Go through requests in order, deciding after each whether to keep its item."""
        self._popularity = expecting(self._popularity, hazards or Hazards.none())
        stations, items = (np.array(column, np.int64) for column in (stations, items))
        self._since_plan.append(items)
        if len(items) >= _MOST_REPEATED_CANDIDATES:
            self._since_plan = [union(*self._since_plan)]
        self._until_review -= len(items)
        self._until_moves -= len(items)
        if self._tuning.caution is None or not self._ranking_stride:
            count_all(self._popularity, items, stations)
            return
        while len(items):
            if not self._until_ranking:
                self._rank()
                self._until_ranking = self._ranking_stride
            count = min(len(items), self._until_ranking)
            self._admit(items[:count], stations[:count])
            stations, items = stations[count:], items[count:]
            self._until_ranking -= count

    @property
    def holds(self) -> Bools:
        """`[item, station]`."""
        return self._state.holds

    def contents(self) -> Contents:
        return Contents.of_table(self.holds)

    def ranking(self) -> Contents:
        """The contents by station, and within each from the most useful byte to the least."""
        heaps = self._heaps()
        by_station = [heap["entry"][np.argsort(-heap["key"], kind="stable")] for heap in heaps]
        return Contents.of_whole_items(by_station)

    def expected(self, items: Ints) -> Floats:
        """`[item, station]`: the requests that each of `items` can expect while it is cached."""
        expected = np.empty((len(items), self._network.stations))
        expect_all(self._popularity, np.array(items, np.int64), expected)
        return expected

    def take_journal(self) -> Ints:
        """The changes since the last call, as `(requests so far, station, item, +1 or -1)`."""
        self._file_journal()
        lines, self._journal = np.concatenate([self._state.journal[:0], *self._journal]), []
        return lines

    def _file_journal(self) -> None:
        if self._counters["lines"]:
            self._journal.append(self._state.journal[: self._counters["lines"]].copy())
        self._counters["filed"] += self._counters["lines"]
        self._counters["lines"] = 0

    def _apply_forecast(self, outlook: Outlook) -> None:
        self._popularity, self._listed = with_forecast(
            self._popularity, self._listed, outlook, self._tuning
        )
        if self._network.has_limits:
            reliance = np.full(self._network.stations, self._tuning.cell_reliance)
            reliance[MACRO] = self._tuning.macro_reliance
            link_bytes = self._network.link_rate * max(outlook.seconds, 1e-3)
            asked_bytes = outlook.typical_requests * self._mean_size
            limit_links(self._costs, link_bytes, asked_bytes, reliance)

    def _candidates(self) -> Ints:
        """The forecast's items and those of the last slot; now and then, all that were seen."""
        others = np.concatenate([self._listed[:0], *self._since_plan])
        if self._until_review <= 0:
            others = np.flatnonzero(self._popularity.counts["counted_at"])
            self._until_review = int(len(others) * _REQUESTS_PER_REVIEW)
        unlisted = others[self._popularity.counts["listed_at"][others] == 0]
        return np.concatenate([self._listed, unlisted])

    def _heaps(self) -> list[Heap]:
        return [self._state.heaps[here["start"] :][: here["count"]] for here in self._state.caches]

    def _held(self) -> int:
        return int(self._state.caches["count"].sum())

    def _changes(self) -> int:
        return int(self._counters["filed"] + self._counters["lines"])

    def _settle(self, candidates: Ints, may_move: bool, keeps_moving: bool) -> None:
        """Rounds of moves and swaps, until little changes."""
        for _ in range(_MOST_ROUNDS):
            changes = self._changes()
            self._rank()
            if may_move:
                self._move()
                may_move = keeps_moving or self._until_moves <= 0
            self._swap(candidates)
            if self._changes() - changes <= self._held() * _SETTLED_SHARE:
                break

    def _move(self) -> None:
        """Let the forecast's items trade places with others, the most requested first."""
        items = self._listed
        items = items[np.argsort(-self._popularity.counts["slow"][items], kind="stable")]
        self._until_moves = len(items) * self._network.stations // _MOVES_WEIGHED_PER_REQUEST
        state = (self._popularity, self._costs, self._state)
        while len(items := items[start_move(*state, items) :]):
            self._finish_move(items[:1])
            items = items[1:]

    def _finish_move(self, item: Ints) -> None:
        """Place an item that has given up a copy, and then those that it ousts."""
        self._file_journal()
        self._admit(item, np.full(1, NO_REQUESTER))
        moved = self._state.journal[: self._counters["lines"]]
        ousted = moved[moved[:, 3] < 0, 2][::-1].astype(np.int64)
        self._admit(ousted, np.full(len(ousted), NO_REQUESTER))

    def _hopeful(self) -> list[tuple[int, int]]:
        """The item and cache of the copies whose moves may start a chain of changes that pays."""
        heaps = self._heaps()
        copies = np.concatenate(heaps)
        saved = copies["key"] * self._network.size[copies["entry"]]
        least = saved.sum() * _SHARE_WORTH_A_TRIAL
        caches = np.repeat(np.arange(len(heaps)), self._state.caches["count"])[saved > least]
        items, most = copies["entry"][saved > least], np.empty(len(caches))
        bound_moves(self._popularity, self._costs, self._state, items, caches, most)
        best = np.argsort(-most, kind="stable")[:_MOST_TRIALS]
        return [(int(items[k]), int(caches[k])) for k in best if most[k] > least]

    def _try_move(self, item: int, cache: int, candidates: Ints) -> bool:
        """Move and search on. Unless all that saves more than its fills cost, it is undone."""
        self._file_journal()
        before, filed = deepcopy(self._state), len(self._journal)
        give_up(self._popularity, self._costs, self._state, item, cache)
        self._finish_move(np.array([item]))
        # Swaps come first, or the next move would only take this one back.
        self._settle(candidates, may_move=False, keeps_moving=False)
        self._settle(candidates, may_move=True, keeps_moving=True)
        self._file_journal()
        items = np.unique(np.concatenate(self._journal[filed:])[:, 2]).astype(np.int64)
        old, new = (
            total_saving(self._popularity, self._costs, s, items) for s in (before, self._state)
        )
        if new - self._cost_of_fills(items, before.holds[items]) > old * (1 + _LEAST_TRIAL_GAIN):
            return True
        self._state, self._counters = before, before.counters[0]
        del self._journal[filed:]
        return False

    def _cost_of_fills(self, items: Ints, held_before: Bools) -> float:
        place, station = np.nonzero(self.holds[items] & ~held_before)
        source = np.where(held_before.any(axis=1), held_before.argmax(axis=1), ORIGIN)[place]
        price = np.where(source == ORIGIN, self._counters["price"], self._pricing.cache_price)
        return float(
            price @ cost_of(self._costs, self._network.size[items[place]], station, source)
        )

    def _swap(self, candidates: Ints) -> None:
        """One round of swaps, the most promising first."""
        most = np.empty(len(candidates))
        bound_savings(self._popularity, self._costs, self._state, candidates, most)
        promising = np.flatnonzero(most)
        queue = candidates[promising[np.argsort(-most[promising], kind="stable")]]
        self._admit(queue, np.full(len(queue), NO_REQUESTER))

    def _rank(self) -> None:
        if self._counters["lines"] >= self._counters["most_lines"]:
            self._file_journal()
        rank_held(self._popularity, self._costs, self._state)

    def _admit(self, items: Ints, requesters: Ints) -> None:
        done = 0
        while done < len(items):
            done += admit(
                self._popularity, self._costs, self._state, items[done:], requesters[done:]
            )
            if done < len(items):
                self._file_journal()
