"""Plans all caches of a macro cell for the least expected cost, fills included."""

import math
from dataclasses import dataclass

import numpy as np

from cellcache.arrays import Ints
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, Network
from cellcache.placement.planner.costs import Objective, limit_links, new_costs
from cellcache.placement.planner.interest import Prospect, Tuning, count_all, heed, new_interest
from cellcache.placement.planner.moves import start_move
from cellcache.placement.planner.shelves import new_shelves
from cellcache.placement.planner.swaps import NOBODY, offer, promise, rank_held

_MOST_ROUNDS = 4
# A round ranks all that is held, which does not pay once this share of it, or less, has changed.
_SETTLED_SHARE = 0.002
_FEWEST_REQUESTS_PER_RANKING = 256
# Every item is weighed again after this many requests per item, so that work stays linear.
_REQUESTS_PER_REVIEW = 0.25
_MOVES_WEIGHED_PER_REQUEST = 100


@dataclass(frozen=True)
class Terms:
    objective: Objective = "delay"
    price: float = 1.0
    """A fill from the origin, in misses."""
    cache_price: float = 0.01
    """A fill from another cache, in requests served from there."""
    budget: float = math.inf
    """The bytes that one plan may fill from the origin."""


class Planner:
    """Call `plan` before each slot and `follow` with its requests; read off the `journal`."""

    def __init__(self, network: Network, terms: Terms, tuning: Tuning, past: Ints) -> None:
        """`past` is `[2, request]`: the stations and items of the requests so far."""
        self._network, self._terms, self._tuning = network, terms, tuning
        self._interest = new_interest(len(network.size), network.stations, tuning)
        self._costs = new_costs(network, terms.objective)
        self._shelves = new_shelves(network)
        self._books = self._shelves.books[0]
        self._books["caution"] = tuning.caution or 0.0
        self._books["cache_price"] = terms.cache_price
        self._listed: Ints = np.empty(0, np.int64)
        self._journal: list[Ints] = []
        self._loaded = False
        self._until_review = self._until_moves = 0
        past = np.require(past, np.int64, ["C", "W"])
        count_all(self._interest, past[1], past[0])
        self._last_slot = past[1, :0]
        self._mean_size = network.size[past[1]].sum(dtype=float) / max(past.shape[1], 1)

    def resume(self, held: Contents) -> None:
        """Start from `held`. Where items have grown, the least requested per byte are left out."""
        size, counts = self._network.size, self._interest.counts
        age = self._interest.clock["now"] - counts["counted_at"]
        per_byte = counts["slow"] * np.exp2(-age / self._tuning.memory) / np.maximum(size, 1)
        for station, shelf in enumerate(self._shelves.shelf):
            items = held.items_at(station)
            items = items[size[items] <= shelf["capacity"]]
            items = items[np.argsort(-per_byte[items], kind="stable")]
            items = items[np.cumsum(size[items]) <= shelf["capacity"]]
            self._shelves.holds[items, station] = True
            self._shelves.heaps["entry"][shelf["start"] :][: len(items)] = items
            shelf["count"], shelf["room"] = len(items), shelf["capacity"] - size[items].sum()
        self._loaded = True

    def plan(self, prospect: Prospect) -> None:
        self._heed(prospect)
        self._books["budget"] = self._terms.budget
        # The first load is the cost of having caches at all, which no policy can avoid.
        self._books["price"] = self._terms.price if self._loaded else 0.0
        candidates = self._candidates()
        for _ in range(_MOST_ROUNDS):
            changes = self._changes()
            self._rank()
            if self._until_moves <= 0 or not self._loaded:
                self._move()
            self._swap(candidates)
            if self._changes() - changes <= self._held() * _SETTLED_SHARE:
                break
        self._books["price"], self._loaded = self._terms.price, True

    def follow(self, requests: Ints) -> None:
        """Go through a slot's `[2, request]` in order, deciding after each whether to keep it."""
        stations, items = np.require(requests, np.int64, ["C", "W"])
        self._last_slot = items
        self._until_review -= len(items)
        self._until_moves -= len(items)
        if self._tuning.caution is None:
            count_all(self._interest, items, stations)
            return
        # Counts fade meanwhile. Ranking this often costs one item's work per request.
        stride = max(self._held(), _FEWEST_REQUESTS_PER_RANKING)
        for start in range(0, len(items), stride):
            if start:
                self._rank()
            self._offer(items[start : start + stride], stations[start : start + stride])

    def contents(self) -> Contents:
        return Contents.of_table(self._shelves.holds)

    def journal(self) -> Ints:
        """Every change, in lines of `(requests so far, station, item, +1 or -1)`."""
        self._file_journal()
        return np.concatenate([self._shelves.journal[:0], *self._journal])

    def _file_journal(self) -> None:
        if self._books["lines"]:
            self._journal.append(self._shelves.journal[: self._books["lines"]].copy())
        self._books["filed"] += self._books["lines"]
        self._books["lines"] = 0

    def _heed(self, prospect: Prospect) -> None:
        self._interest.counts["listed_at"][self._listed] = 0
        self._listed = prospect.items
        if len(self._interest.correction) <= len(prospect.items):
            rows = np.zeros((2 * len(prospect.items), self._network.stations))
            self._interest = self._interest._replace(correction=rows)
        heed(self._interest, prospect.items, prospect.coming, prospect.steady, self._tuning.trust)
        if self._network.has_limits:
            reliance = np.full(self._network.stations, self._tuning.cell_reliance)
            reliance[MACRO] = self._tuning.macro_reliance
            link_bytes = self._network.link_rate * max(prospect.seconds, 1e-3)
            limit_links(self._costs, link_bytes, prospect.requests * self._mean_size, reliance)

    def _candidates(self) -> Ints:
        """The forecast's items and those of the last slot; now and then, all that were seen."""
        others = self._last_slot
        if self._until_review <= 0:
            others = np.flatnonzero(self._interest.counts["counted_at"])
            self._until_review = int(len(others) * _REQUESTS_PER_REVIEW)
        unlisted = others[self._interest.counts["listed_at"][others] == 0]
        return np.concatenate([self._listed, unlisted])

    def _held(self) -> int:
        return int(self._shelves.shelf["count"].sum())

    def _changes(self) -> int:
        return int(self._books["filed"] + self._books["lines"])

    def _move(self) -> None:
        """Let the forecast's items trade places with others, the most requested first."""
        items = self._listed
        items = items[np.argsort(-self._interest.counts["slow"][items], kind="stable")]
        self._until_moves = len(items) * self._network.stations // _MOVES_WEIGHED_PER_REQUEST
        state = (self._interest, self._costs, self._shelves)
        while len(items := items[start_move(*state, items) :]):
            self._file_journal()
            self._offer(items[:1], np.full(1, NOBODY))
            moved = self._shelves.journal[: self._books["lines"]]
            ousted = moved[moved[:, 3] < 0, 2][::-1].astype(np.int64)
            self._offer(ousted, np.full(len(ousted), NOBODY))
            items = items[1:]

    def _swap(self, candidates: Ints) -> None:
        """One round of swaps, the most promising first."""
        most = np.empty(len(candidates))
        promise(self._interest, self._costs, self._shelves, candidates, most)
        promising = np.flatnonzero(most)
        queue = candidates[promising[np.argsort(-most[promising], kind="stable")]]
        self._offer(queue, np.full(len(queue), NOBODY))

    def _rank(self) -> None:
        if self._books["lines"] >= self._books["most_lines"]:
            self._file_journal()
        rank_held(self._interest, self._costs, self._shelves)

    def _offer(self, items: Ints, requesters: Ints) -> None:
        done = 0
        while done < len(items):
            done += offer(
                self._interest, self._costs, self._shelves, items[done:], requesters[done:]
            )
            if done < len(items):
                self._file_journal()
