"""`steered` against a stock cache's own settings, in the replay of one cache of 5%.

    python benchmarks/steering.py [LOG...]

Figures are origin bytes, fills included, as a share of LRU's.
"""

import sys
from tempfile import TemporaryDirectory

from standard_logs import ONE_CACHE, arguments

import cellcache

STOCK = ["lru", "lfuda", "gdsf", *(f"lru-min-uses-{uses}" for uses in (2, 3, 5, 8))]
SETTINGS = ONE_CACHE | {"network.assign": "hash", "objective": "bytes", "tracking.enabled": False}


def measure(name):
    overrides = SETTINGS | {"strategies": ["steered", *STOCK]}
    with TemporaryDirectory() as out:
        metrics = cellcache.run(arguments(name)[0], out=out, overrides=overrides, workers=1)
    share = {x: metrics[x]["origin_bytes"] / metrics["lru"]["origin_bytes"] for x in metrics}
    best = min(STOCK, key=share.get)
    print(f"{name}: steered {share['steered']:.3f}, {best} {share[best]:.3f}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["ml-latest-small", "macports", "bu-web", "squid-epa"]:
        measure(name)
