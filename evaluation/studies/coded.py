"""Liao et al.'s Figs. 2 to 4, from the parameters of their Section VI or on a log."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.evaluation.plots import Plot, Point
from cellcache.evaluation.studies.coded_settings import GRID_CELLS, Excerpt, Setting
from cellcache.evaluation.studies.uncoded import uncoded_load
from cellcache.evaluation.study import Headline, Study, Trial, sweep
from cellcache.placement.coded import schemes
from cellcache.placement.coded.delivery import Delivery, file_costs
from cellcache.placement.coded.problem import CodedSolution

_ANNULI = 4
_FEW_CELLS = 5
"""For the programmes that list every request profile."""
_LOAD, _COST = "Backhaul load (MB)", "Cost (MB km²)"
_AXES = {
    "cache_share": "Mean cache size (share of the catalogue)",
    "skewness": "Zipf skewness",
    "cells": "Small cells",
    "users": "Users per cell",
    "files": "Files of 250 MB",
    "macro_coefficient": "Macro cost coefficient (sharing = 1)",
}
_MULTICAST, _UNICAST = "Multicast (19)", "Unicast (6)"
_ALONE, _SHARING, _BOTH = "Non-cooperative (26)", "Cooperative (25)", "Multicast cooperative (29)"
_UNIFORM, _PRINTED = "(29), uniform", "(39) as printed"
_IN_CLUSTER, _EQUAL, _DIRECT = "In-cluster, unicast", "In-cluster (39)", "In-cluster, direct (31)"


def _multicast_schemes(setting: Setting) -> dict[str, CodedSolution]:
    problem = setting.problem()
    return {
        _MULTICAST: schemes.solve_multicast(problem),
        _UNICAST: schemes.solve_unicast(problem),
        "Multicast, uniform": schemes.solve_baseline(problem, by_popularity=False),
        "Multicast, popularity": schemes.solve_baseline(problem, by_popularity=True),
    }


def _cooperative_schemes(setting: Setting) -> dict[str, CodedSolution]:
    problem, layout = setting.problem(), setting.layout()
    costs = layout.macro_cost, layout.sharing_cost
    delivery = Delivery.of(*costs, multicast=True).with_cheap_links()
    # Ten scattered cells in four annuli would leave almost nobody a neighbour.
    clusters = {largest: layout.clusters(annuli=2, largest=largest) for largest in (2, 3)}
    in_clusters: dict[str, Callable[..., CodedSolution]] = {
        _PRINTED: partial(schemes.solve_cluster, as_printed=True),
        _EQUAL: schemes.solve_cluster,
        _DIRECT: schemes.solve_cluster_direct,
    }
    return {
        _BOTH: schemes.solve_multicast_cooperative(problem, *costs),
        _ALONE: schemes.solve_unicast(problem, layout.macro_cost),
        _SHARING: schemes.solve_cooperative(problem, *costs),
        _UNIFORM: schemes.solve_baseline(problem, False, delivery),
        "(29), popularity": schemes.solve_baseline(problem, True, delivery),
    } | {
        f"{name}, up to {largest}": solve(problem, clusters[largest])
        for name, solve in in_clusters.items()
        for largest in clusters
    }


def _cluster_schemes(setting: Setting) -> dict[str, CodedSolution]:
    problem, clusters = setting.problem(), setting.layout().clusters(_ANNULI, largest=4)
    return {
        _PRINTED: schemes.solve_cluster(problem, clusters, as_printed=True),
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
        solve: Callable[[Setting], dict[str, CodedSolution]],
        base: Setting,
        quick: bool,
    ) -> None:
        self._title, self._unit, self._solve, self._quick = title, unit, cache(solve), quick
        self.base, self.solutions = base, self._solve(base)

    def panel(
        self,
        name: str,
        parameter: str,
        *values: float,
        size: float | None = None,
        shown: Callable[[str], bool] = lambda _: True,
    ) -> Plot:
        def measure(value: float) -> dict[str, float]:
            changes: dict[str, Any] = {parameter: value, "file_size": size}
            found = self._solve(replace(self.base, **changes))
            return {
                series: solution.objective for series, solution in found.items() if shown(series)
            }

        points = sweep(values[: 1 if self._quick else None], measure)
        stem, title = f"fig{name}-{parameter.replace('_', '-')}", f"Fig. {name}: {self._title}"
        return Plot(stem, title, _AXES[parameter], self._unit, points)

    def ratios(self, figure: int, to: str) -> Iterator[Headline]:
        for series, solution in self.solutions.items():
            if series != to and self.solutions[to].objective:
                ratio = solution.objective / self.solutions[to].objective
                yield Headline(f"Fig. {figure}: {series} over {to}", ratio)


def _figure_2(trial: Trial, files: int) -> Iterator[Plot | Headline]:
    base = Setting(trial.seed, cells=10, files=files, cache_share=0.25)
    panels = _Panels("multicast-aware caching", _LOAD, _multicast_schemes, base, trial.quick)
    yield panels.panel("2a", "cache_share", 0.05, 0.15, 0.25, 0.35, 0.5)
    yield panels.panel("2b", "skewness", 0.0, 0.5, 1.0, 1.5, 2.0)
    yield panels.panel("2c", "cells", 5, 10, 15, 20)
    yield from panels.ratios(2, to=_MULTICAST)
    few = replace(base, cells=_FEW_CELLS).problem()
    coded = schemes.solve_multicast(few).objective
    for whole_files, name in ((False, "relaxed uncoded bound"), (True, "uncoded whole files")):
        load = uncoded_load(few.sizes, few.asked, few.storage.room[0], whole_files)
        yield Headline(f"Fig. 2, {_FEW_CELLS} cells: {name} over {_MULTICAST}", load / coded)


def _figure_3(trial: Trial, files: int) -> Iterator[Plot | Headline]:
    base = Setting(trial.seed, cells=10, files=files, cache_share=0.05)
    panels = _Panels("cooperative caching", _COST, _cooperative_schemes, base, trial.quick)
    sizes = base.problem().sizes
    shares = [
        Point(series, str(rank), share)
        for series in (_BOTH, _ALONE, _SHARING)
        for shares in [panels.solutions[series].fractions @ sizes / sizes.sum()]
        for rank, share in enumerate(np.sort(shares)[::-1], start=1)
    ]
    labels = "Cell, from the largest cache", "Cache size (share of the catalogue)"
    for name, shown in (
        ("3a", _is_global),
        ("3a-clusters", lambda x: x == _BOTH or not _is_global(x)),
    ):
        yield panels.panel(name, "cache_share", 0.025, 0.05, 0.1, 0.2, shown=shown)
    yield Plot("fig3b-cache-sizes", "Fig. 3b: how the budget is divided", *labels, shares, "bar")
    panel = partial(panels.panel, shown=_is_global)
    yield panel("3c", "skewness", 0.0, 1.0, 2.0)
    yield panel("3d", "users", 2, 6, 10)
    yield panel("3e", "files", files // 4, files // 2, files, size=250)
    yield panel("3f", "macro_coefficient", 1.0, 2.0, 4.0)
    yield from panels.ratios(3, to=_BOTH)
    for series in (_BOTH, _UNIFORM):
        ratio = _uncoded_ratio(base, panels.solutions[series])
        yield Headline(f"Fig. 3: uncoded (55) over coded (28) at {series}", ratio)


def _is_global(series: str) -> bool:
    return "up to" not in series


def _per_profile(trial: Trial, files: int) -> Iterator[Headline]:
    setting = Setting(trial.seed, cells=_FEW_CELLS, files=files, cache_share=0.05)
    given = setting.problem(), setting.layout().macro_cost, setting.layout().sharing_cost
    chosen = schemes.solve_per_profile(*given).objective
    multicast, unicast = (
        schemes.solve_multicast_cooperative(*given),
        schemes.solve_cooperative(*given),
    )
    for name, other in ((_BOTH, multicast), (_SHARING, unicast)):
        ratio = chosen / other.objective
        yield Headline(f"Section V-A, {_FEW_CELLS} cells: a choice per profile over {name}", ratio)


def _uncoded_ratio(setting: Setting, coded: CodedSolution) -> float:
    problem, layout = setting.problem(), setting.layout()
    delivery = Delivery.of(layout.macro_cost, layout.sharing_cost, True).with_cheap_links()
    costs = file_costs(delivery, problem.asked, coded.fractions, coded.reach, coded=False)
    return float(costs @ problem.sizes) / coded.objective


def _figure_4(trial: Trial, files: int) -> Iterator[Plot | Headline]:
    base = Setting(trial.seed, cells=GRID_CELLS, files=files, cache_share=0.25, on_grid=True)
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
    yield from _in_cluster_headlines(panels)


def _in_cluster_headlines(panels: _Panels) -> Iterator[Headline]:
    yield from panels.ratios(4, to=_ALONE)
    problem = panels.base.problem()
    stored = problem.storage.used(panels.solutions[_PRINTED].fractions, problem.sizes)[0]
    yield Headline(
        f"Fig. 4: storage of {_PRINTED} over the budget", stored / problem.storage.room[0]
    )


def _on_a_log(trial: Trial, source: Sequence[str], files: int) -> Iterator[Plot | Headline]:
    """Figs. 2a and 4b, for the log's own cells."""
    excerpt = Excerpt.of(ingest(TraceSettings(source=list(source)))[0], trial.seed, files)
    _, cells, files = excerpt.asks.shape
    base = Setting(trial.seed, cells, files, cache_share=0.05, on_grid=True, excerpt=excerpt)
    shares, where = (0.005, 0.01, 0.025, 0.05), f"in the log's {cells} cells"
    panels = _Panels(f"multicast {where}", _LOAD, _multicast_schemes, base, trial.quick)
    yield panels.panel("2a", "cache_share", *shares)
    yield from panels.ratios(2, to=_MULTICAST)
    if (best := panels.solutions[_MULTICAST]).objective:
        counted = excerpt.multicast_load(best.fractions) / best.objective
        yield Headline(f"Fig. 2: the counted load of {_MULTICAST} over its formula", counted)
    panels = _Panels(f"clusters {where}", _COST, _cluster_schemes, base, trial.quick)
    yield panels.panel("4b", "cache_share", *shares)
    yield from _in_cluster_headlines(panels)


def _run(trial: Trial) -> Iterator[Plot | Headline]:
    files = 4 if trial.quick else 100
    if trial.source:
        yield from _on_a_log(trial, trial.source, 10 * files)
        return
    yield from _figure_2(trial, files)
    yield from _figure_3(trial, files)
    yield from _per_profile(trial, files // 4)
    yield from _figure_4(trial, 10 * files)


STUDY = Study(_run, seeds=4, reads_log=True)
