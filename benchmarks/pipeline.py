"""Whole commands: how a run grows with the log, and what a sweep costs beside one run.

    python benchmarks/pipeline.py [--requests 10000000] [--only movielens|squid|sweep]

Each log is run at a tenth of the size and then whole, with the same cells and days, and with the
default strategies and MLflow. Memory is the most that all processes of the command held at once.
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

COMMAND = Path(sys.executable).with_name("cellcache")
# Requests per item, cells and days.
LOGS = {"movielens": (200, 30, 120), "squid": (5, 3, 7)}
CACHE_SIZES = "0.25%,0.5%,0.75%,1%,1.5%,2%,3%,4%"


def measured(folder, *arguments):
    """Seconds on the clock, and peak gigabytes."""
    began, peak = time.perf_counter(), 0
    with (folder / "output").open("w+") as output:
        command = [COMMAND, *map(str, arguments)]
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.02 if time.perf_counter() < began + 2 else 0.25)
    if process.returncode:
        sys.exit((folder / "output").read_text())
    return time.perf_counter() - began, peak / 1e9


def run_synthetic(folder, kind, requests):
    per_item, cells, days = LOGS[kind]
    shape = {"requests": requests, "users": requests // 100, "items": requests // per_item}
    shape |= {"format": kind, "cells": cells, "days": days, "out": "log"}
    (here := folder / "synthetic").mkdir()
    measured(here, "synth", *(f"--{name}={value}" for name, value in shape.items()))
    figures = measured(here, "run", "log", "--out", "run", "--set", f"network.cells={cells}")
    shutil.rmtree(here)
    return figures


def growth(folder, kind, requests):
    small, large = (run_synthetic(folder, kind, count) for count in (requests // 10, requests))
    print(f"{kind}, {requests // 10:,} requests: {small[0]:.0f} s, {small[1]:.1f} GB")
    print(
        f"{kind}, {requests:,} requests: {large[0]:.0f} s ({large[0] / small[0]:.1f} times), "
        f"{large[1]:.1f} GB ({large[1] / small[1]:.1f} times)",
        flush=True,
    )


def sweep(folder):
    run, _ = measured(folder, "run", "sample", "--out", "run")
    grid = f"network.cell_cache={CACHE_SIZES}"
    swept, _ = measured(folder, "sweep", "sample", "--out", "sweep", "--grid", grid)
    print(f"sample: a run {run:.0f} s, a sweep of 8 sizes {swept:.0f} s ({swept / run:.1f} times)")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--requests", type=int, default=10_000_000)
    parser.add_argument("--only", choices=[*LOGS, "sweep"])
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        print(f"--help: {measured(folder, '--help')[0]:.2f} s")
        run_synthetic(folder, "movielens", 20_000)  # Compiles, if that is still to do.
        for kind in LOGS:
            if given.only in (None, kind):
                growth(folder, kind, given.requests)
        if given.only in (None, "sweep"):
            sweep(folder)


if __name__ == "__main__":
    main()
