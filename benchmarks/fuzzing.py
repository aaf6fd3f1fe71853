"""A longer run of the tests that hold the readers against regular expressions.

    python benchmarks/fuzzing.py [--lines 200000] [--logs 200] [--seed 1]

It stops at the first line on which they differ, or at a read outside the scanner's buffers.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from fuzzed_logs import FORMATS, compare
from guarded_scanning import run_with_bounds_checks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lines", type=int, default=200_000, help="damaged lines to scan")
    parser.add_argument("--logs", type=int, default=200, help="whole logs of each format")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        fitting = run_with_bounds_checks(given.lines, given.seed, scratch)
    print(f"scanner: agrees on {given.lines:,} damaged lines, with {fitting:,} fits to a format")
    seeds = range(given.seed * given.logs, (given.seed + 1) * given.logs)
    for name in FORMATS:
        requests = sum(compare(name, seed) for seed in seeds)
        print(f"{name}: agrees on {requests:,} requests in {given.logs:,} logs")


if __name__ == "__main__":
    main()
