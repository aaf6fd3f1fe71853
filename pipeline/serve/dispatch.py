"""Sends fetches and purges to the caches, on a few threads and within the limits."""

import math
import ssl
import threading
import time
from collections import Counter, OrderedDict, deque
from collections.abc import Mapping
from enum import IntEnum
from http.client import HTTPResponse
from typing import NamedTuple

from cellcache.datasets.expiry.spelling import UNSTORABLE
from cellcache.pipeline.deploy.account import Status, Step
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.connection import Connection, NoAnswer, RetryableError, Unreachable
from cellcache.pipeline.deploy.limits import Limits, RateLimiter, Stopped
from cellcache.pipeline.deploy.purges import purge
from cellcache.pipeline.deploy.replies import (
    is_hit,
    refusal,
    stated_lifetime,
    varies_by,
    why_uncacheable,
)
from cellcache.pipeline.deploy.urls import AllowedUrls, UnfitItem, Url
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.pipeline.serve.own_fetches import USER_AGENT, OwnFetches
from cellcache.text import printable

STALE_SECONDS = 2.0
_MOST_WAITING = 200_000
_SIZE_SLACK_BYTES = 1 << 16
_PAUSE_SECONDS = 1.0
_REFUSALS_BELIEVED = 2
"""A cache may be told to ignore the origin's headers, and then the second fetch hits."""


class Kind(IntEnum):
    """In order of urgency."""

    PREFETCH = 0
    PURGE = 1
    FILL = 2


class Order(NamedTuple):
    kind: Kind
    cache: str
    item: str
    size: int
    logged_at: float = math.inf
    """When the line that led to a prefetch was written."""


_Key = tuple[str, str]


class Dispatcher:
    """An item has one order per cache at most: a later one replaces the one that waits."""

    def __init__(
        self,
        servers: Mapping[str, CacheServer],
        allowed: AllowedUrls,
        limits: Limits,
        own: OwnFetches,
        metrics: Metrics,
        most_credit: int,
    ) -> None:
        self.servers = {
            name: server.model_copy(update={"headers": server.headers | {"User-Agent": USER_AGENT}})
            for name, server in servers.items()
        }
        self.failed: deque[Order] = deque(maxlen=_MOST_WAITING)
        """Those that left their cache as it was, and may work later."""
        self.recovered: set[str] = set()
        """Caches that answer again after they did not."""
        self._allowed, self._limits, self._own, self._metrics = allowed, limits, own, metrics
        self._credit = self._most_credit = float(most_credit)
        self._waiting: list[OrderedDict[_Key, Order]] = [OrderedDict() for _ in Kind]
        self._under_way: dict[_Key, Order] = {}
        self._prefetched: set[_Key] = set()
        self._learned: dict[str, float] = {}
        self._refusals: Counter[str] = Counter()
        """By item, the fetches in a row that missed and whose answer forbade storing it."""
        self._down_until: dict[str, float] = {}
        self._is_paused = False
        self._change, self._limiter = threading.Condition(), RateLimiter(limits.bytes_per_second)
        self._tls = ssl.create_default_context()
        self._connections: list[Connection] = []
        self._threads = [
            threading.Thread(target=self._work, daemon=True) for _ in range(limits.concurrency)
        ]
        metrics.waiting.set_function(self._count)
        for thread in self._threads:
            thread.start()

    def earn(self, requested_bytes: float) -> None:
        """Beyond a first credit, we never fetch more bytes than the users have asked for."""
        with self._change:
            self._credit = min(self._credit + requested_bytes, self._most_credit)

    def send(self, orders: list[Order], withdrawn: list[_Key]) -> None:
        addressed = [order for order in orders if order.cache in self.servers]
        overflow = 0
        with self._change:
            needless = sum(map(self._withdraw, withdrawn))
            for order in addressed:
                needless += self._withdraw(key := (order.cache, order.item))
                queue = self._waiting[order.kind]
                queue[key] = order
                if len(queue) > _MOST_WAITING:
                    self.failed.append(queue.popitem(last=False)[1])
                    overflow += 1
            self._change.notify(len(orders))
        self._metrics.add("orders", len(orders))
        self._metrics.add("withdrawn_orders", needless)
        self._metrics.drop("no_address", len(orders) - len(addressed))
        self._metrics.drop("queue_full", overflow)

    def close_prefetches(self, keys: list[_Key]) -> int:
        """Those that are of no further use. Returns how many of them had been sent."""
        with self._change:
            sent = self._prefetched.intersection(keys)
            self._prefetched -= sent
            unsent = sum(self._waiting[Kind.PREFETCH].pop(key, None) is not None for key in keys)
        self._metrics.drop("stale", unsent)
        return len(sent)

    def take_learned(self) -> dict[str, float]:
        """By item, the lifetimes that fetches have shown since the last call."""
        with self._change:
            learned, self._learned = self._learned, {}
        return learned

    def _learn(self, item: str, reply: HTTPResponse, was_hit: bool | None) -> None:
        with self._change:
            if why_uncacheable(reply) and not was_hit:
                self._refusals[item] += 1
                if self._refusals[item] >= _REFUSALS_BELIEVED:
                    self._learned[item] = UNSTORABLE
                return
            self._refusals.pop(item, None)
            if (lifetime := stated_lifetime(reply)) is not None:
                self._learned[item] = lifetime

    def _withdraw(self, key: _Key) -> bool:
        """Returns whether an order was waiting. An item's order is in one queue at most."""
        return any(queue.pop(key, None) is not None for queue in self._waiting)

    def pause(self, is_paused: bool) -> None:
        """While old lines are read, most orders are replaced before they would be of use."""
        if is_paused != self._is_paused:
            with self._change:
                self._is_paused = is_paused
                self._change.notify_all()

    def is_idle(self) -> bool:
        return not self._count()

    def is_filling(self) -> bool:
        return bool(self._waiting[Kind.FILL])

    def _count(self) -> int:
        with self._change:
            return len(self._under_way) + sum(map(len, self._waiting))

    def close(self) -> None:
        self._limiter.stopping.set()
        with self._change:
            self._metrics.drop("stopped", self._count())
            self._under_way.clear()
            for queue in self._waiting:
                queue.clear()
            self._change.notify_all()
        for connection in self._connections:
            connection.abort()
        for thread in self._threads:
            thread.join(1)

    def _take(self) -> Order | None:
        # The other orders leave half of the threads free for prefetches.
        others = sum(order.kind != Kind.PREFETCH for order in self._under_way.values())
        kinds = len(Kind) if others < max(len(self._threads) // 2, 1) else 1
        for queue in () if self._is_paused else self._waiting[:kinds]:
            if key := next((key for key in queue if key not in self._under_way), None):
                self._under_way[key] = queue.pop(key)
                return self._under_way[key]
        return None

    def _work(self) -> None:
        connections: dict[str, Connection] = {}
        while not self._limiter.stopping.is_set():
            with self._change:
                if (order := self._take()) is None:
                    self._change.wait(1)
                    continue
            if order.cache not in connections:
                server, timeout = self.servers[order.cache], self._limits.timeout
                connections[order.cache] = Connection(server, self._limiter, timeout, self._tls)
                self._connections.append(connections[order.cache])
            reason: str | None = "failed"
            try:
                reason = self._attempt(connections[order.cache], order)
            except Stopped:
                reason = "stopped"
            finally:
                self._settle(order, reason)
        for connection in connections.values():
            connection.close()

    def _settle(self, order: Order, drop_reason: str | None) -> None:
        with self._change:
            if self._under_way.pop((order.cache, order.item), None) is None:
                return  # `close` has counted it.
            if drop_reason:
                self._metrics.drop(drop_reason)
            else:
                self._metrics.add("done_orders")

    def _attempt(self, connection: Connection, order: Order) -> str | None:
        """Returns why the order is dropped, if it is."""
        kind, name = "purge" if order.kind == Kind.PURGE else "fetch", order.cache
        if time.time() - order.logged_at > STALE_SECONDS:
            return "stale"
        if time.monotonic() < self._down_until.get(name, 0):
            self.failed.append(order)
            return "cache_down"
        try:
            url = self._allowed.url_of(order.item)
            if (
                connection.cache.is_forward
                and url.scheme == "https"
                and not connection.cache.decrypts
            ):
                raise UnfitItem("Squid would only tunnel it")
            if order.kind == Kind.PURGE:
                reason = self._purge(connection, order, url)
            else:
                reason = self._fetch(connection, order, url)
            if self._down_until.pop(name, None):
                self.recovered.add(name)
            return reason
        except UnfitItem as fault:
            self._metrics.warn(
                "unfit", f"Items such as {printable(order.item[:100])} are left alone: {fault}."
            )
            return "unfit"
        except (RetryableError, OSError) as fault:
            if isinstance(fault, Unreachable | NoAnswer):
                self._down_until[name] = time.monotonic() + _PAUSE_SECONDS
            elif wait := getattr(fault, "retry_after", 0):
                self._limiter.sleep(wait)
            self.failed.append(order)
            self._metrics.error(kind, f"{printable(name)}: a {kind} failed: {fault}.")
            return "failed"

    def _purge(self, connection: Connection, order: Order, url: Url) -> str | None:
        if not connection.cache.takes_purges:
            return "no_purges"
        status, reason = purge(
            connection, Step(order.cache, order.item, "evict", order.size, url), url
        )
        if status == Status.PURGED:
            self._metrics.add("purges")
            return None
        self._metrics.error("purge", f"{printable(order.cache)}: {reason}.")
        return "failed"

    def _fetch(self, connection: Connection, order: Order, url: Url) -> str | None:
        cache = connection.cache
        if self._refusals[order.item] >= _REFUSALS_BELIEVED:
            raise UnfitItem("the origin forbids storing it")
        for encoding in [None] if url.headers else cache.accept_encodings or [None]:
            with self._change:
                is_within_budget = self._credit >= order.size
                self._credit -= order.size * is_within_budget
            if not is_within_budget:
                self._metrics.add("over_budget")
                self.failed.append(order)
                return "over_budget"
            headers = {"Accept-Encoding": encoding} if encoding else {}
            if not self._get(connection, order, url, headers):
                break
        self._metrics.add("prefetches" if order.kind == Kind.PREFETCH else "fills")
        return None

    def _get(self, connection: Connection, order: Order, url: Url, headers: dict[str, str]) -> bool:
        """Returns whether the item has a variant for each encoding."""
        cache, most, count = connection.cache, 2 * order.size + _SIZE_SLACK_BYTES, 0
        address = cache.sees_us_as or connection.own_address()
        self._own.note(address, order.item)
        if order.kind == Kind.PREFETCH:
            with self._change:
                self._prefetched.add((order.cache, order.item))
            self._metrics.prefetch_delay.observe(time.time() - order.logged_at)
        is_counted = False
        try:
            with connection.ask("GET", url, headers) as reply:
                if not (is_counted := reply.status in (200, 203)):
                    raise UnfitItem(refusal(reply))
                self._learn(order.item, reply, is_hit(cache, reply))
                if (reply.length or 0) > most:
                    raise UnfitItem("it is much larger than the log says")
                if not (is_hit(cache, reply) and not cache.is_forward):
                    for piece in connection.body(reply):
                        if (count := count + piece) > most:
                            raise UnfitItem("it is much larger than the log says")
                return "accept-encoding" in varies_by(cache, reply)
        finally:
            self._metrics.add("fetched_bytes", count)
            self.earn(order.size - count)
            if not is_counted:
                self._own.note(address, order.item, -1)
