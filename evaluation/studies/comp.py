"""Figs. 5 to 7 of Lin et al., and the settings that decide whether their orderings appear."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.evaluation.plots import Plot, Point
from cellcache.evaluation.replay.devices import on_disc
from cellcache.evaluation.study import Headline, Study, Trial, sweep
from cellcache.placement.comp.genetic import evolve
from cellcache.placement.comp.problem import CompProblem
from cellcache.placement.comp.radio import draw_radio, seconds_per_byte
from cellcache.placement.comp.solver import place
from cellcache.placement.d2d.cell import Answer
from cellcache.placement.d2d.schemes import ClusteredCell, new_cell
from cellcache.placement.settings import CompSettings, D2DSettings, GeneticSettings
from cellcache.units import resolve_bytes

_Results = Iterator[Plot | Headline]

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

_ZIPF = 0.7
_SIZES = (100_000_000, 200_000_000)
_STATION_BYTES = 5e9

_EARLIER_REQUESTS = 50
"""Per device, before anything is measured."""


class DeviceField:
    """Under one seed, every scheme meets the same devices and the same requests."""

    def __init__(
        self, settings: D2DSettings, density: int, size: Floats, popularity: Floats, seed: list[int]
    ) -> None:
        self._rng, self._popularity, self._clock = np.random.default_rng(seed), popularity, count()
        self._devices = max(self._rng.poisson(density), 1)
        positions = settings.cell_radius_m * on_disc(self._rng.random((self._devices, 2)))
        self.cell = new_cell(settings, size.astype(np.int64).tolist(), popularity.tolist())
        capacity = resolve_bytes(settings.device_cache, int(size.sum()))
        self.cell.populate(dict(enumerate(positions.tolist())), capacity)
        for items in self._draw(_EARLIER_REQUESTS, self._devices).tolist():
            for device, item in enumerate(items):
                self.cell.receive(device, item)

    def ask(self, requests: int, active_share: float) -> tuple[Ints, Ints]:
        """Items and their `Answer`s, in rounds where `active_share` of the devices ask at once."""
        active = max(round(active_share * self._devices), 1)
        items, answers = self._draw(-(-requests // active), active), []
        for wanted in items.tolist():
            askers, now = self._rng.permutation(self._devices)[:active].tolist(), next(self._clock)
            for device, item in zip(askers, wanted, strict=True):
                answers.append(self.cell.request(device, item, now, seconds=1))
        return items.ravel(), np.array(answers)

    def _draw(self, *shape: int) -> Ints:
        return self._rng.choice(len(self._popularity), shape, p=self._popularity)


def _run(trial: Trial) -> _Results:
    yield from _stations(trial)
    yield from _devices(trial)
    yield from _both_tiers(trial)


def _problem(
    trial: Trial, percent: float | None = None, mhz: float = 100, x2: float = np.inf
) -> CompProblem:
    return paper_problem(
        trial.seed,
        contents=200 if trial.quick else 1000,
        cached_share=None if percent is None else percent / 100,
        x2_share=x2,
        settings=CompSettings(bandwidth_mhz=mhz),
    )


def _delays(problem: CompProblem) -> dict[str, float]:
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
    yield Plot("fig5-cache-size", "Fig. 5: delay by cache size", storage, _DELAY, points)
    yield from _headlines(points, "delay at {}% storage", 5, 30)

    bands = (1,) if trial.quick else (0.3, 1, 3, 10, 100)
    points = sweep(map(float, bands), lambda mhz: _delays(_problem(trial, 30, mhz)))
    title = "Fig. 5 at 30% storage, by bandwidth"
    yield Plot("fig5-bandwidth", title, "Bandwidth (MHz)", _DELAY, points, log_x=True)
    yield from _headlines(points, "delay at {:g} MHz", 1)

    limits = (1,) if trial.quick else (0, 2, 10)
    points = sweep(limits, lambda percent: _delays(_problem(trial, 30, x2=percent / 100)))
    x_label = "Capacity of one X2 link (% of a station's load)"
    yield Plot("fig5-x2", "Fig. 5 at 30% storage, by X2 capacity", x_label, _DELAY, points)


def _device_field(
    problem: CompProblem, settings: D2DSettings, density: int, *seed: int
) -> DeviceField:
    return DeviceField(settings, density, problem.size, problem.request_rate[0], [*seed, density])


def _devices(trial: Trial) -> _Results:
    problem, requests = _problem(trial), 100 if trial.quick else 2000
    points: dict[str, list[Point]] = {figure: [] for figure in _LOADS}
    for density in (50,) if trial.quick else (50, 100, 150, 250, 350, 500):
        for name, settings in _SCHEMES.items():
            devices = _device_field(problem, settings, density, trial.seed)
            for figure, active in _LOADS.items():
                _, answers = devices.ask(requests, active)
                points[figure].append(Point(name, density, float(np.mean(answers >= Answer.D2D))))
    for figure, active in _LOADS.items():
        title = f"Fig. 6: {active:.0%} of the devices ask at once"
        yield Plot(figure, title, _DENSITY, "Cache hit probability", points[figure])
        yield from _headlines(points[figure], f"hits at {{}} devices, {active:.0%} active", 50, 500)


def _both_tiers(trial: Trial) -> _Results:
    densities = (100,) if trial.quick else (100, 400, 700, 1000)
    points = sweep(densities, lambda density: _cross_tier_delays(trial, density))
    yield Plot("fig7-cross-tier", "Fig. 7: cross-tier feedback", _DENSITY, _DELAY, points)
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
        devices = _device_field(problem, settings, density, trial.seed, station)
        assert isinstance(devices.cell, ClusteredCell)
        reported[station] = problem.request_rate[station] * devices.cell.cellular_share(contents)
        items, answers = devices.ask(100 if trial.quick else 4000, _LIGHT)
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


def paper_problem(
    seed: int,
    *,
    stations: int = 5,
    contents: int = 1000,
    cached_share: float | None = None,
    x2_share: float = np.inf,
    settings: CompSettings | None = None,
) -> CompProblem:
    """Stations with the same popularity, all linked to each other.

    Together they store `cached_share` of the catalogue's bytes, by default 5 GB each. One X2 link
    carries `x2_share` of a station's load.
    """
    size = np.random.default_rng(seed).integers(*_SIZES, contents).astype(np.float64)
    popularity = np.arange(1, contents + 1) ** -_ZIPF
    popularity /= popularity.sum()
    capacity = _STATION_BYTES if cached_share is None else cached_share * size.sum() / stations
    return CompProblem(
        size,
        np.tile(popularity, (stations, 1)),
        np.full(stations, capacity),
        np.full((stations, stations), x2_share * (popularity @ size)),
        draw_radio(stations, settings or CompSettings(), seed),
    )
