"""Figs. 3 to 7 of Li et al., "Collaborative Hierarchical Caching for Traffic Offloading in
Heterogeneous Networks".

As in the paper, popularity is known: every scheme is planned and scored on the same counts.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.cells import macro_share
from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import CellSettings, TraceSettings
from cellcache.datasets.summary import fit_mandelbrot_zipf
from cellcache.datasets.trace import Trace
from cellcache.evaluation.plots import Plot, Point
from cellcache.evaluation.study import Headline, Study, Trial, sweep
from cellcache.placement.hierarchical.greedy import even_worth, greedy_plan
from cellcache.placement.hierarchical.paper import paper_plan
from cellcache.placement.hierarchical.problem import HierarchicalProblem
from cellcache.placement.hierarchical.solver import solve_quickly
from cellcache.placement.network import MACRO, ORIGIN

_CELLS, _CACHE_PERCENT = 10, 5.0
_CACHE_PERCENTS = (0.1, 0.3, 1.0, 2.0, 5.0, 10.0)
_CELL_COUNTS = (5, 10, 15, 20)
_MACRO_RATIOS = (1, 2, 4, 8)
_LINK_PERCENTS = (0.01, 0.1, 1.0, 10.0)
"""Of a cell's load. At the paper's rates no link is ever full."""
_FEMTO, _CELLS_ALONE, _OURS = "FemtoCaching", "Algorithm 1, no macro cache", "our solver, φ = 1"

PAPER_SKEW, PAPER_PLATEAU = 1.76, 1.56
_CONTENTS, _USERS, _REQUESTS, _SECONDS = 50_000, 4_298, 516_135, 7 * 86_400
_MEDIAN_BYTES, _SIZE_SIGMA = 10_000, 1.5
_MACRO_LINK, _CELL_LINK = 1e9 / 8, 0.1e9 / 8


@dataclass(frozen=True)
class RequestCounts:
    user: Ints
    item: Ints
    size: Floats
    seconds: float

    @classmethod
    def of(cls, trace: Trace) -> Self:
        """The requests for a log's 50,000 most popular items."""
        counts = np.bincount(trace.item)
        top = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _CONTENTS)]
        rank = np.full(len(counts), -1)
        rank[top] = np.arange(len(top))
        kept = rank[trace.item] >= 0
        size, seconds = trace.catalog.size[top].astype(float), max(float(np.ptp(trace.time)), 1.0)
        return cls(trace.user[kept], rank[trace.item[kept]], size, seconds)

    @classmethod
    def like_the_papers(cls, random: np.random.Generator, shrink: int = 1) -> Self:
        """A stand-in for the IRCache week, with its counts. Sizes are log-normal, as on the web.

        The paper's law would leave most of its contents without a request, so each gets one
        and the other requests follow the law.
        """
        contents, requests = _CONTENTS // shrink, _REQUESTS // shrink
        law = mandelbrot_zipf(contents, PAPER_SKEW, PAPER_PLATEAU)
        item = np.repeat(np.arange(contents), 1 + random.multinomial(requests - contents, law))
        size = np.ceil(random.lognormal(np.log(_MEDIAN_BYTES), _SIZE_SIGMA, contents))
        return cls(random.integers(_USERS, size=requests), item, size, _SECONDS)

    def by_station(self, cells: int, random: np.random.Generator) -> Floats:
        """`[station, content]`, with users joining the tiers at random in the shares of (1)."""
        to_macro = macro_share(CellSettings(cells=cells))
        shares = [to_macro, *[(1 - to_macro) / cells] * cells]
        station = random.choice(cells + 1, self.user.max() + 1, p=shares)[self.user]
        pairs = station * len(self.size) + self.item
        return (
            np.bincount(pairs, minlength=(cells + 1) * len(self.size)).reshape(cells + 1, -1) * 1.0
        )

    def problem(
        self, requests: Floats, cell_share: float, macro_ratio: float
    ) -> HierarchicalProblem:
        """The paper's fully connected network. The unit of time is the length of the log."""
        capacity = np.full(len(requests), np.floor(cell_share * self.size.sum()))
        capacity[MACRO] *= macro_ratio
        link = np.full((len(requests), len(requests)), _CELL_LINK)
        link[MACRO], link[:, MACRO] = _MACRO_LINK, 0
        np.fill_diagonal(link, 0)
        return HierarchicalProblem(self.size, requests, capacity, link * self.seconds)


class _Score(NamedTuple):
    traffic: float
    """Per cent offloaded."""
    requests: float

    @classmethod
    def of(cls, problem: HierarchicalProblem, source: Ints) -> Self:
        served = source != ORIGIN
        traffic = 100 * np.vdot(problem.load, served) / problem.load.sum()
        return cls(float(traffic), float(np.vdot(problem.request_rate, served)))


def run(trial: Trial) -> Iterator[Plot | Headline]:
    random = np.random.default_rng(trial.seed)
    if trial.source:
        log = RequestCounts.of(ingest(TraceSettings(source=list(trial.source)))[0])
    else:
        log = RequestCounts.like_the_papers(random, shrink=500 if trial.quick else 1)
    data = "the given log" if trial.source else "a synthetic log with the paper's counts"
    step = 3 if trial.quick else 1
    yield from _popularity(log, data)

    requests = {cells: log.by_station(cells, random) for cells in _CELL_COUNTS}
    by_size = {x: _scores(log, requests[_CELLS], x) for x in _CACHE_PERCENTS[::step]}
    setting = f"{_CELLS} cells, on {data}"
    yield from _compared(by_size, 4, "cache-size", "Each cell's cache (% of all contents)", setting)
    by_cells = {x: _scores(log, requests[x], _CACHE_PERCENT) for x in _CELL_COUNTS[::step]}
    setting = f"caches of {_CACHE_PERCENT:g}%, on {data}"
    yield from _compared(by_cells, 6, "cells", "Femto cells", setting)

    yield from _limited_links(log, requests[_CELLS], _LINK_PERCENTS[::step], data)


def _limited_links(
    log: RequestCounts, requests: Floats, percents: Sequence[float], data: str
) -> Iterator[Plot | Headline]:
    """Each scheme keeps to its planned routes. The macro links stay ten times the others."""
    load = (requests[MACRO + 1 :] @ log.size).mean()
    points = []
    for percent in percents:
        scaled = replace(log, seconds=percent / 100 * load / _CELL_LINK)
        scores = _scores(scaled, requests, _CACHE_PERCENT)
        points += [Point(name, percent, score.traffic) for name, score in scores.items()]
        problem = scaled.problem(requests, _CACHE_PERCENT / 100, 1)
        plan = paper_plan(problem)
        turned_away = plan.holds @ (problem.load * (plan.source == ORIGIN)).T > 0
        label = f"links of {percent:g}%"
        yield Headline(f"{label}: links that bind (%)", 100 * turned_away[problem.link > 0].mean())
        for name in (_paper(1), _FEMTO, _CELLS_ALONE, _OURS):
            yield Headline(f"{label}: traffic offloaded by {name} (%)", scores[name].traffic)
    title = f"Limited links: caches of {_CACHE_PERCENT:g}%, on {data}"
    labels = "Each link between cells (% of a cell's load)", "Traffic offloaded (%)"
    yield Plot("traffic-by-link-capacity", title, *labels, points, log_x=True)


def _popularity(log: RequestCounts, data: str) -> Iterator[Plot | Headline]:
    counts = np.sort(np.bincount(log.item))[::-1]
    skew, plateau = fit_mandelbrot_zipf(counts)
    curves = {
        "requests": counts / counts.sum(),
        "fitted law": mandelbrot_zipf(len(counts), skew, plateau),
        "the paper's law": mandelbrot_zipf(len(counts), PAPER_SKEW, PAPER_PLATEAU),
    }
    ranks = np.unique(np.geomspace(1, len(counts), 60).round().astype(int)).tolist()
    points = sweep(ranks, lambda rank: {name: curve[rank - 1] for name, curve in curves.items()})
    title = f"Fig. 3: popularity in {data}"
    yield Plot("fig3-popularity", title, "Rank", "Share of requests", points, "line", True, True)
    yield Headline("fig3 fitted skew", skew)
    yield Headline("fig3 fitted plateau", plateau)
    misplaced = np.abs(curves["requests"] - curves["fitted law"]).sum() / 2
    yield Headline("fig3 requests that the fit misplaces (%)", 100 * misplaced)
    reached = -np.expm1(-counts.sum() * curves["the paper's law"]).sum()
    yield Headline("fig3 contents that the paper's law would reach", reached)


def _scores(log: RequestCounts, requests: Floats, cache_percent: float) -> dict[str, _Score]:
    def problem(macro_ratio: float) -> HierarchicalProblem:
        return log.problem(requests, cache_percent / 100, macro_ratio)

    one_tier = problem(0)
    sources = {_paper(ratio): paper_plan(problem(ratio)).source for ratio in _MACRO_RATIOS}
    sources[_FEMTO] = greedy_plan(one_tier, even_worth(one_tier.stations)).source
    sources[_CELLS_ALONE] = paper_plan(one_tier).source
    sources[_OURS] = solve_quickly(problem(1)).source
    return {name: _Score.of(one_tier, source) for name, source in sources.items()}


def _compared(
    scores: Mapping[Any, dict[str, _Score]], first: int, stem: str, x_label: str, setting: str
) -> Iterator[Plot | Headline]:
    """A figure of traffic and one of requests, each with the paper's "up to" gains."""
    labels = {"traffic": "Traffic offloaded (%)", "requests": "Requests served by caches"}
    for number, (measure, y_label) in enumerate(labels.items(), start=first):
        curves = {
            name: np.array([getattr(row[name], measure) for row in scores.values()])
            for name in next(iter(scores.values()))
        }
        points = [
            Point(name, x, y)
            for name, curve in curves.items()
            for x, y in zip(scores, curve, strict=True)
        ]
        name, title = f"fig{number}-{measure}-by-{stem}", f"Fig. {number}: {setting}"
        yield Plot(name, title, x_label, y_label, points, log_x=stem == "cache-size")
        pairs = [(_paper(r), base) for base in (_FEMTO, _CELLS_ALONE) for r in _MACRO_RATIOS]
        for scheme, base in [*pairs, (_OURS, _paper(1))]:
            serving = curves[base] > 0
            if serving.any():
                gain = 100 * (curves[scheme][serving] / curves[base][serving] - 1)
                yield Headline(f"fig{number} most gain of {scheme} over {base} (%)", gain.max())
                yield Headline(f"fig{number} least gain of {scheme} over {base} (%)", gain.min())


def _paper(macro_ratio: int) -> str:
    return f"paper, φ = {macro_ratio}"


STUDY = Study(run, seeds=5, reads_log=True)


def mandelbrot_zipf(contents: int, skew: float, plateau: float) -> Floats:
    """P_f of (2), by rank."""
    weight = (np.arange(1, contents + 1) + plateau) ** -skew
    return weight / weight.sum()
