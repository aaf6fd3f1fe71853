"""What `serve` counts, for Prometheus and for its closing summary."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, SupportsFloat

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, start_http_server

from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.strays import count_requests, describe_requests
from cellcache.errors import InputError
from cellcache.progress import log

DEFAULT_ADDRESS = "127.0.0.1:9464"
_COUNTERS = {
    "requests": "Requests that were followed, without our own.",
    "requested_bytes": "Their bytes.",
    "logged_requests": "Requests whose result the log gives.",
    "logged_hits": "Hits, as the caches logged them.",
    "promised_hits": "Requests whose item the strategy had in the cache that was asked.",
    "promised_origin_bytes": "The strategy's misses and fills.",
    "stock_hits": "In a dry run: the hits of the caches under their own policy, replayed.",
    "stock_origin_bytes": "In a dry run: their misses.",
    "plans": "Plans that were made.",
    "updates": "Updates of the run.",
    "orders": "Fetches and purges that were decided on.",
    "done_orders": "Those that were carried out.",
    "withdrawn_orders": "Those that a later decision made needless while they waited.",
    "fills": "Fetches for a plan.",
    "purges": "Items that were purged.",
    "fetched_bytes": "The bytes of our fills and prefetches.",
    "prefetches": "Prefetches that were sent.",
    "prefetches_used": "Prefetched items that were then asked for.",
    "prefetches_wasted": "Prefetched items that were given up unasked.",
    "prefetches_stale": "Prefetches that were dropped for being too late.",
    "over_budget": "Fetches that were dropped for lack of budget.",
    "refills": "Times that a cache was found to have lost its contents.",
    "malformed_lines": "Lines that could not be read.",
    "stray_requests": "Requests that were set aside for a stray date.",
}
DROPS = {
    "queue_full": "the queue was full, so serve cannot keep up",
    "stale": "a prefetch had gone stale",
    "cache_down": "the cache had just failed to answer",
    "failed": "the request failed",
    "over_budget": "users had not taken as many bytes",
    "unfit": "the item cannot be fetched",
    "no_purges": "the cache's entry lacks `purge: true`",
    "no_address": "the cache has no address",
    "stopped": "serve was stopped",
}
"""Why an order is dropped."""
_QUIET_SECONDS = 60
ERRORS = ("fetch", "purge", "rules", "disk", "forecast", "update")
_DELAYS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ours: dict[str, Any] = {"namespace": "cellcache", "registry": self._registry}
        self._counters = {name: Counter(name, text, **ours) for name, text in _COUNTERS.items()}
        self._errors = Counter("errors", "Failures, by what failed.", ["kind"], **ours)
        self._drops = Counter("dropped_orders", "Orders that were given up.", ["reason"], **ours)
        self.lag = Gauge("lag_seconds", "The age of the oldest line not yet followed.", **ours)
        self.waiting = Gauge("waiting_orders", "Fetches and purges not yet done.", **ours)
        self.prefetch_delay = Histogram(
            "prefetch_delay_seconds", "From a line to its prefetch.", buckets=_DELAYS, **ours
        )
        for kind in ERRORS:
            self._errors.labels(kind)
        for reason in DROPS:
            self._drops.labels(reason)
        self._said: dict[str, float] = {}
        self._lock = threading.Lock()
        self._unreported_drops: dict[str, int] = {}
        self._unreported_strays = 0
        self._stray_examples = ""

    def add(self, name: str, count: SupportsFloat = 1) -> None:
        self._counters[name].inc(float(count))

    def error(self, kind: str, message: str) -> None:
        self._errors.labels(kind).inc()
        self.warn(kind, message)

    def warn(self, kind: str, message: str) -> None:
        """At most once a minute for each kind."""
        if self._is_due(kind):
            log.warning("%s", message)

    def _is_due(self, kind: str) -> bool:
        if time.monotonic() < self._said.get(kind, 0):
            return False
        self._said[kind] = time.monotonic() + _QUIET_SECONDS
        return True

    def drop(self, reason: str, count: int = 1) -> None:
        """Count orders that are given up. `report_losses` logs them."""
        if count:
            self._drops.labels(reason).inc(count)
            with self._lock:
                self._unreported_drops[reason] = self._unreported_drops.get(reason, 0) + count

    def set_aside(self, strays: Rows) -> None:
        self.add("stray_requests", len(strays))
        self._unreported_strays += len(strays)
        self._stray_examples = describe_requests(strays)

    def report_losses(self, is_final: bool = False) -> None:
        """Log all that was dropped since the last report, at most once a minute for each reason."""
        with self._lock:
            due = [x for x in self._unreported_drops if is_final or self._is_due(f"dropped {x}")]
            drops = {reason: self._unreported_drops.pop(reason) for reason in due}
        for reason, count in drops.items():
            log.warning("Dropped orders: %s, because %s.", f"{count:,}", DROPS[reason])
        if self._unreported_strays and (is_final or self._is_due("strays")):
            log.warning(
                "Set aside %s with a stray date, far from the rest of the log: %s.",
                *(count_requests(self._unreported_strays), self._stray_examples),
            )
            self._unreported_strays = 0

    def totals(self) -> dict[str, float]:
        value = self._registry.get_sample_value
        totals = {name: value(f"cellcache_{name}_total") or 0.0 for name in _COUNTERS}
        errors = (value("cellcache_errors_total", {"kind": kind}) or 0.0 for kind in ERRORS)
        drops = (value("cellcache_dropped_orders_total", {"reason": x}) or 0.0 for x in DROPS)
        return totals | {"errors": sum(errors), "dropped_orders": sum(drops)}

    @contextmanager
    def exported(self, address: str | None) -> Iterator[None]:
        """At `HOST:PORT`, at a port of loopback, or by default at the usual one if that is free."""
        host, _, port = (address or DEFAULT_ADDRESS).rpartition(":")
        server = None
        try:
            if address != "none":
                server, _ = start_http_server(
                    int(port), host.strip("[]") or "127.0.0.1", self._registry
                )
                log.info("serve: metrics are at http://%s:%s/metrics", *server.server_address[:2])
        except (OSError, ValueError, OverflowError) as error:
            if address:
                raise InputError(f"Metrics cannot be served at {address} ({error}).") from None
            log.warning("%s is taken, so there are no metrics. Give --metrics.", DEFAULT_ADDRESS)
        try:
            yield
        finally:
            if server:
                server.shutdown()
                server.server_close()
