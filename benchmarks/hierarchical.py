"""`solve hierarchical` against HiGHS on small problems, and against the paper's method at its size.

python benchmarks/hierarchical.py [--seeds N]
"""

import argparse
import logging
import sys
import time
from pathlib import Path

import numpy as np

from cellcache.placement.problems.hierarchical import solve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
from hierarchical_problems import LINKS, random_problem, recount

SMALL = ((3, 12), (4, 30))


def timed(problem, **options):
    started = time.process_time()
    answer = solve(problem, **options)
    seconds = time.process_time() - started
    assert np.isclose(recount(problem, answer), answer["objective"])
    return answer, seconds


def against_highs(seeds, time_limit):
    print("Per cent below the result of --exact, which is not always proven optimal in time.")
    print("'At most' is the mean loss to its bound; 'excess' is our bound over its result.")
    print("cells contents links   proven  paper   ours  worst  at most  excess  CPU")
    for cells, contents in SMALL:
        for kind, links in enumerate(LINKS):
            problems = (
                random_problem([seed, kind, contents], cells, contents, links)
                for seed in range(seeds)
            )
            rows = np.array([compared(problem, time_limit) for problem in problems])
            proven, paper, ours, at_most, excess, seconds = rows.T
            print(
                f"{cells:5} {contents:4} {links:11} {proven.sum():2.0f}/{seeds:<3}"
                f"{paper.mean():7.2f}{ours.mean():7.2f}{ours.max():7.2f}"
                f"{at_most.mean():9.2f}{excess.mean():8.2f}{seconds.mean():5.1f}",
                flush=True,
            )


def compared(problem, time_limit):
    quick, seconds = timed(problem)
    exact, _ = timed(problem, exact=True, time_limit=time_limit)
    return (
        exact["gap"] < 1e-6,
        100 * (1 - quick["paper_objective"] / exact["objective"]),
        100 * (1 - quick["objective"] / exact["objective"]),
        100 * (1 - quick["objective"] / exact["bound"]),
        100 * (quick["bound"] / exact["objective"] - 1),
        seconds,
    )


def at_the_papers_size():
    print("10 cells and 50,000 contents. Per cent below the bound.")
    print("links        paper   ours  CPU")
    for seed, links in enumerate(LINKS):
        problem = random_problem(seed, 10, 50_000, links)
        # The generator's caches would together hold the whole catalogue.
        problem["cache_sizes"] = [size // 5 for size in problem["cache_sizes"]]
        answer, seconds = timed(problem)
        paper = 1 - answer["paper_objective"] / answer["bound"]
        print(f"{links:11} {100 * paper:6.2f} {100 * answer['gap']:6.2f} {seconds:4.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--time-limit", type=float, default=10)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    solve(random_problem(0, 3, 12, "tight"))  # compiles
    at_the_papers_size()
    print()
    against_highs(options.seeds, options.time_limit)
