"""The hits of counts and of `learned`, and what that loses when it is trained without a signal.

    python benchmarks/signals.py [LOG...] [--signal NAME[+NAME]] [--seeds N]

Hits are those of the top items: in each cell where the cells stand alone, and else in one cache.
Each seed draws the cells and the model's start anew. The intervals are 95% ones over the seeds.
"""

import argparse

import pandas as pd
from scipy import stats
from standard_logs import arguments

import cellcache

SIGNALS = ("ratings", "genres", "ratings+genres", "own-history", "retraining")


def hit_ratio(name, seed, forecaster, without=()):
    source, overrides = arguments(name)
    # The heads for each request have no part in the forecast of a slot.
    overrides |= {"seed": seed, "forecast.without": without, "forecast.model.request_heads": False}
    table = cellcache.backtest(
        source, overrides=overrides, forecasters=[forecaster], ablations=False
    )
    return table["hit_ratio" if overrides.get("network.cooperate", True) else "edge_hit_ratio"][0]


def measure(name, signals, seeds):
    rows = []
    for seed in range(seeds):
        row = {
            forecaster: hit_ratio(name, seed, forecaster) for forecaster in ("decayed", "learned")
        }
        row |= {signal: hit_ratio(name, seed, "learned", signal.split("+")) for signal in signals}
        print(
            name, f"seed {seed}:", *(f"{key} {hits:.4f}" for key, hits in row.items()), flush=True
        )
        rows.append(row)
    table = pd.DataFrame(rows)
    print(f"  counts hit {table['decayed'].mean():.4f}, learned {table['learned'].mean():.4f}")
    for signal in signals:
        points = 100 * (table["learned"] - table[signal])
        margin = stats.t.ppf(0.975, seeds - 1) * points.sem()
        print(f"  {signal:16} adds {points.mean():+.2f} ± {margin:.2f} points", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("logs", nargs="*", default=["sample"])
    parser.add_argument("--signal", action="append")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    for name in given.logs:
        measure(name, given.signal or SIGNALS, given.seeds)
