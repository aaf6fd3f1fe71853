"""Figs. 5 to 7 of Lin et al., and the settings that decide whether their orderings appear."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cellcache.evaluation.dense.crowd import Crowd
from cellcache.evaluation.dense.scenario import paper_problem
from cellcache.evaluation.studies._figures import Figure, Headline, Point, Study, Trial, sweep
from cellcache.placement.comp.genetic import evolve
from cellcache.placement.comp.problem import Problem
from cellcache.placement.comp.radio import seconds_per_byte
from cellcache.placement.comp.settings import CompSettings, GeneticSettings
from cellcache.placement.comp.solver import place
from cellcache.placement.d2d.cell import Answer
from cellcache.placement.d2d.clustered import ClusteredCell
from cellcache.placement.d2d.settings import D2DSettings

_Results = Iterator[Figure | Headline]

_DELAY = "Normalised delay"
_DENSITY = "Devices per cell"
_METHODS = {"Joint, fast": "fast", "CSC": "csc", "CTC": "ctc", "MPC-ST": "mpc-st"}
_SCHEMES = {
    "Virtual clusters": D2DSettings(),
    "Unclustered": D2DSettings(scheme="unclustered"),
    "LWCC": D2DSettings(scheme="lwcc"),
    "Unclustered, links to 30 m": D2DSettings(scheme="unclustered", range_m=30),
    "LWCC, links to 30 m": D2DSettings(scheme="lwcc", range_m=30),
    "Own cache only": D2DSettings(scheme="unclustered", range_m=1e-9),
}
_LIGHT, _HEAVY = 0.1, 0.5
"""Shares of the devices that ask at once. The paper gives none."""
_LOADS = {"fig6-d2d-hits": _LIGHT, "fig6-d2d-hits-busy": _HEAVY}


def _run(trial: Trial) -> _Results:
    yield from _stations(trial)
    yield from _devices(trial)
    yield from _both_tiers(trial)


def _problem(
    trial: Trial, percent: float | None = None, mhz: float = 100, x2: float = np.inf
) -> Problem:
    return paper_problem(
        trial.seed,
        contents=200 if trial.quick else 1000,
        cached_share=None if percent is None else percent / 100,
        x2_share=x2,
        settings=CompSettings(bandwidth_mhz=mhz),
    )


def _delays(problem: Problem) -> dict[str, float]:
    return {name: place(problem, method).normalised_delay for name, method in _METHODS.items()}


def _headlines(points: Sequence[Point], label: str, *xs: int) -> Iterator[Headline]:
    return (Headline(f"{p.series}: {label.format(p.x)}", p.y) for p in points if p.x in xs)


def _stations(trial: Trial) -> _Results:
    breeding = GeneticSettings(population=30, generations=5 if trial.quick else 200)

    def with_genetic(percent: int) -> dict[str, float]:
        problem = _problem(trial, percent)
        bred = problem.normalised_delay(evolve(problem, breeding, trial.seed))
        return _delays(problem) | {"Joint, genetic (short run)": bred}

    points = sweep((5, 30) if trial.quick else range(5, 31, 5), with_genetic)
    storage = "All stations' storage (% of the catalogue)"
    yield Figure("fig5-cache-size", "Fig. 5: delay by cache size", storage, _DELAY, points)
    yield from _headlines(points, "delay at {}% storage", 5, 30)

    bands = (1,) if trial.quick else (0.3, 1, 3, 10, 100)
    points = sweep(map(float, bands), lambda mhz: _delays(_problem(trial, 30, mhz)))
    title = "Fig. 5 at 30% storage, by bandwidth"
    yield Figure("fig5-bandwidth", title, "Bandwidth (MHz)", _DELAY, points, log_x=True)
    yield from _headlines(points, "delay at {:g} MHz", 1)

    limits = (1,) if trial.quick else (0, 2, 10)
    points = sweep(limits, lambda percent: _delays(_problem(trial, 30, x2=percent / 100)))
    x_label = "Capacity of one X2 link (% of a station's load)"
    yield Figure("fig5-x2", "Fig. 5 at 30% storage, by X2 capacity", x_label, _DELAY, points)


def _crowd(problem: Problem, settings: D2DSettings, density: int, *seed: int) -> Crowd:
    return Crowd(settings, density, problem.size, problem.request_rate[0], [*seed, density])


def _devices(trial: Trial) -> _Results:
    problem, requests = _problem(trial), 100 if trial.quick else 2000
    points: dict[str, list[Point]] = {figure: [] for figure in _LOADS}
    for density in (50,) if trial.quick else (50, 100, 150, 250, 350, 500):
        for name, settings in _SCHEMES.items():
            crowd = _crowd(problem, settings, density, trial.seed)
            for figure, active in _LOADS.items():
                _, answers = crowd.ask(requests, active)
                points[figure].append(Point(name, density, float(np.mean(answers >= Answer.D2D))))
    for figure, active in _LOADS.items():
        title = f"Fig. 6: {active:.0%} of the devices ask at once"
        yield Figure(figure, title, _DENSITY, "Cache hit probability", points[figure])
        yield from _headlines(points[figure], f"hits at {{}} devices, {active:.0%} active", 50, 500)


def _both_tiers(trial: Trial) -> _Results:
    densities = (100,) if trial.quick else (100, 400, 700, 1000)
    points = sweep(densities, lambda density: _cross_tier_delays(trial, density))
    yield Figure("fig7-cross-tier", "Fig. 7: cross-tier feedback", _DENSITY, _DELAY, points)
    yield from _headlines(points, "delay at {} devices", 100, 1000)
    delay = {(point.series, point.x): point.y for point in points}
    for density in sorted({densities[0], densities[-1]}):
        gain = 1 - delay["With feedback", density] / delay["Without feedback", density]
        yield Headline(f"Share of delay that feedback saves at {density} devices", gain)


def _cross_tier_delays(trial: Trial, density: int) -> dict[str, float]:
    """Stations plan from the caching tables. Both plans then meet the same, later requests."""
    problem, settings = _problem(trial), D2DSettings()
    contents = np.arange(len(problem.size))
    reported, asked, cellular = np.zeros((3, *problem.request_rate.shape))
    d2d_bytes = 0.0
    for station in range(problem.stations):
        crowd = _crowd(problem, settings, density, trial.seed, station)
        assert isinstance(crowd.cell, ClusteredCell)
        reported[station] = problem.request_rate[station] * crowd.cell.cellular_share(contents)
        items, answers = crowd.ask(100 if trial.quick else 4000, _LIGHT)
        asked[station] = np.bincount(items, minlength=len(contents))
        cellular[station] = np.bincount(items[answers < Answer.D2D], minlength=len(contents))
        d2d_bytes += problem.size[items[answers == Answer.D2D]].sum()
    everything, rest = (replace(problem, request_rate=rate) for rate in (asked, cellular))
    d2d_time = d2d_bytes * seconds_per_byte(CompSettings(), settings.sinr)
    blind, informed = place(problem).holds, place(replace(problem, request_rate=reported)).holds
    times = {
        "With feedback": rest.total_time(informed) + d2d_time,
        "Without feedback": rest.total_time(blind) + d2d_time,
        "No device caches": everything.total_time(blind),
    }
    return {name: time / everything.total_time(problem.empty()) for name, time in times.items()}


STUDY = Study(_run, seeds=4)
