"""Liu and Yang's formulas as printed, and a global search that shares no code with the solver."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import gamma, hyp2f1

from cellcache.placement.settings import RadioSettings


def zipf(files, skew):
    weight = np.arange(1.0, files + 1) ** -skew
    return weight / weight.sum()


def printed_offloading(problem):
    """Eq. (4) as a function of chances along the last axis."""
    given = RadioSettings().model_dump() | problem
    p, power = np.array(problem["popularity"]), 2 / given["path_loss_exponent"]
    threshold, antennas = 10 ** (given["sinr_threshold_db"] / 10), given["macro_antennas"]
    p12 = 10 ** ((given["macro_power_dbm"] - given["small_station_power_dbm"]) / 10)
    b12 = 10 ** ((given["macro_bias_db"] - given["small_station_bias_db"]) / 10)
    pull = given["macro_density"] / given["small_station_density"] * (p12 * b12) ** power
    users = given["user_density"] / given["small_station_density"]
    c1 = pull * hyp2f1(-power, antennas, 1 - power, -threshold / (antennas * b12))
    c2 = gamma(1 - power) * gamma(1 + power) * threshold**power
    c3 = hyp2f1(-power, 1, 1 - power, -threshold) - c2 - 1

    def offloading(q):
        active = 1 - (1 + users / 3.5 * (p * q / (pull + q)).sum(-1, keepdims=True)) ** -3.5
        return (p * q / (c1 + c2 * active + c3 * active * q + q)).sum(-1)

    return offloading


def random_problem(seed, most_files=10):
    """Mostly where Problem 1 is hard: flat popularity, a weak macro tier, a high threshold."""
    random = np.random.default_rng(seed)
    files = int(random.integers(2, most_files + 1))
    popularity = random.dirichlet(np.full(files, 10 ** random.uniform(-0.5, 3)))
    capacity = random.uniform(0.1, 0.7 * files)
    return {
        "popularity": (zipf(files, 0) if seed % 7 == 0 else popularity).tolist(),
        "cache_size_files": float(np.ceil(capacity) if seed % 2 else capacity),
        "small_station_density": 10 ** random.uniform(0.5, 3.5),
        "user_density": 10 ** random.uniform(0.5, 3.5),
        "path_loss_exponent": random.uniform(2.5, 5),
        "macro_antennas": int(random.integers(1, 9)),
        "macro_power_dbm": random.uniform(25, 50),
        "small_station_bias_db": random.uniform(0, 25),
        "sinr_threshold_db": random.uniform(-15, 25),
    }


def global_search(problem, samples=3000, starts=4):
    """SLSQP from an even spread over each number of top files, and from the best random points."""
    offloading, capacity = printed_offloading(problem), problem["cache_size_files"]
    files, random = len(problem["popularity"]), np.random.default_rng(0)

    def fitted(q):
        q = np.clip(q, 0, 1)
        return q * capacity / np.maximum(q.sum(-1, keepdims=True), capacity)

    def loss(q):
        values = offloading(q + 1e-30j * np.eye(files)) / unit  # the complex-step derivative
        return -values[0].real, -values.imag * 1e30

    kept = random.random((samples, files)) < random.random((samples, 1))
    points = fitted(kept * random.uniform(0, 2, (samples, files)))
    rank = np.argsort(np.argsort(problem["popularity"])[::-1])
    spreads = fitted(1.0 * (rank <= np.arange(files)[:, None]))
    unit = offloading(spreads).max()
    fits = {"type": "ineq", "fun": lambda q: capacity - q.sum(), "jac": lambda q: -np.ones(files)}
    options = {"jac": True, "bounds": [(0, 1)] * files, "constraints": fits, "tol": 1e-10}
    return max(
        offloading(fitted(minimize(loss, start, method="SLSQP", **options).x))
        for start in [*spreads, *points[np.argsort(-offloading(points))[:starts]]]
    )
