"""Time and memory of the ingest, beside pandas merely splitting the same file.

A table of ratings is set against Polars, which also numbers its ids and sorts it by time.

    python benchmarks/ingest.py [--lines 10000000] [--keep DIR] [LOG ...]

Without LOG, it writes a synthetic Squid log with one URL to five lines, the same requests as W3C
and as JSON lines, and a MovieLens folder.
Each reading runs in a fresh process. Times leave out imports. The ingest uses threads, so
its CPU time is given beside the time on the clock.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import polars as pl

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
    if path.suffix == ".jsonl":
        seconds, rows = timed(
            lambda: sum(map(len, pd.read_json(path, lines=True, chunksize=10**5)))
        )
        return seconds, peak_megabytes(), rows
    options = {} if path.suffix == ".csv" else {"sep": r"\s+", "header": None, "comment": "#"}
    seconds, table = timed(pd.read_csv, path, on_bad_lines="skip", **options)
    return seconds, peak_megabytes(), len(table)


def read_with_polars(path):
    def read():
        ids = dict.fromkeys(["userId", "movieId"], pl.String)
        table = pl.read_csv(path, schema_overrides=ids).sort("timestamp", maintain_order=True)
        return table.with_columns(pl.col(name).cast(pl.Categorical).to_physical() for name in ids)

    seconds, table = timed(read)
    return seconds, peak_megabytes(), len(table)


def read_with_cellcache(path):
    with tempfile.TemporaryDirectory() as scratch:
        # Loads the compiled code, which counts as an import.
        kind = "movielens" if path.suffix == ".csv" else "squid"
        ingest(TraceSettings(source=synthesize(Path(scratch) / "warm", kind, 2000)))
    start = time.process_time()
    seconds, _ = timed(ingest, TraceSettings(source=path))
    return seconds, time.process_time() - start, peak_megabytes()


def write_logs(folder, lines):
    squid, ratings = folder / f"squid-{lines}.log", folder / f"movielens-{lines}" / "ratings.csv"
    if not squid.exists():
        synthesize(squid, "squid", lines, lines // 100, lines // 5, days=7)
    if not ratings.exists():
        synthesize(ratings.parent, "movielens", lines, lines // 100, lines // 200)
        pl.read_csv(ratings).sort("userId", "movieId").write_csv(ratings)  # As MovieLens has it.
    w3c, json_lines = squid.with_suffix(".w3c"), squid.with_suffix(".jsonl")
    if not json_lines.exists():
        write_as_cdns_do(squid, w3c, json_lines)
    return [squid, w3c, json_lines, ratings]


def write_as_cdns_do(squid, w3c, json_lines):
    """With some of CloudFront's fields, and with Cloudflare's."""
    with squid.open() as source, w3c.open("w") as first, json_lines.open("w") as second:
        first.write(
            "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem "
            "sc-status cs(User-Agent) cs-uri-query x-edge-result-type x-edge-request-id\n"
        )
        for number, line in enumerate(source):
            seconds, _, client, _, size, _, url, *_ = line.split()
            _, _, host, path = url.split("/", 3)
            stamp = datetime.fromtimestamp(float(seconds), UTC).isoformat(timespec="milliseconds")
            first.write(
                f"{stamp[:10]}\t{stamp[11:19]}\tFRA50-C1\t{size}\t{client}\tGET\t{host}\t"
                f"/{path}\t200\tMozilla/5.0%20(X11;%20Linux%20x86_64)\t-\tMiss\t{number:032x}\n"
            )
            second.write(
                f'{{"ClientIP":"{client}","ClientRequestHost":"{host}","ClientRequestMethod":"GET",'
                f'"ClientRequestURI":"/{path}","EdgeStartTimestamp":"{stamp[:23]}Z",'
                f'"EdgeResponseBytes":{size},"EdgeResponseStatus":200,"RayID":"{number:016x}",'
                '"CacheCacheStatus":"miss"}\n'
            )


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("logs", nargs="*", type=Path, help="Squid, W3C, .jsonl or .csv files")
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the synthetic logs")
    given = parser.parse_args()
    print(
        "| File | Lines | Peer s | Our s | Speed-up | Lines a second "
        "| Our CPU s | Peer MB | Our MB |"
    )
    print("|---" * 9 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        for path in given.logs or in_fresh_process(write_logs, folder, given.lines):
            rival = read_with_polars if path.name == "ratings.csv" else split_with_pandas
            peer, peer_peak, lines = in_fresh_process(rival, path)
            ours, cpu, peak = in_fresh_process(read_with_cellcache, path)
            print(
                f"| {path.name} | {lines:,} | {peer:.2f} | {ours:.2f} | {peer / ours:.2f} "
                f"| {lines / ours:,.0f} | {cpu:.2f} | {peer_peak:,.0f} | {peak:,.0f} |"
            )


if __name__ == "__main__":
    main()
