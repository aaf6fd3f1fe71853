"""Liao et al.'s formulas and programmes written the slow, literal way, to check ours against."""

from itertools import combinations

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import dok_array

from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.problem import CodedProblem, Storage


def random_problem(seed, fixed=False, most_cells=5, most_files=6):
    """Small, and on odd seeds full of ties, zeros and certainties."""
    random = np.random.default_rng(seed)
    cells, files = random.integers(1, most_cells + 1), random.integers(1, most_files + 1)
    if seed % 2:
        sizes = random.integers(1, 3, files).astype(float)
        asked = random.choice([0, 0.25, 0.5, 0.9, 1], (cells, files))
        room = random.integers(0, sizes.sum() // 2 + 2, cells).astype(float)
    else:
        sizes = random.uniform(0.1, 9, files)
        asked = random.random((cells, files)) ** random.choice([0.3, 1, 3])
        room = random.uniform(0, 0.7 * sizes.sum(), cells)
    storage = Storage.fixed(room) if fixed else Storage.shared(room.sum(), cells)
    return CodedProblem(sizes, asked, storage)


def random_costs(seed, cells):
    random = np.random.default_rng([seed, 1])
    sharing = random.choice([0, 1, 2, 3, 7, np.inf], (cells, cells))
    return random.integers(1, 9, cells).astype(float), sharing


def random_clusters(seed, cells):
    random = np.random.default_rng([seed, 2])
    label = random.integers(0, 2, cells)
    return [
        Cluster(np.flatnonzero(label == name), random.uniform(2, 6), random.uniform(0, 5))
        for name in np.unique(label)
    ]


def profiles(cells, asked):
    """Each set of `cells` that may ask for a file, and its chance."""
    for count in range(1, len(cells) + 1):
        for askers in combinations(cells, count):
            yield list(askers), np.prod([asked[k] if k in askers else 1 - asked[k] for k in cells])


def enumerated_cost(problem, delivery, fractions, reach, coded=True):
    """(28), or (55) for plain fragments, summed over every request profile."""
    total = 0
    for file, size in enumerate(problem.sizes):
        asked, have = problem.asked[:, file], []
        for cell in range(problem.cells):
            parts = [fractions[cell, file]]
            for source in np.argsort(delivery.sharing_cost[cell], kind="stable"):
                if np.isfinite(cost := delivery.sharing_cost[cell, source]):
                    parts.append(min(fractions[source, file], reach[cell, file] - sum(parts)))
                    total += size * asked[cell] * cost * parts[-1]
            have.append(sum(parts) if coded else 1 - np.prod(1 - np.array(parts)))
        for group in delivery.groups:
            for askers, chance in profiles(group, asked):
                common = (np.min if coded else np.prod)(np.array(have)[askers])
                total += size * chance * delivery.macro_cost[askers].max() * (1 - common)
    return total


def enumerated_optimum(
    problem, delivery, equal_in_group=False, refill=None, charged=None, by_unicast=()
):
    """(29) as Section V-A linearises it, solved by SciPy.

    Only the `charged` cells count against the storage. `by_unicast` has pairs of askers and file.
    """
    costs, columns, rows, constant = [], {}, [], 0

    def variable(name, cost=0):
        if name not in columns:
            columns[name] = len(costs)
            costs.append(cost)
        return columns[name]

    links = np.where(np.eye(problem.cells), 0, delivery.sharing_cost)
    storage = [{} for _ in problem.storage.room]
    for file, size in enumerate(problem.sizes):
        asked, fetched = problem.asked[:, file], []
        for cell in range(problem.cells):
            stored = variable(("q", cell, file))
            storage[problem.storage.pool[cell]][stored] = size * (
                charged is None or cell in charged
            )
            if refill:
                new = variable(("new", cell, file), refill.cost * size)
                rows.append(({stored: 1, new: -1}, refill.held[cell, file]))
            fetched.append([])
            for source in np.flatnonzero(np.isfinite(links[cell])):
                part = variable(("z", cell, source, file), size * asked[cell] * links[cell, source])
                fetched[cell].append(part)
                rows.append(({part: 1, variable(("q", source, file)): -1}, 0))
            rows.append((dict.fromkeys(fetched[cell], 1), 1))
        for group in delivery.groups:
            for askers, chance in profiles(group, asked):
                for hearers in [[k] for k in askers] if (askers, file) in by_unicast else [askers]:
                    weight = size * chance * delivery.macro_cost[hearers].max()
                    common = variable((tuple(askers), hearers[0], file), -weight)
                    constant += weight
                    rows += [({common: 1} | dict.fromkeys(fetched[k], -1), 0) for k in hearers]
            for one, other in zip(group, np.roll(group, 1), strict=True):
                if equal_in_group and one != other:
                    rows.append(({columns["q", one, file]: 1, columns["q", other, file]: -1}, 0))
    rows += zip(storage, problem.storage.room, strict=True)
    matrix = dok_array((len(rows), len(costs)))
    for index, (terms, _) in enumerate(rows):
        for column, value in terms.items():
            matrix[index, column] = value
    return constant + linprog(costs, matrix, [limit for _, limit in rows], bounds=(0, 1)).fun
