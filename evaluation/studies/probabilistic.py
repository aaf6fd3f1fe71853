"""Figs. 1 to 4 of Liu and Yang, and a fifth that shows where their policy (10) loses.

Only the Monte Carlo depends on the seed.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats
from cellcache.evaluation.plots import Plot, Point
from cellcache.evaluation.studies.poisson_network import simulate_offloading
from cellcache.evaluation.study import Headline, Study, Trial, sweep
from cellcache.placement.probabilistic.ascent import FINE
from cellcache.placement.probabilistic.policies import chances
from cellcache.placement.probabilistic.problem import ClosedForm
from cellcache.placement.settings import PolicyName, RadioSettings

_FILES, _CACHE = 1000, 100
_DROPS, _QUICK_DROPS = 50, 2
_SERIES: dict[PolicyName, str] = {
    "optimal": "Optimal",
    "lower-bound": "Lower-bound policy (10)",
    "popular": "Popular",
    "uniform": "Uniform",
}
_OFFLOADING = "Successful offloading probability"
_THRESHOLD = "SINR threshold (dB)"
_THRESHOLDS = range(-20, 11, 5)
_HELPER_DENSITIES = (1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000)

Results = Iterator[Plot | Headline]


class _Case(NamedTuple):
    skew: float
    radio: RadioSettings

    @property
    def popularity(self) -> Floats:
        """Eq. (1)."""
        weight = np.arange(1.0, _FILES + 1) ** -self.skew
        return weight / weight.sum()

    def offloading(self, policy: PolicyName) -> float:
        return ClosedForm.of(self.radio).offloading(self.popularity, _chance(self, policy))

    def by_policy(self) -> dict[str, float]:
        return {series: self.offloading(policy) for policy, series in _SERIES.items()}

    def loss(self, policy: PolicyName) -> float:
        """The share of the optimum that `policy` gives away."""
        return 1 - self.offloading(policy) / self.offloading("optimal")

    def simulated(self, policy: PolicyName, trial: Trial) -> float:
        drops = _QUICK_DROPS if trial.quick else _DROPS
        # Each point gets networks of its own, so that the errors of a curve are independent.
        point = (trial.seed, self.skew, self.radio.sinr_threshold_db, list(_SERIES).index(policy))
        seed = int(
            np.random.SeedSequence(np.array(point, float).view(np.uint32)).generate_state(1)[0]
        )
        chance = _chance(self, policy)
        return simulate_offloading(self.radio, self.popularity, chance, drops, seed=seed).offloading


def _case(skew: float, **radio: float) -> _Case:
    return _Case(skew, RadioSettings.model_validate(radio))


@cache
def _chance(case: _Case, policy: PolicyName) -> Floats:
    given = (ClosedForm.of(case.radio), case.popularity, np.ones(_FILES), _CACHE)
    return chances(policy, *given, FINE)


def _along(skew: float, key: str, values: Sequence[float]) -> list[Point]:
    return sweep(values, lambda value: _case(skew, **{key: value}).by_policy())


def _threshold(trial: Trial, panel: str, skew: float) -> Results:
    cases = {db: _case(skew, sinr_threshold_db=db) for db in _THRESHOLDS}
    simulated = {db: case.simulated("optimal", trial) for db, case in cases.items()}
    points = sweep(cases, lambda db: cases[db].by_policy() | {"Optimal, simulated": simulated[db]})
    title = f"Fig. 1: the SINR threshold, at Zipf skew {skew}"
    yield Plot(f"fig1{panel}-threshold", title, _THRESHOLD, _OFFLOADING, points)
    errors = [simulated[db] - case.offloading("optimal") for db, case in cases.items()]
    yield Headline(f"Skew {skew}: simulated minus closed form", float(np.mean(errors)))
    worst = max(case.loss("lower-bound") for case in cases.values())
    yield Headline(f"Skew {skew}: largest loss of the lower-bound policy", worst)
    for db, where in ((-10, "minus 10"), (-5, "minus 5"), (0, "0")):
        yield Headline(f"Skew {skew}: loss of popular at {where} dB", cases[db].loss("popular"))


def _other_policies(trial: Trial) -> Results:
    """The paper's second footnote."""
    case, points = _case(0.5), []
    for policy, series in _SERIES.items():
        exact, simulated = case.offloading(policy), case.simulated(policy, trial)
        points += [Point("Closed form (4)", series, exact), Point("Simulated", series, simulated)]
        yield Headline(f"{series}: simulated minus closed form", simulated - exact)
    title = "Every policy simulated, at the defaults and Zipf skew 0.5"
    yield Plot("fig1c-simulation", title, "Policy", _OFFLOADING, points, kind="bar")


def _helper_density() -> Results:
    points = _along(1, "small_station_density", _HELPER_DENSITIES)
    title = "Fig. 2: the helpers' density, at 25 users per macro station and Zipf skew 1"
    yield Plot(
        "fig2-helper-density", title, "Helpers per macro station", _OFFLOADING, points, log_x=True
    )
    for density in (5, 25, 250, 10_000):
        case = _case(1, small_station_density=density)
        yield Headline(f"{density} helpers: loss of popular", case.loss("popular"))
        yield Headline(f"{density} helpers: loss of uniform", case.loss("uniform"))


def _power() -> Results:
    points, helper_dbm = [], RadioSettings().small_station_power_dbm
    for ratio_db in (5, 15, 25, 35):
        chance = _chance(_case(1, macro_power_dbm=helper_dbm + ratio_db), "optimal")
        series = f"Macro {ratio_db} dB above helper"
        points += [Point(series, rank, float(q)) for rank, q in enumerate(chance[:300], start=1)]
        yield Headline(f"{series}: files ever stored", float(np.sum(chance > 1e-3)))
        yield Headline(f"{series}: files stored everywhere", float(np.sum(chance > 0.999)))
    title = "Fig. 3: transmit power and the optimal policy, at Zipf skew 1"
    yield Plot("fig3-power", title, "File, by popularity", "Caching probability", points)


def _bias() -> Results:
    points = _along(0.5, "small_station_bias_db", range(0, 41, 2))
    title = "Fig. 4: the helpers' bias, at Zipf skew 0.5"
    yield Plot("fig4-bias", title, "Helpers' bias (dB)", _OFFLOADING, points)
    for series in _SERIES.values():
        curve = [point for point in points if point.series == series]
        peak = max(curve, key=lambda point: point.y)
        yield Headline(f"{series}: best bias in dB", float(peak.x))
        yield Headline(f"{series}: fall from the best bias to 40 dB", 1 - curve[-1].y / peak.y)


def _flat_popularity() -> Results:
    cases = {
        db: _case(0, sinr_threshold_db=db, small_station_bias_db=20) for db in range(-10, 31, 4)
    }
    opponents: tuple[PolicyName, ...] = ("lower-bound", "popular")
    points = sweep(
        cases, lambda db: {_SERIES[name]: 100 * cases[db].loss(name) for name in opponents}
    )
    title = "Beyond the paper: equally popular files, at a bias of 20 dB"
    yield Plot("fig5-flat-popularity", title, _THRESHOLD, "Loss against the optimum (%)", points)
    worst = max(case.loss("lower-bound") for case in cases.values())
    yield Headline("Flat popularity: largest loss of the lower-bound policy", worst)


def _run(trial: Trial) -> Results:
    yield from _threshold(trial, "a", 0.5)
    yield from _threshold(trial, "b", 1)
    yield from _other_policies(trial)
    yield from _helper_density()
    yield from _power()
    yield from _bias()
    yield from _flat_popularity()


STUDY = Study(_run)
