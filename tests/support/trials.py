"""A log through real caches, alone or under `steered`'s plans, counted at the origin."""

import shutil
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pandas as pd
from http_caches import SITE, Origin, nginx, serving, squid, varnish
from warming import url, write_caches

import cellcache
from cellcache.pipeline.runs.folder import read_json

PAGE = 4096
"""Sizes are multiples of this, since Squid and nginx take room in whole pages."""
# What each server stores beside a body.
_OVERHEAD = {"squid": 1000, "nginx": 1000, "varnish": 400}
_SQUID_PAGE = 4136


@dataclass(frozen=True)
class Count:
    hit_ratio: float
    origin_bytes: float


class Trial:
    """Makes the plans once, as an operator would: a run, and then an update each period.

    `log` has `time`, `user`, `item` and `size`. Its first `history` rows go to the run.
    """

    def __init__(self, folder, log, history, period, overrides):
        self.folder, self.log, self.history = folder, log, history
        self.starts = range(history, len(log), period)
        self.overrides = {
            "strategies": ["steered"],
            "objective": "bytes",
            "update.every": f"{period} requests",
            "tracking.enabled": False,
            **overrides,
        }
        site, self.updates = folder / "site", []
        cellcache.run(self._file(slice(history)), out=site, overrides=self.overrides, workers=1)
        for start in self.starts:
            shutil.copytree(site / "next", folder / f"plan-{start}")
            self.updates.append(
                cellcache.update(self._file(slice(start, start + period)), out=site)
            )
        self.capacity = {
            x["name"]: x["capacity"] for x in read_json(site / "network.json")["caches"]
        }
        requests = pd.read_parquet(site / "trace/requests.parquet", columns=["cell", "item"])
        sizes = log.groupby(log["item"].astype(str))["size"].max()
        self.requests = list(requests.itertuples(index=False, name=None))
        self.sizes = sizes.to_dict()

    def promised(self):
        """The hit ratio that the updates promised for their plans."""
        return sum(x["standing_plan_hit_ratio"] for x in self.updates) / len(self.updates)

    def replayed(self, validation, strategies):
        """The metrics of one run on the whole log, whose test phase is the trial's requests."""
        rows = {"validation_from": self.history - validation, "test_from": self.history}
        split = {name: f"{100 * (row - 1) / len(self.log):.6f}%" for name, row in rows.items()}
        overrides = self.overrides | {"split": split, "strategies": strategies}
        return cellcache.run(
            self._file(slice(None)), out=self.folder / "replay", overrides=overrides, workers=1
        )

    def count(self, software, steered, warm_up, more=""):
        """Send `warm_up` earlier requests uncounted, and then each period's."""
        origin = Origin()
        origin.body_bytes = lambda path: (
            self.sizes[path.removeprefix("/film/")] - _OVERHEAD[software]
        )
        with serving(origin), self._caches(software, origin, more) as caches:
            self._send(caches, self.history - warm_up, self.history)
            origin.requests.clear()
            entries = {name: cache.ruled_entry(purge=True) for name, cache in caches.items()}
            misses = 0
            for start in self.starts:
                if steered:
                    account = cellcache.warm(
                        self.folder / f"plan-{start}",
                        caches=write_caches(self.folder, **entries),
                        allow_hosts=SITE,
                        url_template=url("/film/{item}"),
                        valid_for="3650d",  # The caches' clocks run fast.
                    )
                    assert account.finished, account.summary()
                fills = len(origin.requests)
                self._send(caches, start, start + self.starts.step)
                misses += len(origin.requests) - fills
        fetched = sum(self.sizes[path.removeprefix("/film/")] for _, _, path in origin.requests)
        return Count(1 - misses / (len(self.log) - self.history), fetched)

    def _file(self, rows):
        path = self.folder / f"log-{rows.start}-{rows.stop}.csv"
        self.log[rows].to_csv(path, index=False)
        return path

    def _send(self, caches, start, stop):
        with ExitStack() as stack:
            users = {name: stack.enter_context(cache.user()) for name, cache in caches.items()}
            for cell, item in self.requests[start:stop]:
                body = users[cell](f"/film/{item}")
                if b"ERR_READ_ERROR" in body:  # Now and then, between Squids with fast clocks.
                    warnings.warn(f"{cell} lost its parent's answer; asking again", stacklevel=1)
                    body = users[cell](f"/film/{item}")
                assert body.count(b"x") >= self.sizes[item] - max(_OVERHEAD.values()), body[-1500:]

    @contextmanager
    def _caches(self, software, origin, more):
        with ExitStack() as stack:
            caches = {}
            for name, size in self.capacity.items():
                if size:
                    server = _server(software, caches.get("macro", origin), name, size, more)
                    caches[name] = stack.enter_context(server)
            yield caches


def _server(software, upstream, name, size, more):
    if software == "varnish":
        return varnish(upstream, name, size)
    if software == "nginx":
        return nginx(upstream, purge=True, name=name, more=more, size=size, fast_clock=True)
    if not isinstance(upstream, Origin):  # As docs/caches.md advises for a Squid with a parent.
        more += "\nserver_persistent_connections off"
        # It would have its parent fetch again what is three days old, which is a minute here.
        more += "\nrefresh_pattern . 0 20% 525600"
    memory = f"{size // PAGE * _SQUID_PAGE} bytes"
    return squid(upstream, memory=memory, name=name, more=more, fast_clock=True)
