"""The fast solver against Lin et al.'s genetic algorithm, at 5 stations and 1,000 contents.

python benchmarks/comp.py
"""

import time
from functools import partial

import numpy as np

from cellcache.evaluation.studies.comp import paper_problem
from cellcache.placement.comp.solver import place
from cellcache.placement.settings import CompSettings

SETTINGS = {
    "The paper's (5 GB each)": {},
    "5% storage in all": {"cached_share": 0.05},
    "30% storage in all": {"cached_share": 0.3},
    "X2 links carry 3% of a load": {"x2_share": 0.03},
    "2 MHz": {"settings": CompSettings(bandwidth_mhz=2)},
}
OTHER_SEEDS = range(1, 10)


def timed(solve):
    start = time.process_time()
    return solve(), time.process_time() - start


def main():
    for method in ("fast", "genetic"):  # compile before timing
        place(paper_problem(0, contents=20), method)
    print(
        "| Setting | Fast | Gap | Worst gap of 10 seeds | Genetic | Fast, s | Genetic, s | Ratio |"
    )
    print("|---" * 8 + "|")
    for name, setting in SETTINGS.items():
        problem = paper_problem(0, **setting)
        fast, fast_seconds = timed(partial(place, problem))
        genetic, genetic_seconds = timed(partial(place, problem, "genetic"))
        gaps = [fast.gap, *(place(paper_problem(seed, **setting)).gap for seed in OTHER_SEEDS)]
        print(
            f"| {name} | {fast.normalised_delay:.4f} | {fast.gap:.2%} | {np.max(gaps):.2%} "
            f"| {genetic.normalised_delay:.4f} | {fast_seconds:.2f} | {genetic_seconds:.1f} "
            f"| {genetic_seconds / fast_seconds:.0f} |"
        )


if __name__ == "__main__":
    main()
