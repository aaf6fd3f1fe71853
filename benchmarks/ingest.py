"""Time and memory of the ingest, beside pandas.read_csv merely splitting the same file.

    python benchmarks/ingest.py [--lines 10000000] [--keep DIR] [LOG ...]

Without LOG, it writes a synthetic Squid log with one URL to five lines, and a MovieLens folder.
Each reading runs in a fresh process. Times leave out imports. The ingest uses threads, so
its CPU time is given beside the time on the clock.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.synth import synthesize


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def split_with_pandas(path):
    options = {} if path.suffix == ".csv" else {"sep": r"\s+", "header": None}
    seconds, table = timed(pd.read_csv, path, on_bad_lines="skip", **options)
    return seconds, peak_megabytes(), len(table)


def read_with_cellcache(path):
    with tempfile.TemporaryDirectory() as scratch:
        # Loads the compiled code, which counts as an import.
        ingest(TraceSettings(source=synthesize(Path(scratch) / "warm.log", "squid", 2000)))
    start = time.process_time()
    seconds, _ = timed(ingest, TraceSettings(source=path))
    return seconds, time.process_time() - start, peak_megabytes()


def write_logs(folder, lines):
    squid, ratings = folder / f"squid-{lines}.log", folder / f"movielens-{lines}" / "ratings.csv"
    if not squid.exists():
        synthesize(squid, "squid", lines, lines // 100, lines // 5, days=7)
    if not ratings.exists():
        synthesize(ratings.parent, "movielens", lines, lines // 100, lines // 200)
    return [squid, ratings]


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("logs", nargs="*", type=Path, help="native Squid logs or ratings.csv files")
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the synthetic logs")
    given = parser.parse_args()
    print("| File | Lines | pandas s | Our s | Speed-up | Our CPU s | pandas MB | Our MB |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        for path in given.logs or in_fresh_process(write_logs, folder, given.lines):
            peer, peer_peak, lines = in_fresh_process(split_with_pandas, path)
            ours, cpu, peak = in_fresh_process(read_with_cellcache, path)
            print(
                f"| {path.name} | {lines:,} | {peer:.2f} | {ours:.2f} | {peer / ours:.2f} "
                f"| {cpu:.2f} | {peer_peak:,.0f} | {peak:,.0f} |"
            )


if __name__ == "__main__":
    main()
