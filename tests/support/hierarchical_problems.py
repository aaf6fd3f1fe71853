"""Seeded instances of Li et al.'s problem (5), as the objects that `cellcache solve` reads."""

import math
from itertools import combinations, product

import numpy as np

LINKS = ("loose", "tight", "very tight", "mixed", "ring")


def random_problem(seed, cells, contents, links):
    """The seed also picks the skew, the kind of sizes, the caches and how alike the cells are."""
    random = np.random.default_rng(seed)
    stations = cells + 1
    size = [
        np.ones(contents),
        random.integers(1, 5, contents),
        random.integers(1, 30, contents),
        random.lognormal(0, 1, contents),
    ][random.integers(4)]
    popularity = 100 / np.arange(1, contents + 1) ** random.choice([0, 0.6, 0.9, 1.4])
    rate = popularity * random.lognormal(0, random.choice([0.1, 0.5, 1.5]), (stations, contents))
    rate = np.round(rate, random.choice([0, 6]))
    share = random.uniform(0.04, 0.2) * random.uniform(0.6, 1.4, stations) + 1 / contents
    share[0] *= random.choice([0.5, 1, 2])
    cell_load = (rate @ size)[1:]
    link = (
        cell_load
        * {
            "loose": np.full((stations, cells), 2.0),
            "tight": np.full((stations, cells), 0.1),
            "very tight": np.full((stations, cells), 0.02),
            "mixed": random.choice([0, 0.02, 0.05, 0.2, 2], (stations, cells)),
            "ring": 0.2
            * np.isin((np.arange(-1, cells)[:, None] - range(cells)) % cells, (1, cells - 1)),
        }[links]
    )
    link[0] = np.maximum(link[0], cell_load * random.choice([0.02, 0.1, 0.3]))
    np.fill_diagonal(link[1:], 0)
    return {
        "content_sizes": size.tolist(),
        "request_rates": rate.tolist(),
        "cache_sizes": np.round(share * size.sum()).tolist(),
        "macro_link_capacities": link[0].tolist(),
        "femto_link_capacities": link[1:].tolist(),
    }


def recount(problem, answer):
    """The offload of an answer, after checking every constraint of (5) in plain Python."""
    size, rate = problem["content_sizes"], problem["request_rates"]
    stored = [set(contents) for contents in answer["placement"]]
    for contents, capacity in zip(stored, problem["cache_sizes"], strict=True):
        assert math.fsum(size[content] for content in contents) <= capacity * (1 + 1e-11)
    served = [(station, content) for station, held in enumerate(stored) for content in held]
    for route in answer["routes"]:
        sender, station, contents = route["from"], route["to"], route["contents"]
        assert station > 0 and set(contents) <= stored[sender]
        load = math.fsum(rate[station][content] * size[content] for content in contents)
        assert load <= _link(problem, sender, station) * (1 + 1e-11)
        served += [(station, content) for content in contents]
    assert len(served) == len(set(served))
    return math.fsum(rate[station][content] * size[content] for station, content in served)


def brute_force(problem):
    """The optimum, over every placement and every routing."""
    size, rate = problem["content_sizes"], problem["request_rates"]
    contents = range(len(size))
    subsets = [held for count in range(len(size) + 1) for held in combinations(contents, count)]
    fillings = [
        [held for held in subsets if sum(size[content] for content in held) <= capacity]
        for capacity in problem["cache_sizes"]
    ]

    def best_routing(placement, station):
        load = [rate[station][content] * size[content] for content in contents]
        holders = [
            [None, *(at for at, held in enumerate(placement) if content in held)]
            for content in contents
        ]
        best = 0
        for senders in product(*holders):
            sent = [sum(load[f] for f in contents if senders[f] == at) for at in range(len(rate))]
            if all(amount <= _link(problem, at, station) for at, amount in enumerate(sent)):
                best = max(best, sum(sent))
        return best

    return max(
        sum(best_routing(placement, station) for station in range(len(rate)))
        for placement in product(*fillings)
    )


def _link(problem, sender, station):
    if sender == station or station == 0:
        return math.inf if sender == station else 0
    return [problem["macro_link_capacities"], *problem["femto_link_capacities"]][sender][
        station - 1
    ]
