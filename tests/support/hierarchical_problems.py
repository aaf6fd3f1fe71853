"""Seeded instances of Li et al.'s problem (5), as the objects that `cellcache solve` reads."""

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
