"""Liu and Yang's placement: how near the optimum it comes, and how fast.

python benchmarks/probabilistic.py [--only optimum|speed]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import BFGS, LinearConstraint, minimize

from cellcache.placement.probabilistic.policies import chances
from cellcache.placement.probabilistic.problem import ClosedForm
from cellcache.placement.problems.probabilistic import solve
from cellcache.placement.settings import RadioSettings

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
from probabilistic_peers import global_search, random_problem, zipf

FORM = ClosedForm.of(RadioSettings())


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def offloading(policy, popularity, capacity, form=FORM):
    chance = chances(policy, form, popularity, np.ones(len(popularity)), capacity)
    return form.offloading(popularity, chance)


def losses(problem):
    answer, best = solve(problem), global_search(problem)
    radio = {key: value for key, value in problem.items() if key in RadioSettings.model_fields}
    given = (np.array(problem["popularity"]), problem["cache_size_files"])
    climbed = offloading("optimal", *given, ClosedForm.of(RadioSettings(**radio)))
    values = (answer["objective"], climbed, answer["policies"]["lower-bound"], answer["bound"])
    return 1 - np.array(values) / best


def optimum():
    print("Loss against a global search, worst (mean); and the bound above it, least to most")
    for most_files, seeds in ((10, range(80, 160)), (50, range(160, 190))):
        loss = np.array([losses(random_problem(seed, most_files)) for seed in seeds])
        print(f"  {len(seeds)} problems of up to {most_files} files")
        for name, column in zip(("solve", "climb alone", "policy (10)"), loss.T, strict=False):
            print(f"    {name:12} {column.max():9.5%} ({column.mean():.5%})")
        above, proven = -loss[:, 3], np.mean(loss[:, 0] - loss[:, 3] <= 1e-3)
        print(f"    {'bound':12} {above.min():9.5%} to {above.max():.2%}; {proven:.0%} within 0.1%")


def interior_point(popularity, capacity):
    """The paper's own solver, here SciPy's, with exact gradients and 150 iterations."""
    files = len(popularity)
    found = minimize(
        lambda chance: -files * FORM.offloading(popularity, chance),
        np.full(files, capacity / files),
        jac=lambda chance: -files * FORM.gradient(popularity, chance),
        hess=BFGS(),
        method="trust-constr",
        bounds=[(0, 1)] * files,
        constraints=LinearConstraint(np.ones((1, files)), 0, capacity),
        options={"gtol": 1e-6, "maxiter": 150, "sparse_jacobian": True},
    )
    return FORM.offloading(popularity, found.x)


def speed():
    print("Offloading and CPU seconds, at Zipf skew 0.5 with room for a tenth of the files")
    for files in (1000, 1_000_000):
        popularity, capacity = zipf(files, 0.5), files / 10
        problem = {"popularity": popularity.tolist(), "cache_size_files": capacity}
        results = {
            "solve": timed(lambda given: solve(given)["objective"], problem),
            "climb alone": timed(offloading, "optimal", popularity, capacity),
            "policy (10)": timed(offloading, "lower-bound", popularity, capacity),
        }
        if files <= 1000:
            results["interior point"] = timed(interior_point, popularity, capacity)
        for name, (value, seconds) in results.items():
            ratio = seconds / results["solve"][1]
            print(f"  {files:9,} {name:15} {value:.6f} {seconds:8.4f} s {ratio:8.4f} times solve")


def main():
    parts = {part.__name__: part for part in (optimum, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name in [only] if only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
