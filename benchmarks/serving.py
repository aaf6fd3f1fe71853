"""`cellcache serve`: its hits in real nginx and Squid, and how fast it follows a log.

    python benchmarks/serving.py [hits] [--software NAME]
    python benchmarks/serving.py [speed] [--rate N]

Both read `macports` from the folder CELLCACHE_TEST_DATA, and need the servers that `.ci/run`
installs. docs/serving.md gives the method.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from standard_logs import params_of

import cellcache
from cellcache.datasets.readers.reading import read_usable

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from http_caches import SITE, Origin, nginx, serving, squid, wait_for
from served_sites import Watched, append
from traces import squid_lines
from warming import url, write_caches

HISTORY, VALIDATION, STRETCH, WARM_UP, PERIOD = 100_000, 20_000, 6000, 10_000, 2000
RATE, PAUSE, VISIT_GAP = 50, 0.5, 1800
ORIGIN_DELAY, LEAD = 0.1, 0.25
PAGE, SCALE, MOST_PAGES = 4096, 64, 256
STORED_BESIDE, SQUID_PAGE = 1000, 4136
CACHE_SHARE, RUN_SHARE = 0.05, 0.95
NGINX_LOG = """log_format followed escape=json '{"msec": $msec, "remote_addr": "$remote_addr", '
    '"request_method": "$request_method", "request_uri": "$request_uri", "status": $status, '
    '"bytes_sent": $bytes_sent, "upstream_cache_status": "$upstream_cache_status", '
    '"http_user_agent": "$http_user_agent"}';
    access_log followed.log followed;"""


def read_log():
    """With smaller files, and visits that overlap so that `RATE` requests come each second."""
    rows = read_usable(params_of("macports", **{"reading.columns.status": "none"})).rows
    log = pd.DataFrame({"user": rows.user.codes, "time": rows.time, "row": np.arange(len(rows))})
    log["item"] = [url(name) for name in rows.item.tolist()]
    pages = pd.Series(np.clip(-(-rows.size // (SCALE * PAGE)), 1, MOST_PAGES))
    log["size"] = PAGE * pages.groupby(log["item"]).transform("max")
    gap = log.groupby("user")["time"].diff().fillna(np.inf)
    visit = [log["user"], (gap > VISIT_GAP).groupby(log["user"]).cumsum()]
    steps = pd.Series(np.where(gap > 0, PAUSE, 0.01))
    log["time"] = log["row"].groupby(visit).transform("min") / RATE + steps.groupby(visit).cumsum()
    log["user"] = [f"127.1.{code // 250}.{code % 250 + 1}" for code in log["user"]]
    log = log.sort_values("time", kind="stable", ignore_index=True).drop(columns="row")
    log["time"] += time.time() - 60 - log["time"][HISTORY]
    return log


def make_run(folder, log, capacity):
    """Its test phase is the last `STRETCH` requests."""
    log.to_csv(source := folder.with_suffix(".csv"), index=False)
    rows = {"validation_from": len(log) - STRETCH - VALIDATION, "test_from": len(log) - STRETCH}
    overrides = {
        "strategies": ["prefetching"],
        "deploy": "prefetching",
        "network": {"cells": 1, "cell_cache": int(RUN_SHARE * capacity), "macro_cache": 0},
        "objective": "bytes",
        "prefetch.lead": f"{LEAD}s",
        "update.every": f"{PERIOD} requests",
        "split": {name: f"{100 * (row - 1) / len(log):.6f}%" for name, row in rows.items()},
        "reading.columns.status": "none",
        "tracking.enabled": False,
    }
    return cellcache.run(source, out=folder, overrides=overrides, workers=1)["prefetching"]


def capacity_for(log):
    return int(CACHE_SHARE * log[:HISTORY].groupby("item")["size"].max().sum()) // PAGE * PAGE


class LateOrigin(Origin):
    request_queue_size = 128

    def __init__(self, log):
        super().__init__()
        self.sizes = dict(zip(log["item"].str.removeprefix(url("")), log["size"], strict=True))
        self.delay = 0

    def body_bytes(self, path):
        time.sleep(self.delay)
        return self.sizes[path] - STORED_BESIDE

    def start_counting(self):
        self.requests.clear()
        self.delay, self.asked_by_users = ORIGIN_DELAY, 0

    def sent_bytes(self):
        return sum(self.sizes[path] for _, _, path in self.requests)


def start_cache(software, origin, capacity):
    if software == "nginx":
        return nginx(origin, purge=True, more=NGINX_LOG, size=capacity)
    memory = f"{capacity // PAGE * SQUID_PAGE} bytes"
    return squid(origin, memory=memory, more="maximum_object_size_in_memory 2 MB")


@contextmanager
def serve(run, log, cache, core=None):
    """The command, once it has loaded the cache."""
    watched, caches = Watched(), write_caches(run.parent, cell1=cache.entry(purge=True))
    command = [Path(sys.executable).with_name("cellcache"), "serve", run, "--follow", log]
    command += ["--caches", caches, "--allow-host", SITE, "--metrics", str(watched.port)]
    pin = None if core is None else lambda: os.sched_setaffinity(0, {core})
    with subprocess.Popen(command, preexec_fn=pin) as process:
        watched.has_ended = lambda: process.poll() is not None
        try:
            watched.reaches("plans_total", 1)
            wait_for(lambda: not watched.metrics()["waiting_orders"], 300)
            yield watched
        finally:
            process.kill()


def play(stretch, caches):
    """Each request at its time, from its user's address. Returns each cache's prompt answers."""

    def is_prompt(cache, user, item):
        start = time.monotonic()
        cache.get(item.removeprefix(url("")), user)
        return time.monotonic() - start < ORIGIN_DELAY

    offset, asked = time.monotonic() - stretch["time"].iloc[0], []
    with ThreadPoolExecutor(200) as threads:
        for row in stretch.itertuples():
            time.sleep(max(row.time + offset - time.monotonic(), 0))
            asked.append([threads.submit(is_prompt, x, row.user, row.item) for x in caches])
    return np.mean([[job.result() for job in jobs] for jobs in asked], axis=0)


def prompt_share(metrics):
    """Of the prefetches, those that left within 100 ms. The stale ones count as late."""
    count = metrics["prefetch_delay_seconds_count"] + metrics["prefetches_stale_total"]
    return f"{metrics['prefetch_delay_seconds_bucket_0.1'] / max(count, 1):.1%} of {count:,.0f}"


def hits(folder, softwares):
    log = read_log()[: HISTORY + STRETCH]
    capacity = capacity_for(log)
    make_run(folder / "site", log[:HISTORY], capacity)
    print(f"replay: hits {make_run(folder / 'replay', log, capacity)['hit_ratio']:.3f}")
    for software in softwares:
        run = shutil.copytree(folder / "site", folder / software, symlinks=True)
        with ExitStack() as stack:
            origins = [stack.enter_context(serving(LateOrigin(log))) for _ in range(2)]
            caches = [stack.enter_context(start_cache(software, x, capacity)) for x in origins]
            with caches[0].user() as get:
                for item in log["item"][HISTORY - WARM_UP : HISTORY]:
                    get(item.removeprefix(url("")))
            followed = caches[1].folder / ("followed.log" if software == "nginx" else "access.log")
            watched = stack.enter_context(serve(run, followed, caches[1]))
            for origin in origins:
                origin.start_counting()
            at_client = play(log[HISTORY:], caches)
            watched.reaches("requests_total", STRETCH)
            wait_for(lambda watched=watched: not watched.metrics()["waiting_orders"])
            counts = watched.metrics()
        at_origin = [1 - origin.asked_by_users / STRETCH for origin in origins]
        print(
            f"{software}: hits at the client {at_client[1]:.3f} against {at_client[0]:.3f} alone; "
            f"at the origin {at_origin[1]:.3f} against {at_origin[0]:.3f}, "
            f"{at_origin[1] / at_origin[0]:.2f} times; "
            f"promised {counts['promised_hits_total'] / counts['requests_total']:.3f}; "
            f"origin bytes {origins[1].sent_bytes() / origins[0].sent_bytes():.2f} times; "
            f"prefetches within 100 ms: {prompt_share(counts)}",
            flush=True,
        )


def speed(folder, rates):
    """`serve` has one core. The writer of the log, nginx and the origin have the others."""
    log = read_log()
    capacity, cores = capacity_for(log), sorted(os.sched_getaffinity(0))
    make_run(folder / "site", log[:HISTORY], capacity)
    os.sched_setaffinity(0, cores[1:])
    for rate in rates:
        run = shutil.copytree(folder / "site", folder / str(rate), symlinks=True)
        part, path = log[HISTORY:][: 20 * rate].assign(type="-"), folder / f"{rate}.log"
        part["time"] = time.time() + np.arange(len(part)) / rate
        lines = [line.replace("TCP_MISS", "NONE") for line in squid_lines(part)]
        written, lags = 0, []
        path.touch()
        with (
            serving(LateOrigin(log)) as origin,
            start_cache("nginx", origin, capacity) as cache,
            serve(run, path, cache, cores[0]) as watched,
        ):
            start = time.monotonic()
            while written < len(lines):
                due = int((time.monotonic() - start) * rate)
                append(path, lines[written:due])
                if due // rate > written // rate:
                    lags.append(watched.metrics()["lag_seconds"])
                written = due
                time.sleep(0.002)
            watched.reaches("requests_total", len(lines))
            seconds, counts = time.monotonic() - start, watched.metrics()
        print(
            f"{rate:,} requests a second: followed {len(lines) / seconds:,.0f} a second, with a "
            f"lag of {np.median(lags):.2f} s (at most {max(lags):.2f} s); prefetches within "
            f"100 ms: {prompt_share(counts)}; {counts['waiting_orders']:,.0f} orders left waiting",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["hits", "speed"], help="by default both")
    parser.add_argument("--software", action="append", choices=["nginx", "squid"])
    parser.add_argument("--rate", action="append", type=int, help="requests a second")
    arguments = parser.parse_args()
    if arguments.what != "speed":
        with TemporaryDirectory() as folder:
            hits(Path(folder), arguments.software or ["nginx", "squid"])
    if arguments.what != "hits":
        with TemporaryDirectory() as folder:
            speed(Path(folder), arguments.rate or [500, 2000, 20_000, 50_000])


if __name__ == "__main__":
    main()
