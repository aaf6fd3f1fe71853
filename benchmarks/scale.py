"""Long logs, long lives and large networks, as whole commands.

    python benchmarks/scale.py [update|retention|long|dask|cells|thousand|small|lone ...]
        [--folder LOGS]

`long` needs 30 GB of disk, and `cells` and `small` the folder CELLCACHE_TEST_DATA. With --folder,
the synthetic logs and the runs that `update` starts from are kept, and used again.
"""

import argparse
import filecmp
import itertools
import json
import logging
import os
import shutil
import signal
import statistics
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from measuring import measured, sets, synthetic
from standard_logs import ALONE, SMALL_CELLS, arguments

import cellcache

MILLION, NEW = 1_000_000, 100_000
WEB = {"users": 100_000, "items": 2 * MILLION}
COMPARED = sets(update__every="1d", strategies="[proactive,lru,s3fifo-pooled]")
IN_LONE_CELLS = sets(strategies="[proactive,popular,lru]")


def split_log(folder, requests, days):
    """A log of that many requests, and one of those that follow."""
    log = synthetic(folder, f"{requests}-{days}.log", requests=requests + NEW, days=days, **WEB)
    first, rest = log.with_suffix(".first"), log.with_suffix(".rest")
    with log.open("rb") as lines, first.open("wb") as head, rest.open("wb") as tail:
        head.writelines(itertools.islice(lines, requests))
        tail.writelines(lines)
    return first, rest


def update(folder):
    """The same load, after one week and after ten. Each time is the median of three, in turns."""
    logs, costs = [split_log(folder, MILLION, 7), split_log(folder, 10 * MILLION, 70)], []
    for (first, _), days in zip(logs, (7, 70), strict=True):
        # Only the last three days are replayed, which makes no difference to an update.
        shares = [f"{100 - 100 * left / days:.1f}%" for left in (3, 2)]
        phases = sets(split__validation_from=shares[0], split__test_from=shares[1])
        if not (out := first.with_suffix(".run")).exists():
            measured(folder, "run", first, "--out", out, *COMPARED, *phases)
    for first, rest in logs * 3:
        copy = shutil.copytree(first.with_suffix(".run"), folder / "copy", copy_function=os.link)
        costs.append(measured(folder, "update", rest, "--out", copy))
        shutil.rmtree(copy)
    early, late = (statistics.median_low(costs[turn::2]) for turn in (0, 1))
    print(f"{NEW:,} requests after a million: {early}; after ten million: {late.against(early)}")


def retention(folder, days=365, daily=1000, keep=30):
    """A year of nightly updates in this process, in which clients and URLs come and go."""
    total = keep + days
    log = synthetic(folder, "year.log", requests=total * daily, days=total, users=200, items=2000)
    nights = []
    rows = (line.split() for line in log.read_text().splitlines())
    for day, fields in itertools.groupby(rows, lambda row: int(float(row[0])) // 86400):
        lines = [
            f"{' '.join(x[:2])} 10.{day // 7 % 256}.{x[2].split('.', 2)[2]} {' '.join(x[3:6])} "
            f"{x[6]}-{(day + len(x[6]) + int(x[4])) // 20} {' '.join(x[7:])}\n"
            for x in fields
        ]
        nights.append(folder / f"night-{day}.log")
        nights[-1].write_text("".join(lines))
    logging.getLogger("cellcache").setLevel(logging.ERROR)
    out = folder / "year.run"
    overrides = {"update.every": "1d", "update.keep": f"{keep}d", "tracking.enabled": False}
    cellcache.run(nights[:-days], out=out, overrides=overrides | {"strategies": ["proactive"]})
    seconds, sizes = [], []
    for night in nights[-days:]:
        began = time.process_time()
        cellcache.update(night, out=out)
        seconds.append(time.process_time() - began)
        sizes.append(sum(path.stat().st_size for path in out.rglob("*")) / 1e6)
    for first in (*range(keep, days - 60, 90), days - 30):
        took, size = (statistics.median(x[first : first + 30]) for x in (seconds, sizes))
        print(f"updates {first + 1} to {first + 30}: {took:.2f} s of CPU, {size:.1f} MB")


def long(folder):
    week, _ = split_log(folder, 10 * MILLION, 7)
    short = measured(folder, "run", week, "--out", "week.run", *COMPARED)
    print(f"ten million requests: {short}", flush=True)
    log = synthetic(folder, "ten-weeks.log", requests=100 * MILLION, days=70, **WEB)
    cost = measured(folder, "run", log, "--out", "long.run", *COMPARED)
    size = sum(path.stat().st_size for path in (folder / "long.run").rglob("*"))
    print(f"a hundred million: {cost.against(short)}, {size / 1e9:.1f} GB of files")


def dask(folder):
    """Each worker has an empty working folder, and one is killed in the middle of a task."""
    from distributed import Client, LocalCluster

    log = synthetic(folder, "dask.log", requests=50_000, days=30, users=2000, items=10_000)
    settings = [*COMPARED, *sets(network__cells=6, network__macros=2, tracking__enabled=False)]
    settings += sets(forecast__per_macro_cell=True)
    here = measured(folder, "run", log, "--out", "here.run", *settings)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.run(lambda dask_worker: os.chdir(dask_worker.local_directory))
        pids, killed = client.run(os.getpid), []

        def kill():
            busy_since = {}
            while not killed and client.status == "running":
                now, tasks = time.monotonic(), client.processing().items()
                busy_since = {name: busy_since.get(name, now) for name, busy in tasks if busy}
                killed.extend([name for name, since in busy_since.items() if now > since + 3][:1])
                time.sleep(0.05)
            os.kill(pids[killed[0]], signal.SIGKILL)

        threading.Thread(target=kill, daemon=True).start()
        settings += ["--scheduler", cluster.scheduler_address]
        there = measured(folder, "run", log, "--out", "there.run", *settings)
    ours, theirs = folder / "here.run", folder / "there.run"
    files = {x.relative_to(run) for run in (ours, theirs) for x in run.rglob("*") if x.is_file()}
    same, *others = filecmp.cmpfiles(ours, theirs, files, shallow=False)
    print(f"locally {here.seconds:.0f} s; on Dask {there.seconds:.0f} s, {len(killed)} killed")
    print(f"{len(same)} of {len(files)} files are the same", *itertools.chain(*others))


def cells(folder):
    source, _ = arguments("bu-web")
    command = ["run", source, *sets(strategies="[proactive,lru,s3fifo-pooled]")]
    three = sets(network__cell_cache="1.3%", network__assign="hash")
    few = measured(folder, *command, "--out", "3.run", *three)
    many = measured(folder, *command, "--out", "39.run", *sets(network__cell_cache="0.1%"))
    print(f"bu-web in 3 cooperating cells: {few}; in 39: {many.against(few)}")


def thousand(folder):
    shape = {"requests": MILLION, "days": 7, "users": 50_000, "items": 50_000, "cells": 1000}
    log = synthetic(folder, "thousand.log", **shape)
    network = sets(network__cells=1000, network__macros=50, network__cell_cache="0.1%")
    cost = measured(folder, "run", log, "--out", "1000.run", *COMPARED, *network)
    print(f"a million requests in 1,000 cells of 50 macro cells: {cost}")


def in_lone_cells(folder, source, out, settings):
    """The cost of a run, and its hit ratios."""
    given = [f"--set={key}={value}" for key, value in settings.items()]
    cost = measured(folder, "run", source, "--out", out, *given, *IN_LONE_CELLS)
    metrics = json.loads((folder / out / "metrics.json").read_text())
    hits = (f"{name} hits {metrics[name]['hit_ratio']:.4f}" for name in ("proactive", "popular"))
    return cost, ", ".join(hits)


def small(folder):
    """The small-cell setting, with a hundred users a cell and with three."""
    source, _ = arguments("ml-latest-small")
    large, hits = in_lone_cells(folder, source, "100.run", SMALL_CELLS)
    print(f"100 users a cell: {large}; {hits}", flush=True)
    three = SMALL_CELLS | {"network.users_per_cell": 3}
    cost, hits = in_lone_cells(folder, source, "3.run", three)
    print(f"3 users a cell: {cost.against(large)}; {hits}")


def lone(folder):
    """A week of films in 10,000 cells of three users, which hold 20 films each."""
    shape = {"requests": MILLION, "days": 7, "users": 30_000, "items": 20_000}
    if not (folder / "films").exists():
        measured(folder, "synth", "--out=films", *(f"--{key}={x}" for key, x in shape.items()))
    network = ALONE | {"network.cells": 10_000, "network.cell_cache": "20GB", "fill.price": 0}
    for every in ("1d", "10min"):
        settings = network | {"update.every": every}
        cost, hits = in_lone_cells(folder, "films", f"{every}.run", settings)
        print(
            f"a million requests in 10,000 cells, planned every {every}: {cost}; {hits}", flush=True
        )


PARTS = {
    part.__name__: part for part in (update, retention, long, dask, cells, thousand, small, lone)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--folder", type=Path)
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = (given.folder or Path(scratch)).resolve()
        for name in given.parts:
            PARTS[name](folder)
            print(flush=True)


if __name__ == "__main__":
    main()
