"""Stock caches: each evicts by its own policy, and can only be told what to admit and to purge."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.columns import partitions
from cellcache.datasets.trace import Trace
from cellcache.evaluation.metrics.freshness import latest_changes, with_origin_use
from cellcache.evaluation.metrics.tables import Fills, Served
from cellcache.evaluation.policies.frequency import GDSF, LFUDA
from cellcache.evaluation.policies.policy import Policy
from cellcache.evaluation.policies.recency import (
    LRU,
    MIN_USES_2,
    MIN_USES_3,
    MIN_USES_5,
    MIN_USES_8,
)
from cellcache.evaluation.replay.caches import (
    Caches,
    run_policy,
)
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.routing import new_router, served_so_far, window_seconds, windows
from cellcache.evaluation.replay.server import under_terms
from cellcache.evaluation.replay.slices import Sliced
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.placement.contents import Contents
from cellcache.placement.lookup import Router
from cellcache.placement.network import MACRO, Network

Admits = Callable[[Ints | int, Ints], Bools]
"""Given stations and items, whether each station may store its item."""

STOCK_POLICIES = {
    "lru": LRU,
    "lfuda": LFUDA,
    "gdsf": GDSF,
    "lru-min-uses-2": MIN_USES_2,
    "lru-min-uses-3": MIN_USES_3,
    "lru-min-uses-5": MIN_USES_5,
    "lru-min-uses-8": MIN_USES_8,
}
"""What an operator can have by one line in the configuration of Squid or nginx."""

_CACHEFULS_TO_WARM_UP = 8
_NONE = np.empty(0, np.int64)


def served_by(
    policy: Policy, scenario: Scenario, first_row: int = 0, copy_down: bool = False, seed: int = 0
) -> Served:
    """How caches without rules serve the log from `first_row` on."""
    trace, network = scenario.trace, scenario.network
    sliced, changed_at = None, None
    if network.server and network.server.slice_bytes:
        sliced = Sliced.of(trace, network)
        trace, network, changed_at = sliced.trace, sliced.network, latest_changes(trace)[sliced.row]
    router = reactive_router(trace, network)
    run_policy(policy, router, network.capacity, copy_down=copy_down, seed=seed, audit=False)
    served, _ = with_origin_use(trace, network, served_so_far(router, 0), Fills.none(), changed_at)
    return (sliced.by_request(served) if sliced else served).since(first_row)


def reactive_router(trace: Trace, network: Network) -> Router:
    router = new_router(trace, network)
    return under_terms(router, network.server, trace.catalog, trace.time, trace.part)


def warm_up_start(past: Trace, capacity: Ints) -> int:
    """The row from which caches must follow `past` to be as they would be after all of it.

    That is where the later requests' items fill them several times. Only whole partitions are left
    out, so that short logs are followed from their start.
    """
    is_asked, size = np.zeros(len(past.catalog), bool), past.catalog.size
    for rows in reversed(list(partitions(0, len(past)))):
        is_asked[past.item[rows]] = True
        if size[is_asked].sum(dtype=float) >= _CACHEFULS_TO_WARM_UP * capacity.sum(dtype=float):
            return rows.start
    return 0


class StockCaches:
    """A reactive policy in every cache, driven in batches."""

    def __init__(
        self,
        scenario: Scenario,
        past: Trace,
        held: Contents | None = None,
        policy: Policy | None = None,
        copy_down: bool = False,
    ) -> None:
        """As they are after the requests `past`: with `held`, or else with what they stored.

        The `policy` is by default that of the parameter `stock.policy`.
        """
        network = scenario.network
        self._policy = policy or STOCK_POLICIES[scenario.settings.stock.policy]
        self._window_seconds = window_seconds(scenario.trace) if network.has_limits else None
        self._router = new_router(
            past.head(0), network, seconds=self._window_seconds, may_hold=scenario.trace
        )
        given = (network.capacity, scenario.settings.seed, copy_down)
        self._caches = Caches(self._policy, self._router, *given)
        self._server, self._catalog = network.server, past.catalog
        self.clock = float(past.time[-1]) if len(past) else 0.0
        """The time of the latest request."""
        self._now = 0
        self._journal: list[Ints] = []
        self._changing: Ints = _NONE
        """The items of the latest request, and of the changes since."""
        if held is None:
            self._recall(past, 0, None)
        else:
            is_held = np.zeros_like(self.holds)
            is_held[held.item, held.station] = True
            self.fetch(held, lambda station, item: is_held[item, station])
            # The past's hits put the items in the policy's order.
            first = warm_up_start(past, network.capacity)
            self._recall(past, first, lambda _, item: np.zeros(len(item), bool))
        self._journal = [self._lines(self.contents(), 1)]

    @property
    def holds(self) -> Bools:
        """`[item, station]`."""
        return self._router.holdings.table

    def contents(self) -> Contents:
        return self._router.holdings.contents()

    def take_changes(self) -> Changes:
        """Those since the last call. The first begin with what the caches started with."""
        journal, self._journal = np.concatenate(self._journal), [np.empty((0, 4), np.int32)]
        return Changes.net_of(journal)

    def serve(self, past: Trace, admits: Admits | None) -> Served:
        """Serve the requests that `past` adds. Without `admits`, the caches may store anything."""
        rows = slice(self._now, len(past))
        batch = self._batch(past, rows)
        lines = self._run(batch, admits)
        lines[:, 0] += rows.start
        if len(batch.item):
            self._now, self._changing = len(past), batch.item[-1:]
            self.clock = float(past.time[-1])
        self._record(lines)
        return replace(served_so_far(batch, 0), first_row=rows.start)

    def _recall(self, past: Trace, first: int, admits: Admits | None) -> None:
        """Serve `past`, and keep no account of it but of what its last request changed."""
        self._now = first
        for rows in partitions(first, len(past) - 1):
            self._run(self._batch(past, rows), admits, audit=False)
            self._now = rows.stop
        self.serve(past, admits)

    def _batch(self, past: Trace, rows: slice) -> Router:
        seconds = self._window_seconds
        window = _NONE if seconds is None else windows(past, rows, seconds)
        batch = self._router.of_batch(past.station[rows], past.item[rows], window)
        part = None if past.part is None else past.part[rows]
        return under_terms(batch, self._server, self._catalog, past.time[rows], part)

    def fetch(self, copies: Contents, admits: Admits) -> None:
        """Ask each station for its item as `warm` does, which to a cache is one more request."""
        if len(copies.item):
            batch = self._router.of_batch(copies.station, copies.item, _NONE)
            time = np.full(len(copies.item), self.clock)
            lines = self._run(under_terms(batch, self._server, self._catalog, time, None), admits)
            lines[:, 0] = self._now
            self._record(lines)

    def fill(self, absent: Contents, admits: Admits, budget: float) -> Contents:
        """Fetch those copies whose cost the changes will show, within `budget` origin bytes.

        Changes count an item as at hand if any cache had it when the moment began, though a real
        cache may have to ask the origin. They also hide a fill that the next one evicts, as LFUDA
        and GDSF would.
        """
        filled = [_NONE] * len(self._router.holdings.routes)
        for station in np.unique(absent.station).tolist():
            item, route = absent.items_at(station), self._router.holdings.routes[station]
            holders, size = self.holds[item], self._router.size[item]
            is_new = ~holders.any(axis=1) & ~np.isin(item, self._changing)
            is_new &= np.cumsum(size * is_new) <= budget
            chosen = is_new | holders[:, route[route >= 0]].any(axis=1)
            if self._policy is not LRU:
                here = self._caches.state.caches[station]
                chosen &= np.cumsum(size * chosen) <= here["capacity"] - here["used"]
            budget -= size[is_new & chosen].sum()
            filled[station] = item[chosen]
            self.fetch(Contents.of_copies(np.full(chosen.sum(), station), item[chosen]), admits)
        return Contents.of_whole_items(filled)

    def purge(self, copies: Contents) -> None:
        held = copies.part(self.holds[copies.item, copies.station])
        for here in np.unique(held.station).tolist():
            self._caches.purge(self._router, here, held.items_at(here))
        self._record(self._lines(held, -1))

    def _lines(self, copies: Contents, step: int) -> Ints:
        return np.column_stack(np.broadcast_arrays(self._now, copies.station, copies.item, step))

    def _record(self, lines: Ints) -> None:
        """They are rows of `(before, station, item, +1 or -1)`."""
        self._journal.append(lines)
        self._changing = np.append(self._changing, lines[lines[:, 0] == self._now, 2])

    def _run(self, batch: Router, admits: Admits | None, audit: bool = True) -> Ints:
        station, item, state = batch.station, batch.item, self._caches.state
        if audit:  # A live log tells an item's size only with its first request.
            state.nodes["size"][state.first_node + item] = self._router.size[item]
        allowed = np.column_stack([admits(station, item), admits(MACRO, item)]) if admits else None
        return self._caches.serve(batch, allowed, audit)
