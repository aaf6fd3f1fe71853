"""Figs. 3 to 7 of Li et al., "Collaborative Hierarchical Caching for Traffic Offloading in
Heterogeneous Networks".

As in the paper, popularity is known: every scheme is planned and scored on the same counts.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.ingest import ingest
from cellcache.datasets.popularity import fit_mandelbrot_zipf
from cellcache.datasets.settings import TraceSettings
from cellcache.evaluation.studies._figures import Figure, Headline, Point, Study, Trial, sweep
from cellcache.evaluation.studies._request_counts import (
    PAPER_PLATEAU,
    PAPER_SKEW,
    RequestCounts,
    mandelbrot_zipf,
)
from cellcache.placement.hierarchical.greedy import even_worth, greedy_plan
from cellcache.placement.hierarchical.paper import paper_plan
from cellcache.placement.hierarchical.problem import ORIGIN, Problem
from cellcache.placement.hierarchical.solver import solve_quickly

_CELLS, _CACHE_PERCENT = 10, 5.0
_CACHE_PERCENTS = (0.1, 0.3, 1.0, 2.0, 5.0, 10.0)
_CELL_COUNTS = (5, 10, 15, 20)
_MACRO_RATIOS = (1, 2, 4, 8)
_FEMTO, _CELLS_ALONE, _OURS = "FemtoCaching", "Algorithm 1, no macro cache", "our solver, φ = 1"


class _Score(NamedTuple):
    traffic: float
    """Per cent offloaded."""
    requests: float

    @classmethod
    def of(cls, problem: Problem, source: Ints) -> Self:
        served = source != ORIGIN
        traffic = 100 * np.vdot(problem.load, served) / problem.load.sum()
        return cls(float(traffic), float(np.vdot(problem.request_rate, served)))


def run(trial: Trial) -> Iterator[Figure | Headline]:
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


def _popularity(log: RequestCounts, data: str) -> Iterator[Figure | Headline]:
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
    yield Figure("fig3-popularity", title, "Rank", "Share of requests", points, "line", True, True)
    yield Headline("fig3 fitted skew", skew)
    yield Headline("fig3 fitted plateau", plateau)
    misplaced = np.abs(curves["requests"] - curves["fitted law"]).sum() / 2
    yield Headline("fig3 requests that the fit misplaces (%)", 100 * misplaced)
    reached = -np.expm1(-counts.sum() * curves["the paper's law"]).sum()
    yield Headline("fig3 contents that the paper's law would reach", reached)


def _scores(log: RequestCounts, requests: Floats, cache_percent: float) -> dict[str, _Score]:
    def problem(macro_ratio: float) -> Problem:
        return log.problem(requests, cache_percent / 100, macro_ratio)

    one_tier = problem(0)
    sources = {_paper(ratio): paper_plan(problem(ratio)).source for ratio in _MACRO_RATIOS}
    sources[_FEMTO] = greedy_plan(one_tier, even_worth(one_tier.stations)).source
    sources[_CELLS_ALONE] = paper_plan(one_tier).source
    sources[_OURS] = solve_quickly(problem(1)).source
    return {name: _Score.of(one_tier, source) for name, source in sources.items()}


def _compared(
    scores: Mapping[Any, dict[str, _Score]], first: int, stem: str, x_label: str, setting: str
) -> Iterator[Figure | Headline]:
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
        yield Figure(name, title, x_label, y_label, points, log_x=stem == "cache-size")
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
