"""A small site whose visitors follow chains of pages, for the tests of `serve`."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.request import urlopen

from http_caches import SITE, reserved_port, wait_for
from prometheus_client.parser import text_string_to_metric_families
from traces import chained_log, squid_lines
from warming import url

import cellcache
from cellcache.datasets.store import load_trace

HISTORY = 3000
OVERRIDES = {
    "network": {"cells": 1, "cell_cache": "40kB", "macro_cache": 0},
    "update.every": "1h",
    "prefetch": {"lead": "0.05s", "overhead": "50%"},
    "tracking.enabled": False,
}


def path_of(page):
    return f"/page{page}/{500 + 5 * page}.bin"


def _lines():
    log = chained_log(4500)
    users = [int(user.split("-")[1]) for user in log["user"]]
    log["user"] = [f"10.0.{user // 250}.{user % 250 + 1}" for user in users]
    log["item"] = [url(path_of(int(item.removeprefix("page")))) for item in log["item"]]
    return squid_lines(log | {"type": ["text/html"] * len(users)})


LINES = _lines()


def make_run(folder, strategy, **more):
    (folder / "history.log").write_text("".join(LINES[:HISTORY]))
    overrides = OVERRIDES | {"strategies": [strategy], "deploy": strategy} | more
    cellcache.run(folder / "history.log", out=folder / "site", overrides=overrides, workers=1)
    return folder / "site"


def append(path, lines):
    with path.open("a") as file:
        file.write("".join(lines))


def added_items(run):
    """Of the requests that the run has taken in since it was made."""
    trace = load_trace(run / "trace")
    return trace.catalog.ids.take(trace.item[HISTORY:]).to_pylist()


def items_in(lines):
    return [line.split()[6] for line in lines]


class Watched:
    """A running `serve`, as Prometheus sees it."""

    def __init__(self):
        with reserved_port() as self.port:
            self.counts = None

    def metrics(self):
        try:
            with urlopen(f"http://127.0.0.1:{self.port}/metrics") as reply:
                families = text_string_to_metric_families(reply.read().decode())
        except OSError:
            return {}
        samples = (sample for family in families for sample in family.samples)
        return {
            "_".join([x.name.removeprefix("cellcache_"), *x.labels.values()]): x.value
            for x in samples
        }

    def reaches(self, name, least):
        wait_for(lambda: self.has_ended() or self.metrics().get(f"{name}", 0) >= least, 120)
        assert not self.has_ended()

    def has_ended(self):
        return False


@contextmanager
def running(run, **options):
    """`serve` on a thread, once it has made its first plan. Its counts come when it has ended."""
    watched, stop = Watched(), threading.Event()
    options |= {"allow_hosts": SITE, "metrics": str(watched.port), "stop": stop}
    with ThreadPoolExecutor(1) as thread:
        job = thread.submit(cellcache.serve, run, **options)
        watched.has_ended = job.done
        try:
            watched.reaches("plans_total", 1)
            yield watched
        finally:
            stop.set()
            watched.counts = job.result()
