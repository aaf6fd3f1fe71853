"""What the real caches of a macro cell are taken to hold, and the orders that follow from that."""

import time
from collections import deque

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, pair_keys, split_keys
from cellcache.datasets.readers.results import Result, hits_of
from cellcache.datasets.readers.rows import HIT
from cellcache.pipeline.serve.dispatch import STALE_SECONDS, Dispatcher, Kind, Order
from cellcache.pipeline.serve.driver import Decisions, Driver
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.placement.contents import Action, Contents, Listing
from cellcache.placement.network import MACRO
from cellcache.progress import log
from cellcache.text import printable

# A cache has lost its contents if this many of the latest requests that should have hit did not.
_LATEST, _SURPRISES = 16, 12
_SECONDS_BETWEEN_REFILLS = 60.0


class Picture:
    """A real cache stores what it misses. What the strategy does not keep is then purged."""

    def __init__(
        self, driver: Driver, dispatcher: Dispatcher | None, metrics: Metrics, is_loaded: bool
    ) -> None:
        """With no `dispatcher` it only counts. Unless `is_loaded`, the caches get a first load."""
        self._driver, self._dispatcher, self._metrics = driver, dispatcher, metrics
        self.names = driver.window.trace.stations
        self._real: Bools = driver.holds & is_loaded
        self._prefetched: Bools = np.zeros_like(self._real)
        """Sent, or dropped as stale, and neither asked for nor given up since."""
        self._is_sent: Bools = np.zeros_like(self._real)
        self._surprises = [deque[bool](maxlen=_LATEST) for _ in self.names]
        self._refilled_at = [-np.inf for _ in self.names]
        self._is_load_due = not is_loaded

    def renew(self) -> None:
        """The window is full. Prefetches that are under way are given up."""
        self._close_prefetches("prefetches_wasted", *np.nonzero(self._is_sent.T))
        self._send(self._orders(Kind.PURGE, *np.nonzero((self._real & ~self._driver.holds).T)))
        real, decisions = self._real & self._driver.holds, self._driver.renew()
        codes = self._driver.window.old_codes
        self._real, self._prefetched, self._is_sent = np.zeros((3, *self._driver.holds.shape), bool)
        self._real[: len(codes)] = real[codes]
        self.after_plan(decisions)

    def after_plan(self, decisions: Decisions) -> None:
        self._take_failures()
        if not self._driver.strategy.leaves_eviction:
            self._give_up(decisions)
            self._reconcile(*np.nonzero((self._real != self._driver.holds).T))
            return
        listing = Listing.from_contents(self._driver.strategy.standing())
        # Asking for what is kept first spares it from the fills.
        for action, kind in (
            (Action.EVICT, Kind.PURGE),
            (Action.KEEP, Kind.FILL),
            (Action.FILL, Kind.FILL),
        ):
            copies: Contents = listing.part(listing.action == action)
            self._send(self._orders(kind, copies.station, copies.item))
        if self._is_load_due:
            self._send(self._orders(Kind.FILL, *np.nonzero(self._driver.holds.T)))
        self._real, self._is_load_due = self._driver.holds.copy(), False

    def after_requests(self, decisions: Decisions, result: Ints | None, logged_at: Floats) -> None:
        station, item = decisions.station, decisions.item
        hit = None if result is None else hits_of(result)
        self._notice_losses(station, item, result, decisions.promised)
        row, holder = np.nonzero(self._is_sent[item])
        self._close_prefetches("prefetches_used", holder, item[row])
        self._prefetched[item] = False
        if self._driver.strategy.leaves_eviction:
            changed = decisions.changes.item, decisions.changes.station
            self._real[changed] = self._driver.holds[changed]
            return
        passed = item[:0] if not self._driver.deployment.capacity[MACRO] else item
        passed = passed if hit is None or not len(passed) else passed[hit != HIT]
        self._real[item, station] = self._real[passed, MACRO] = True
        self._give_up(decisions)
        prefetches = self._prefetch(decisions, logged_at)
        pairs = [(station, item), (np.full(len(passed), MACRO), passed)]
        pairs.append((decisions.changes.station, decisions.changes.item))
        self._reconcile(*split_keys(np.unique(np.concatenate([pair_keys(*x) for x in pairs]))))
        self._send(prefetches)

    def _give_up(self, decisions: Decisions) -> None:
        """Prefetched items that the strategy has evicted."""
        changes = decisions.changes
        gone = (changes.fraction == 0) & ~self._driver.holds[changes.item, changes.station]
        self._close_prefetches("prefetches_wasted", changes.station[gone], changes.item[gone])
        self._prefetched[changes.item[gone], changes.station[gone]] = False

    def _close_prefetches(self, outcome: str, station: Ints, item: Ints) -> None:
        """One that has not left by now came too late."""
        station, item = split_keys(
            np.unique(pair_keys(station, item)[self._is_sent[item, station]])
        )
        self._is_sent[item, station], sent = False, len(item)
        if self._dispatcher and sent:
            orders = self._orders(Kind.PREFETCH, station, item)
            sent = self._dispatcher.close_prefetches([(x.cache, x.item) for x in orders])
        self._metrics.add(outcome, sent)
        self._metrics.add("prefetches_stale", len(item) - sent)

    def _prefetch(self, decisions: Decisions, logged_at: Floats) -> list[Order]:
        row, station, item = decisions.prefetches.T
        # One whose item was asked for later in the batch has nothing left to fetch.
        last_asked = dict(zip(decisions.item.tolist(), range(len(logged_at)), strict=True))
        is_open = np.array([last_asked.get(x, -1) for x in item.tolist()], int) <= row
        is_stale = time.time() - logged_at[row] > STALE_SECONDS
        if is_stale.any() and self._dispatcher:
            self._metrics.add("prefetches_stale", is_stale.sum())
            self._metrics.add("orders", is_stale.sum())
            self._metrics.drop("stale", int(is_stale.sum()))
        self._prefetched[item[is_open], station[is_open]] = True
        is_sent = is_open & ~is_stale if self._dispatcher else is_open
        station, item, times = station[is_sent], item[is_sent], logged_at[row[is_sent]].tolist()
        self._real[item, station] = self._is_sent[item, station] = True
        if not self._dispatcher:
            self._metrics.add("prefetches", len(row))
            self._metrics.add("prefetches_used", np.count_nonzero(~is_open))
        orders = self._orders(Kind.PREFETCH, station, item)
        return [order._replace(logged_at=at) for order, at in zip(orders, times, strict=True)]

    def _reconcile(self, station: Ints, item: Ints) -> None:
        """Order what brings these copies in line with the strategy."""
        is_free = ~self._prefetched[item, station]
        station, item = station[is_free], item[is_free]
        wanted, real = self._driver.holds[item, station], self._real[item, station]
        self._real[item, station] = wanted
        orders = self._orders(Kind.PURGE, station[real & ~wanted], item[real & ~wanted])
        orders += self._orders(Kind.FILL, station[wanted & ~real], item[wanted & ~real])
        self._send(orders, self._orders(Kind.FILL, station[wanted & real], item[wanted & real]))

    def _notice_losses(
        self, station: Ints, item: Ints, result: Ints | None, promised: Bools
    ) -> None:
        """A cache that misses what it should hold, or answers again, has been restarted."""
        recovered = self._dispatcher.recovered if self._dispatcher else set()
        lost = {at for at, name in enumerate(self.names) if name in recovered}
        recovered.difference_update(self.names)
        if result is not None and self._dispatcher and not self._dispatcher.is_filling():
            expected = promised & self._real[item, station] & ~self._is_sent[item, station]
            # A copy that has gone stale was not lost.
            expected &= (hits_of(result) == HIT) | (result == Result.MISS)
            # A miss brings the item back, so only its first request since then says anything.
            _, first = np.unique(pair_keys(station, item)[expected], return_index=True)
            for row in np.flatnonzero(expected)[np.sort(first)][-_LATEST * len(self.names) :]:
                latest = self._surprises[station[row]]
                latest.append(result[row] == Result.MISS)
                lost |= {int(station[row])} if sum(latest) >= _SURPRISES else set()
        for here in lost:
            self._surprises[here].clear()
            if time.monotonic() - self._refilled_at[here] > _SECONDS_BETWEEN_REFILLS:
                self._refill(here)

    def _refill(self, here: int) -> None:
        log.warning(
            "%s seems to have lost its contents; filling it again.", printable(self.names[here])
        )
        self._metrics.add("refills")
        self._refilled_at[here] = time.monotonic()
        self._real[:, here] = self._driver.holds[:, here]
        items = np.flatnonzero(self._real[:, here])
        self._send(self._orders(Kind.FILL, np.full(len(items), here), items))

    def _take_failures(self) -> None:
        """They are ordered again if they are still of use."""
        failed = self._dispatcher.failed if self._dispatcher else deque()
        for _ in range(len(failed)):
            order = failed.popleft()
            if order.cache not in self.names:
                failed.append(order)
            elif (code := self._driver.window.code_of(order.item)) is not None:
                self._real[code, self.names.index(order.cache)] = order.kind == Kind.PURGE

    def _orders(self, kind: Kind, station: Ints, item: Ints) -> list[Order]:
        ids, sizes = self._driver.window.ids, self._driver.window.size[item].tolist()
        copies = zip(station.tolist(), item.tolist(), sizes, strict=True)
        return [Order(kind, self.names[here], ids[code], size) for here, code, size in copies]

    def _send(self, orders: list[Order], needless: list[Order] | None = None) -> None:
        if self._dispatcher and (orders or needless):
            self._dispatcher.send(orders, [(order.cache, order.item) for order in needless or ()])
