"""The replay against real nginx, Squid and Varnish, on a site whose items expire and change.

    python benchmarks/expiry.py [--case NAME] [--seed N] [--keep FOLDER]

Eight days of requests, with conditional ones and videos read in ranges, go through each server on
a clock that follows them. Its log is then replayed twice: with the logged Cache-Control, and with
the results alone. Bytes and requests of the last four days are held against the origin's own count.
It needs the servers and libfaketime, which `.ci/run` installs.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cellcache.datasets.ingest import ingest
from cellcache.datasets.readers.results import hits_of
from cellcache.datasets.slots import iso
from cellcache.datasets.trace import Phase
from cellcache.evaluation.simulation import simulate
from cellcache.pipeline.params import load_params

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from expiring_site import DAY, LOG_FORMATS, START, draw_site, play

DAYS, CAPACITY = 8, 16 << 20
TEST_FROM = START + 4 * DAY
REVALIDATING = "proxy_cache_revalidate on;"
# The server, its settings, and the strategy and parameters that stand for those.
CASES = {
    "squid": ("squid", "", "lru", {}),
    "varnish": ("varnish", "", "lru", {}),
    "nginx": ("nginx", REVALIDATING, "lru", {}),
    "slice": ("nginx", f"{REVALIDATING} slice 512k;", "lru", {"stock.slice": "512KiB"}),
    "min-uses": ("nginx", "proxy_cache_min_uses 3;", "lru-min-uses-3", {}),
}


def replay(log, logformat, strategy, overrides):
    """The replay's metrics, and the logged hit ratio."""
    overrides = overrides | {
        "reading.logformat": logformat,
        "network.cells": 1,
        "update.every": "1d",
        "split": {"validation_from": iso(TEST_FROM - DAY), "test_from": iso(TEST_FROM)},
    }
    params = load_params(None, overrides, log)
    trace, _ = ingest(params)
    metrics = simulate(strategy, trace, None, params, np.array([0, CAPACITY])).record.metrics
    return metrics, hits_of(trace.result[trace.start_of(Phase.TEST) :]).mean()


def measure(case, folder, seed):
    software, settings, strategy, overrides = CASES[case]
    log, counted = folder / f"{case}-{seed}.log", folder / f"{case}-{seed}.npy"
    if not counted.exists():
        items, requests = draw_site(DAYS, per_day=1200, files=1500, videos=20, seed=seed)
        np.save(counted, play(software, items, requests, CAPACITY, log, settings))
    time, sent = np.load(counted).T
    sent = sent[time >= TEST_FROM]
    with_headers = LOG_FORMATS[software]
    without = with_headers.replace("cache_control", "other").replace("Cache-Control", "Other")
    for name, logformat, more in (
        ("headers", with_headers, {}),
        ("results", without, {}),
        ("ignored", without, {"expiry.enabled": False, "stock.slice": None}),
    ):
        metrics, logged = replay(log, logformat, strategy, overrides | more)
        requests = metrics.get("origin_requests", metrics["requests"] * (1 - metrics["hit_ratio"]))
        print(
            f"{case:10}{name:11}{metrics['origin_bytes'] / sent.sum() - 1:+7.1%}"
            f"{requests / len(sent) - 1:+10.1%}{metrics['hit_ratio']:8.3f}{logged:8.3f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", action="append", choices=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the logs, which are then reused")
    arguments = parser.parse_args()
    print(f"{'case':10}{'lifetimes':11}{'bytes':>7}{'requests':>10}{'hits':>8}{'logged':>8}")
    with TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        for case in arguments.case or CASES:
            measure(case, folder, arguments.seed)


if __name__ == "__main__":
    main()
