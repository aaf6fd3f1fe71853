"""The forecasters side by side, and what `learned` loses when it is trained without a signal.

    python benchmarks/signals.py [LOG...] [--signal NAME]

Hits are those of the top items: in each cell where the cells stand alone, and else in one cache.
"""

import argparse

from standard_logs import arguments

import cellcache

FORECASTERS = ("decayed", "learned")
SIGNALS = ("ratings", "genres", "own-history", "retraining")


def measure(name, signals):
    source, overrides = arguments(name)
    table = cellcache.backtest(
        source, overrides=overrides, forecasters=FORECASTERS, ablations=signals
    )
    where = "" if overrides.get("network.cooperate", True) else "edge_"
    print(name)
    for row in table.to_dict("records"):
        if row["without"]:
            gain, low, high = (100 * row[f"{where}gain{end}"] for end in ("", "_low", "_high"))
            print(f"  {row['without']:18} adds {gain:+.2f} points [{low:+.2f}, {high:+.2f}]")
        else:
            hits = row[f"{where}hit_ratio"]
            print(f"  {row['forecaster']:18} hits {hits:.3f}, log loss {row['log_loss']:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("logs", nargs="*", default=["sample"])
    parser.add_argument("--signal", action="append", choices=SIGNALS)
    given = parser.parse_args()
    for name in given.logs:
        measure(name, given.signal or SIGNALS)
