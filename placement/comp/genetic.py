"""Lin et al.'s genetic algorithm. They name its steps; the operators are our choice.

Parents are picked by tournament. A child takes each content's holders from one of them, mutations
pick contents by popularity, overfull caches drop at random, and the fittest placement survives.
"""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import kernel
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.fill import keep_what_fits
from cellcache.placement.settings import GeneticSettings
from cellcache.progress import progress

_TOURNAMENT = 3
_NEW_COPIES = 2
"""Per child, on average."""
_FIRST_DRAWS = 4
"""Per content and cache, in the first generation."""


def evolve(problem: CompProblem, settings: GeneticSettings, seed: int) -> Bools:
    """The fittest placement matrix of the last generation. The fittest always survives."""
    if not problem.load.any():
        return problem.empty()
    rng = np.random.default_rng(seed)
    popularity = problem.request_rate.sum(axis=0) / problem.request_rate.sum()
    population = _first_generation(problem, popularity, settings.population, rng)
    for _ in progress(range(settings.generations), "Generations", settings.generations):
        time = np.array([problem.total_time(holds) for holds in population])
        mothers, fathers = population[_select(time, rng)], population[_select(time, rng)]
        children = _cross(mothers, fathers, rng)
        _mutate(children, popularity, rng)
        _repair(problem, children, rng)
        children[0] = population[time.argmin()]
        population = children
    return min(population, key=problem.total_time)


def _first_generation(
    problem: CompProblem, popularity: Floats, count: int, rng: np.random.Generator
) -> Bools:
    """Caches drawn by popularity, each with some more than it has room for before the repair."""
    room = _FIRST_DRAWS * problem.capacity[:, None] / max(float(popularity @ problem.size), 1e-300)
    chance = -np.expm1(-np.minimum(room, 1e30) * popularity)
    population = np.array([rng.random(chance.shape) < chance for _ in range(count)])
    _repair(problem, population, rng)
    return population


def _select(time: Floats, rng: np.random.Generator) -> Ints:
    entrants = rng.integers(len(time), size=(len(time), _TOURNAMENT))
    return entrants[np.arange(len(time)), time[entrants].argmin(axis=1)]


def _cross(mothers: Bools, fathers: Bools, rng: np.random.Generator) -> Bools:
    """A content has all its holders from one parent, so that joint transmissions survive."""
    from_father = rng.integers(2, size=(len(mothers), 1, mothers.shape[2]), dtype=np.bool_)
    return mothers ^ (from_father & (mothers ^ fathers))


def _mutate(children: Bools, popularity: Floats, rng: np.random.Generator) -> None:
    """Flip the genes of contents drawn by popularity."""
    count = _NEW_COPIES * len(children)
    child, station = rng.integers(children.shape[:2], size=(count, 2)).T
    children[child, station, rng.choice(len(popularity), count, p=popularity)] ^= True


def _repair(problem: CompProblem, population: Bools, rng: np.random.Generator) -> None:
    """Overfull caches drop contents at random."""
    size, capacity = problem.size.astype(np.float64), problem.capacity.astype(np.float64)
    _repair_all(population, rng.permutation(len(size)), size, capacity)


@kernel
def _repair_all(population: Bools, order: Ints, size: Floats, capacity: Floats) -> None:
    for individual in range(len(population)):
        for station in range(len(capacity)):
            keep_what_fits(population[individual, station], order, size, capacity[station])
