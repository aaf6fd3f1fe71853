"""What `serve` counts, for Prometheus and for its closing summary."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, SupportsFloat

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, start_http_server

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
}
ERRORS = ("fetch", "purge", "rules", "disk", "forecast", "update")
_DELAYS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ours: dict[str, Any] = {"namespace": "cellcache", "registry": self._registry}
        self._counters = {name: Counter(name, text, **ours) for name, text in _COUNTERS.items()}
        self._errors = Counter("errors", "Failures, by what failed.", ["kind"], **ours)
        self.lag = Gauge("lag_seconds", "How long ago the latest lines were written.", **ours)
        self.waiting = Gauge("waiting_orders", "Fetches and purges not yet done.", **ours)
        self.prefetch_delay = Histogram(
            "prefetch_delay_seconds", "From a line to its prefetch.", buckets=_DELAYS, **ours
        )
        for kind in ERRORS:
            self._errors.labels(kind)
        self._said: dict[str, float] = {}

    def add(self, name: str, count: SupportsFloat = 1) -> None:
        self._counters[name].inc(float(count))

    def error(self, kind: str, message: str) -> None:
        self._errors.labels(kind).inc()
        self.warn(kind, message)

    def warn(self, kind: str, message: str) -> None:
        """At most once a minute for each kind."""
        if time.monotonic() >= self._said.get(kind, 0):
            self._said[kind] = time.monotonic() + 60
            log.warning("%s", message)

    def totals(self) -> dict[str, float]:
        value = self._registry.get_sample_value
        totals = {name: value(f"cellcache_{name}_total") or 0.0 for name in _COUNTERS}
        errors = (value("cellcache_errors_total", {"kind": kind}) or 0.0 for kind in ERRORS)
        return totals | {"errors": sum(errors)}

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
