"""Liao et al.'s Figs. 2 to 4, from the parameters of their Section VI."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from cellcache.arrays import Floats
from cellcache.evaluation.plots import Plot, Point
from cellcache.evaluation.study import Headline, Study, Trial, sweep
from cellcache.placement.coded import schemes
from cellcache.placement.coded.clusters import MACRO_COEFFICIENT, Layout
from cellcache.placement.coded.delivery import Delivery, file_costs
from cellcache.placement.coded.problem import CodedProblem, CodedSolution, Storage, chance_asked
from cellcache.placement.coded.programme import solve_programme

_RADIUS_KM = 0.4
_CELL_RADIUS_KM = 0.04
_ANNULI = 4
_LOAD, _COST = "Backhaul load (MB)", "Cost (MB km²)"
_AXES = {
    "cache_share": "Mean cache size (share of the catalogue)",
    "skewness": "Zipf skewness",
    "cells": "Small cells",
    "users": "Users per cell",
    "files": "Files of 250 MB",
    "macro_coefficient": "Macro cost coefficient (sharing = 1)",
}
_MULTICAST, _UNICAST, _RELAXED = "Multicast (19)", "Unicast (6)", "Relaxed uncoded bound"
_ALONE, _SHARING, _BOTH = "Non-cooperative (26)", "Cooperative (25)", "Multicast cooperative (29)"
_UNIFORM = "(29), uniform"
_IN_CLUSTER, _EQUAL, _DIRECT = "In-cluster, unicast", "In-cluster (39)", "In-cluster, direct (31)"


@dataclass(frozen=True)
class _Scenario:
    """Each quantity has its own random stream, so a sweep changes nothing but its own."""

    seed: int
    cells: int
    files: int
    cache_share: float
    skewness: float | None = None
    users: int | None = None
    file_size: float | None = None
    macro_coefficient: float = MACRO_COEFFICIENT
    on_grid: bool = False

    def problem(self) -> CodedProblem:
        size, skew, users, rank = (np.random.default_rng([self.seed, n]) for n in range(4))
        sizes = _given_or(self.file_size, size.uniform(0, 500, self.files))
        skewness = _given_or(self.skewness, skew.uniform(0, 2, self.cells))
        ranks = np.array([rank.permutation(self.files) + 1.0 for _ in range(self.cells)])
        weights = ranks ** -skewness[:, None]
        popularity = weights / weights.sum(axis=1, keepdims=True)
        asked = chance_asked(
            popularity, _given_or(self.users, 1.0 * users.integers(0, 11, self.cells))
        )
        budget = self.cache_share * self.cells * sizes.sum()
        return CodedProblem(sizes, asked, Storage.shared(budget, self.cells))

    def layout(self) -> Layout:
        positions = _grid() if self.on_grid else _scattered(self.cells, self.seed)
        return Layout(positions, self.macro_coefficient)


def _given_or(value: float | None, drawn: Floats) -> Floats:
    return drawn if value is None else np.full(len(drawn), float(value))


def _scattered(cells: int, seed: int) -> Floats:
    """Uniform in the macro cell, without overlapping coverage."""
    random, positions = np.random.default_rng([seed, 4]), np.empty((0, 2))
    while len(positions) < cells:
        spot = random.uniform(-_RADIUS_KM, _RADIUS_KM, 2)
        apart = (np.hypot(*(positions - spot).T) >= 2 * _CELL_RADIUS_KM).all()
        if apart and np.hypot(*spot) <= _RADIUS_KM:
            positions = np.vstack([positions, spot])
    return positions


def _grid() -> Floats:
    """A square grid of pitch R/3 has exactly the paper's 28 points around the macro station."""
    steps = [(x, y) for x in range(-3, 4) for y in range(-3, 4) if 0 < x * x + y * y <= 9]
    return np.array(steps) * _RADIUS_KM / 3


def _multicast_schemes(scenario: _Scenario) -> dict[str, CodedSolution]:
    problem = scenario.problem()
    uniform = schemes.solve_baseline(problem, by_popularity=False)
    # Relaxing whole-file multicast caching gives the programme of (3), solved here as such.
    everyone = Delivery.of(np.ones(problem.cells), None, multicast=True)
    return {
        _MULTICAST: schemes.solve_multicast(problem),
        _UNICAST: schemes.solve_unicast(problem),
        "Multicast, uniform": uniform,
        "Multicast, popularity": schemes.solve_baseline(problem, by_popularity=True),
        _RELAXED: solve_programme(problem, everyone, uniform.fractions),
    }


def _cooperative_schemes(scenario: _Scenario) -> dict[str, CodedSolution]:
    problem, layout = scenario.problem(), scenario.layout()
    costs = layout.macro_cost, layout.sharing_cost
    delivery = Delivery.of(*costs, multicast=True).with_cheap_links()
    # Ten scattered cells in four annuli would leave almost nobody a neighbour.
    pairs, triples = (layout.clusters(annuli=2, largest=largest) for largest in (2, 3))
    return {
        _BOTH: schemes.solve_multicast_cooperative(problem, *costs),
        _ALONE: schemes.solve_unicast(problem, layout.macro_cost),
        _SHARING: schemes.solve_cooperative(problem, *costs),
        _UNIFORM: schemes.solve_baseline(problem, False, delivery),
        "(29), popularity": schemes.solve_baseline(problem, True, delivery),
        f"{_EQUAL}, up to 2": schemes.solve_cluster(problem, pairs),
        f"{_EQUAL}, up to 3": schemes.solve_cluster(problem, triples),
        f"{_DIRECT}, up to 3": schemes.solve_cluster_direct(problem, triples),
    }


def _cluster_schemes(scenario: _Scenario) -> dict[str, CodedSolution]:
    problem, clusters = scenario.problem(), scenario.layout().clusters(_ANNULI, largest=4)
    return {
        _EQUAL: schemes.solve_cluster(problem, clusters),
        _ALONE: schemes.solve_unicast(problem, Delivery.of_clusters(clusters).macro_cost),
        _IN_CLUSTER: schemes.solve_cluster_direct(problem, clusters, multicast=False),
        _DIRECT: schemes.solve_cluster_direct(problem, clusters),
    }


class _Panels:
    """The panels of one figure: each varies one parameter of `base`."""

    def __init__(
        self,
        title: str,
        unit: str,
        solve: Callable[[_Scenario], dict[str, CodedSolution]],
        base: _Scenario,
        quick: bool,
    ) -> None:
        self._title, self._unit, self._solve, self._quick = title, unit, cache(solve), quick
        self.base, self.solutions = base, self._solve(base)

    def panel(self, name: str, parameter: str, *values: float, size: float | None = None) -> Plot:
        def measure(value: float) -> dict[str, float]:
            changes: dict[str, Any] = {parameter: value, "file_size": size}
            found = self._solve(replace(self.base, **changes))
            return {series: solution.objective for series, solution in found.items()}

        points = sweep(values[: 1 if self._quick else None], measure)
        stem, title = f"fig{name}-{parameter.replace('_', '-')}", f"Fig. {name}: {self._title}"
        return Plot(stem, title, _AXES[parameter], self._unit, points)

    def ratios(self, figure: int, to: str) -> Iterator[Headline]:
        for series, solution in self.solutions.items():
            if series != to:
                ratio = solution.objective / self.solutions[to].objective
                yield Headline(f"Fig. {figure}: {series} over {to}", ratio)


def _figure_2(trial: Trial, files: int) -> Iterator[Plot | Headline]:
    base = _Scenario(trial.seed, cells=10, files=files, cache_share=0.25)
    panels = _Panels("multicast-aware caching", _LOAD, _multicast_schemes, base, trial.quick)
    yield panels.panel("2a", "cache_share", 0.05, 0.15, 0.25, 0.35, 0.5)
    yield panels.panel("2b", "skewness", 0.0, 0.5, 1.0, 1.5, 2.0)
    yield panels.panel("2c", "cells", 5, 10, 15, 20)
    yield from panels.ratios(2, to=_MULTICAST)


def _figure_3(trial: Trial, files: int) -> Iterator[Plot | Headline]:
    base = _Scenario(trial.seed, cells=10, files=files, cache_share=0.05)
    panels = _Panels("cooperative caching", _COST, _cooperative_schemes, base, trial.quick)
    sizes = base.problem().sizes
    shares = [
        Point(series, str(rank), share)
        for series in (_BOTH, _ALONE, _SHARING)
        for shares in [panels.solutions[series].fractions @ sizes / sizes.sum()]
        for rank, share in enumerate(np.sort(shares)[::-1], start=1)
    ]
    labels = "Cell, from the largest cache", "Cache size (share of the catalogue)"
    yield panels.panel("3a", "cache_share", 0.025, 0.05, 0.1, 0.2)
    yield Plot("fig3b-cache-sizes", "Fig. 3b: how the budget is divided", *labels, shares, "bar")
    yield panels.panel("3c", "skewness", 0.0, 1.0, 2.0)
    yield panels.panel("3d", "users", 2, 6, 10)
    yield panels.panel("3e", "files", files // 4, files // 2, files, size=250)
    yield panels.panel("3f", "macro_coefficient", 1.0, 2.0, 4.0)
    yield from panels.ratios(3, to=_BOTH)
    for series in (_BOTH, _UNIFORM):
        ratio = _uncoded_ratio(base, panels.solutions[series])
        yield Headline(f"Fig. 3: uncoded (55) over coded (28) at {series}", ratio)


def _uncoded_ratio(scenario: _Scenario, coded: CodedSolution) -> float:
    problem, layout = scenario.problem(), scenario.layout()
    delivery = Delivery.of(layout.macro_cost, layout.sharing_cost, True).with_cheap_links()
    costs = file_costs(delivery, problem.asked, coded.fractions, coded.reach, coded=False)
    return float(costs @ problem.sizes) / coded.objective


def _figure_4(trial: Trial, files: int) -> Iterator[Plot | Headline]:
    base = _Scenario(trial.seed, cells=28, files=files, cache_share=0.25, on_grid=True)
    panels = _Panels("in-cluster caching", _COST, _cluster_schemes, base, trial.quick)
    layout = base.layout()
    stations = [Point("Macro station", 0, 0)] + [
        Point(f"Cluster {number}", *(1000 * layout.positions[cell]))
        for number, cluster in enumerate(layout.clusters(_ANNULI, largest=4), start=1)
        for cell in cluster.cells
    ]
    yield Plot("fig4a-clusters", "Fig. 4a: the clusters", "x (m)", "y (m)", stations, "map")
    yield panels.panel("4b", "cache_share", 0.05, 0.1, 0.15, 0.25, 0.35, 0.5)
    yield panels.panel("4c", "skewness", 0.0, 0.5, 1.0, 1.5, 2.0)
    yield panels.panel("4d", "users", 2, 4, 6, 8, 10)
    yield from panels.ratios(4, to=_EQUAL)
    # As printed, (39e) counts one cell per cluster, which is much like this larger budget.
    members = base.cells / len(layout.clusters(_ANNULI, largest=4))
    overspent = _cluster_schemes(replace(base, cache_share=base.cache_share * members))[_EQUAL]
    ratio = overspent.objective / panels.solutions[_EQUAL].objective
    yield Headline(f"Fig. 4: (39) with a budget per cluster over {_EQUAL}", ratio)


def _run(trial: Trial) -> Iterator[Plot | Headline]:
    files = 4 if trial.quick else 100
    yield from _figure_2(trial, files)
    yield from _figure_3(trial, files)
    yield from _figure_4(trial, 10 * files)


STUDY = Study(_run, seeds=4)
