"""Figs. 3 to 6 of Wu et al., "Hierarchical Cooperative Caching Strategy in Cached-Enabled
Heterogeneous Networks", through the pipeline's own training, forecasts and replay."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cellcache.datasets.ingest import append_rows, empty_trace, ingest
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import cut
from cellcache.datasets.trace import MACRO_NAME, Setup, Trace
from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.plots import Plot, Point
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate
from cellcache.evaluation.study import Headline, Study, Trial, sweep
from cellcache.models.forecasting import forecast
from cellcache.models.settings import ModelSettings
from cellcache.models.training import train
from cellcache.placement.network import MACRO

_PAPER = "preference"
_OPPONENTS = ("lru", "random", "lfu", "popular", "s3fifo-pooled", "proactive")
_STRATEGIES = (_PAPER, *_OPPONENTS, "infinite")
_SLOTS = 60
_CELL_GB, _MACRO_GB = 30, 60
_CELL_SIZES, _MACRO_SIZES = (10, 30, 50), (20, 60, 100)
_FILM_SIZES = (25, 50, 100, 200)
_GIGABIT = 125_000_000
_Y_LABELS = {
    "mean_delay_s": "Mean delay (s)",
    "hit_ratio": "Hit ratio",
    "origin_share": "Bytes from the origin, with fills, per byte requested",
}

_Outcomes = Mapping[str, Outcome]

_CELLS, _USERS_PER_CELL = 3, 3
_BUSIEST = 50
MEAN_FILM_MB = 50
"""Megabits. The paper gives no sizes; with these its method's delay is near the 10 s it shows."""
_DAY = 86_400
_PARAMETERS = {
    "catalog": {"size": "3.125MB..9.375MB"},
    "split": {"validation_from": "50%", "test_from": "60%"},
    "update": {"every": "1d"},
}


def run(trial: Trial) -> Iterator[Plot | Headline]:
    log = ingest(TraceSettings(source=list(trial.source or ["sample"])))[0]
    trace = nine_users(log, 10 if trial.quick else _SLOTS, trial.seed)
    step = 2 if trial.quick else 1
    with TemporaryDirectory() as scratch:
        replay = cache(partial(_replay, trace, _forecasts(trace, trial.seed, Path(scratch)), trial))
        by_cell = {size: replay(size, _MACRO_GB) for size in _CELL_SIZES[::step]}
        by_macro = {size: replay(_CELL_GB, size) for size in _MACRO_SIZES[::step]}
        # Smaller caches stand in for larger films, so that the forecasts serve for all.
        scales = {size: MEAN_FILM_MB / size for size in _FILM_SIZES[step - 1 :: step]}
        by_film = {size: replay(x * _CELL_GB, x * _MACRO_GB) for size, x in scales.items()}
        at_usual = replay(_CELL_GB, _MACRO_GB)
    alike = nine_users(log, 10 if trial.quick else _SLOTS, trial.seed, alike=True)
    with TemporaryDirectory() as scratch:
        forecasts = _forecasts(alike, trial.seed, Path(scratch))
        among_alike = _replay(alike, forecasts, trial, _CELL_GB, _MACRO_GB)

    usual = f"caches of {_CELL_GB} Gb and {_MACRO_GB} Gb"
    title, y_label = f"Fig. 3: {usual}", "Mean delay so far (s)"
    points = _delay_so_far(at_usual)
    yield Plot("fig3-delay-by-slot", title, "Slots since the placement", y_label, points)
    cell = by_cell, "Each small cell's cache (Gb)", f"a macro cache of {_MACRO_GB} Gb"
    macro = by_macro, "Macro cache (Gb)", f"small cells of {_CELL_GB} Gb"
    film = by_film, "Mean size of a film (Mb)", usual
    yield _swept("fig4-delay-by-cell-cache", "Fig. 4", "mean_delay_s", *cell)
    yield _swept("fig5-delay-by-macro-cache", "Fig. 5", "mean_delay_s", *macro)
    yield _swept("fig6-hits-by-cell-cache", "Fig. 6", "hit_ratio", *cell)
    yield _swept("origin-traffic-by-cell-cache", "What the hits cost", "origin_share", *cell)
    yield _swept("delay-by-film-size", "The effect of film sizes", "mean_delay_s", *film)

    for figure in (*_Y_LABELS, "edge_hit_ratio"):
        for name, value in _figure(at_usual, figure).items():
            yield Headline(f"fig3 {figure} of {name}", value)
    yield from _gains("fig3 delay saved", [at_usual], "mean_delay_s", sign=-1)
    yield from _gains("fig3 delay saved among alike users", [among_alike], "mean_delay_s", sign=-1)
    yield from _gains("fig4 delay saved", list(by_cell.values()), "mean_delay_s", sign=-1)
    yield from _gains("fig6 hits gained", list(by_cell.values()), "hit_ratio", sign=1)


def _swept(
    name: str, title: str, figure: str, runs: Mapping[int, _Outcomes], x_label: str, setting: str
) -> Plot:
    points = sweep(runs, lambda x: _figure(runs[x], figure))
    return Plot(name, f"{title}: {setting}", x_label, _Y_LABELS[figure], points)


def _forecasts(trace: Trace, seed: int, folder: Path) -> dict[str, Path]:
    """The folder of each strategy's forecasts."""
    # The caches hold more films than a forecast lists by default, and the paper scores them all.
    every_film = {"candidates": len(trace.catalog)}
    settings = ModelSettings.model_validate({"seed": seed, "forecast": every_film})
    train(trace, settings, folder / "trained")
    forecasters = {name: resolve_strategy(name).forecaster for name in _STRATEGIES}
    for name in sorted(set(filter(None, forecasters.values()))):
        forecast(name, trace, folder / "trained", settings, folder / name)
    return {strategy: folder / name for strategy, name in forecasters.items() if name}


def _replay(
    trace: Trace, forecasts: Mapping[str, Path], trial: Trial, cell_gb: float, macro_gb: float
) -> _Outcomes:
    settings = SimulationSettings(seed=trial.seed)
    capacity = np.full(len(trace.stations), int(cell_gb * _GIGABIT))
    capacity[MACRO] = macro_gb * _GIGABIT
    return {
        name: simulate(name, trace, forecasts.get(name), settings, capacity) for name in _STRATEGIES
    }


def _figure(outcomes: _Outcomes, figure: str) -> dict[str, float]:
    if figure == "origin_share":
        requested = outcomes[_PAPER].tables["cells"]["bytes"].sum()
        return {name: sent / requested for name, sent in _figure(outcomes, "origin_bytes").items()}
    return {name: outcome.record.metrics[figure] for name, outcome in outcomes.items()}


def _delay_so_far(outcomes: _Outcomes) -> list[Point]:
    points = []
    for name, outcome in outcomes.items():
        slots = outcome.tables["slots"]
        delay = slots["delay_s"].cumsum() / slots["requests"].cumsum()
        # Seeds differ by a slot or two in how many follow the placement.
        points += [Point(name, slot, y) for slot, y in enumerate(delay[: _SLOTS * 9 // 20])]
    return points


def _gains(label: str, runs: list[_Outcomes], figure: str, sign: int) -> Iterator[Headline]:
    """How the paper's method compares with each opponent, on the mean of `runs`."""
    total = {name: sum(_figure(each, figure)[name] for each in runs) for name in _STRATEGIES}
    for opponent in _OPPONENTS:
        if total[opponent]:
            gain = sign * 100 * (total[_PAPER] / total[opponent] - 1)
            yield Headline(f"{label} against {opponent} (%)", gain)


STUDY = Study(run, seeds=5, reads_log=True)


def nine_users(log: Trace, slots: int, seed: int, alike: bool = False) -> Trace:
    """Nine of the 50 busiest users, at random or `alike`, and films of 25 to 75 Mb.

    MovieLens users rate in bursts that are years apart, while the paper's are active together.
    So each user's requests are spread, in their own order, over the same `slots` days.
    """
    counts = np.bincount(log.user)
    busiest = np.argsort(-counts, kind="stable")[: min(_BUSIEST, np.count_nonzero(counts >= 10))]
    if len(busiest) < _CELLS * _USERS_PER_CELL or np.isnan(log.rating).all():
        raise InputError(
            "The study 'preference' needs nine users with ten ratings or more. "
            "Give it a MovieLens edition, or leave out the source."
        )
    random = np.random.default_rng(seed)
    users = random.choice(busiest, _CELLS * _USERS_PER_CELL, replace=False)
    if alike:
        rated = np.stack(
            [np.bincount(log.item[log.user == x], minlength=len(log.catalog)) > 0 for x in busiest]
        )
        first = rated[busiest == users[0]]
        overlap = (rated & first).sum(axis=1) / (rated | first).sum(axis=1)
        users = busiest[np.argsort(-overlap, kind="stable")[: len(users)]]
    row = np.concatenate([np.flatnonzero(log.user == user) for user in users])
    time = np.concatenate([np.sort(random.random(count)) for count in counts[users]]) * slots * _DAY
    station = np.repeat(np.arange(len(users), dtype=np.int32) // _USERS_PER_CELL + 1, counts[users])
    order = np.argsort(time)
    row, time, station = row[order], time[order], station[order]

    user, item = Labels(log.user[row], log.user_ids), Labels(log.item[row], log.catalog.ids)
    settings = TraceSettings.model_validate(_PARAMETERS | {"seed": seed})
    _, days, phase = cut(time, settings)
    stations = (MACRO_NAME, *(f"cell{cell + 1}" for cell in range(_CELLS)))
    empty = empty_trace(stations, days, Setup(listing=log.setup.listing))
    return append_rows(
        empty, Rows(time, user, item, log.rating[row]), station, phase, None, settings
    )
