"""`steered` through real Squid, nginx and Varnish, against each alone, counted at the origin.

    python benchmarks/real_caches.py [SOURCE] [--case NAME] [--software NAME]

The first 70,000 requests of a MovieLens edition make a run. The next 12,000 go through the caches,
with an `update` and a `warm` every 1,000. It needs the servers that `.ci/run` installs.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from cellcache.datasets.readers.reading import read_usable
from cellcache.datasets.settings import TraceSettings

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from trials import PAGE, Trial

HISTORY, PERIOD, PERIODS, WARM_UP, VALIDATION = 70_000, 1000, 12, 10_000, 15_000
CAPACITY = 486 * 4 * PAGE  # 5% of ml-latest-small's films
ONE_CACHE = {"cells": 1, "cell_cache": CAPACITY, "macro_cache": 0}
TWO_TIERS = {
    "cells": 2,
    "cell_cache": CAPACITY // 4,
    "macro_cache": CAPACITY // 2,
    "cooperate": False,
}
CASES = {"equal": ONE_CACHE, "unequal": ONE_CACHE, "tiers": TWO_TIERS}
BEST_SETTINGS = {
    "squid": ("lfuda", "memory_replacement_policy heap LFUDA"),
    "nginx": ("lru-min-uses-5", "proxy_cache_min_uses 5;"),
}


def read_log(source, case):
    rows = read_usable(TraceSettings(source=source)).rows[np.arange(HISTORY + PERIOD * PERIODS)]
    log = pd.DataFrame({"time": rows.time, "user": rows.user.tolist(), "item": rows.item.tolist()})
    pages = np.random.default_rng(0).choice([1, 1, 2, 2, 4, 4, 6, 12], len(rows.item.names))
    size = PAGE * (pages[rows.item.codes] if case == "unequal" else 4)
    return log.assign(rating=rows.rating, size=size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", default="sample")
    parser.add_argument("--case", action="append", choices=list(CASES))
    parser.add_argument("--software", action="append", choices=["squid", "nginx", "varnish"])
    arguments = parser.parse_args()
    print("case     server   setting         hits  replay  promised  origin bytes against alone")
    for case in arguments.case or CASES:
        with TemporaryDirectory() as folder:
            log = read_log(arguments.source, case)
            trial = Trial(Path(folder), log, HISTORY, PERIOD, {"network": CASES[case]})
            replay = trial.replayed(VALIDATION, ["steered", "lru", "lfuda", "lru-min-uses-5"])
            for software in arguments.software or ["squid", "nginx", "varnish"]:
                counts = {"lru": trial.count(software, False, WARM_UP)}
                if case == "equal" and software in BEST_SETTINGS:
                    policy, line = BEST_SETTINGS[software]
                    counts[policy] = trial.count(software, False, HISTORY, line)
                counts["steered"] = trial.count(software, True, WARM_UP)
                for name, count in counts.items():
                    promised = f"{trial.promised():.3f}" if name == "steered" else ""
                    print(
                        f"{case:9}{software:9}{name:15}{count.hit_ratio:.3f}   "
                        f"{replay[name]['hit_ratio']:.3f}  {promised:>8}  "
                        f"{count.origin_bytes / counts['lru'].origin_bytes - 1:+.1%}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
