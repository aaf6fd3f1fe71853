"""The forecasters side by side, and what `learned` loses when it is trained without a signal.

    python benchmarks/signals.py [LOG...]

Hits are those of the top items: in each cell where the cells stand alone, and else in one cache.
"""

import sys

from standard_logs import arguments

import cellcache

FORECASTERS = ("decayed", "recent-preference", "learned")
SIGNALS = ("ratings", "genres", "own-history", "retraining")


def measure(name):
    source, overrides = arguments(name)
    table = cellcache.backtest(
        source, overrides=overrides, forecasters=FORECASTERS, ablations=SIGNALS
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
    for name in sys.argv[1:] or ["sample"]:
        measure(name)
