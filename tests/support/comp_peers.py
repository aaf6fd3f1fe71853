"""Small problems of Lin et al., and their delays by minimum cuts and enumeration."""

import itertools
import math

import numpy as np


def draw_problem(seed, stations=3, contents=4):
    """Any mix of absent, tight and unlimited links, clusters, idle stations and slow X2."""
    rng = np.random.default_rng(seed)
    size = rng.integers(seed % 7 > 0, 5, contents)
    rates = rng.integers(0, 20, (stations, contents)) * (rng.random((stations, contents)) < 0.85)
    links = [
        [rng.choice([0, None, int(rng.integers(1, 40)), 3.5]) for _ in range(stations)]
        for _ in range(stations)
    ]
    clusters = [
        [here, *(int(other) for other in rng.permutation(stations) if other != here)]
        for here in range(stations)
    ]
    clusters = [cluster[: rng.integers(1, stations + 1)] for cluster in clusters]
    return {
        "content_sizes": size.tolist(),
        "request_rates": rates.tolist(),
        "cache_sizes": rng.integers(0, size.sum() * 0.6 + 2, stations).tolist(),
        "x2_capacities": links,
        "joint_clusters": clusters,
        "edge_sinr": [rng.uniform(1, 3, len(cluster)).tolist() for cluster in clusters],
        "core_sinr": 9,
        "bandwidth": float(rng.choice([0.5, 2, 100])),
        "x2_rate": float(rng.choice([35, 35, 35, 10, 5])),
        "backhaul_rate": 7.5,
        "edge_to_core_ratio": float(rng.choice([0, 0.8, 0.8, 5])),
    }


def subsets(things):
    return (set(c) for n in range(len(things) + 1) for c in itertools.combinations(things, n))


def delay_of(problem, placement):
    requests = sum(map(sum, problem["request_rates"]))
    total = sum(_station_time(problem, placement, here) for here in range(len(placement)))
    return total / requests if requests else 0


def fits(problem, placement):
    return all(
        sum(problem["content_sizes"][content] for content in held) <= capacity * (1 + 1e-12)
        for held, capacity in zip(placement, problem["cache_sizes"], strict=True)
    )


def least_delay(problem):
    """Storing more never hurts, so only caches with no room left are tried."""
    size, choices = problem["content_sizes"], []
    for capacity in problem["cache_sizes"]:
        fitting = [s for s in subsets(range(len(size))) if sum(size[k] for k in s) <= capacity]
        choices.append([s for s in fitting if not any(s < other for other in fitting)])
    return min(delay_of(problem, placement) for placement in itertools.product(*choices))


def _station_time(problem, placement, here):
    def rate(sinr):
        return problem["bandwidth"] * math.log2(1 + sinr)

    edge = problem["edge_to_core_ratio"] / (1 + problem["edge_to_core_ratio"])
    sinr, time, missing = problem["edge_sinr"][here], 0, {}
    for content, size in enumerate(problem["content_sizes"]):
        load = size * problem["request_rates"][here][content]
        joint = all(content in placement[member] for member in problem["joint_clusters"][here])
        edge_rate = rate(sum(sinr) if joint else sinr[0])
        time += load * ((1 - edge) / rate(problem["core_sinr"]) + edge / edge_rate)
        if content not in placement[here]:
            missing[content] = load
    link = {j: row[here] for j, row in enumerate(problem["x2_capacities"]) if j != here}
    link = {j: math.inf if capacity is None else capacity for j, capacity in link.items()}
    # Hall's theorem: what cannot be shared is the worst excess over any set of links.
    unshared = max(
        sum(x for k, x in missing.items() if all(j in cut for j in link if k in placement[j]))
        - sum(link[j] for j in cut)
        for cut in subsets(list(link))
    )
    shared = sum(missing.values()) - unshared
    fastest = max(problem["x2_rate"], problem["backhaul_rate"])
    return time + shared / fastest + unshared / problem["backhaul_rate"]
