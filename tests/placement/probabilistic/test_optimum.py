import json
from pathlib import Path

import numpy as np
import pytest
from probabilistic_peers import global_search, printed_offloading, random_problem, zipf
from scipy.optimize import minimize

from cellcache.errors import InputError
from cellcache.placement.probabilistic.bound import search
from cellcache.placement.probabilistic.policies import chances, optimise
from cellcache.placement.probabilistic.problem import ClosedForm, ProbabilisticProblem
from cellcache.placement.problems.probabilistic import solve
from cellcache.placement.settings import RadioSettings

CASES = json.loads((Path(__file__).parents[2] / "reference/probabilistic.json").read_text())
SMALL = {"popularity": [0.5, 0.3, 0.2], "cache_size_files": 1}


def assert_feasible(answer, problem):
    chance = np.array(answer["placement"])
    assert 0 <= chance.min() <= chance.max() <= 1
    assert chance.sum() <= problem["cache_size_files"] * (1 + 1e-9)
    assert answer["objective"] <= answer["bound"] * (1 + 1e-12)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_cases(case):
    answer = solve(case["input"])
    paper = solve(case["input"] | {"policy": "lower-bound"}, time_limit=0)
    found = answer["constants"] | {
        "optimal_offloading": answer["objective"],
        "active_probability_upper_bound": answer["active_probability_upper_bound"],
        "lower_bound_value": answer["lower_bound_value"],
        "popular_offloading": answer["policies"]["popular"],
        "uniform_offloading": answer["policies"]["uniform"],
        "lower_bound_policy_offloading": paper["objective"],
        "lower_bound_policy_active_probability": paper["active_probability"],
        "lower_bound_policy_probabilities": paper["placement"],
    }
    for name in found.keys() & case["expected"].keys():
        assert found[name] == pytest.approx(case["expected"][name], abs=1e-6), name
    assert answer["optimal"]
    assert_feasible(answer, case["input"])


@pytest.mark.parametrize("seed", range(5))
def test_no_global_search_does_better(seed):
    problem = random_problem(seed)
    answer, rival = solve(problem), global_search(problem)
    assert_feasible(answer, problem)
    printed = printed_offloading(problem)(np.array(answer["placement"]))
    assert answer["objective"] == pytest.approx(printed, rel=1e-9)
    assert answer["objective"] >= rival * (1 - 1e-5)


@pytest.mark.parametrize("seed", [7, 8])
def test_the_bound_holds_without_knowing_the_optimum(seed):
    given = random_problem(seed)
    radio = {key: value for key, value in given.items() if key in RadioSettings.model_fields}
    popularity = np.array(given["popularity"])
    form, size = ClosedForm.of(RadioSettings(**radio)), np.ones(len(popularity))
    problem = ProbabilisticProblem.of(form, popularity, size, given["cache_size_files"])
    _, bound = search(problem, np.zeros(len(problem)), gap=0, splits=6, deadline=np.inf)
    assert 1 <= bound / global_search(given) < 1.2


def test_flat_popularity_is_best_served_by_a_part_of_the_files():
    problem = {"popularity": zipf(200, 0).tolist(), "cache_size_files": 20}
    problem |= {"sinr_threshold_db": 20, "small_station_bias_db": 20}
    answer = solve(problem)
    spreads = np.tril(np.ones((200, 200))) * np.minimum(20 / np.arange(1, 201), 1)[:, None]
    assert answer["objective"] >= printed_offloading(problem)(spreads).max() * (1 - 1e-6)
    assert answer["policies"]["lower-bound"] < 0.9 * answer["objective"]


def test_exact_tightens_the_bound():
    assert solve(SMALL, exact=True)["gap"] < 1e-5 < solve(SMALL, time_limit=0)["gap"]


def test_unequal_sizes_against_a_local_solver():
    random = np.random.default_rng(0)
    popularity, size = zipf(12, 0.7), random.uniform(1, 9, 12)
    offloading = printed_offloading({"popularity": popularity})
    fits = {"type": "ineq", "fun": lambda q: 15 - size @ q}
    rival = minimize(
        lambda q: -offloading(q),
        np.full(12, 0.1),
        bounds=[(0, 1)] * 12,
        constraints=fits,
        tol=1e-12,
    )
    form = ClosedForm.of(RadioSettings())
    quick = chances("optimal", form, popularity, size, 15)
    assert size @ quick <= 15 + 1e-9
    assert offloading(quick) == pytest.approx(-rival.fun, rel=2e-4)
    assert optimise(ProbabilisticProblem.of(form, popularity, size, 15)).bound >= -rival.fun


@pytest.mark.parametrize(
    "extreme",
    [
        {"macro_density": 0},
        {"macro_density": 0, "user_density": 0},
        {"user_density": 1e18, "sinr_threshold_db": 100},
        {"sinr_threshold_db": -100, "macro_antennas": 1024},
        {"path_loss_exponent": 2.0001, "small_station_bias_db": -100},
        {"cache_size_files": 1e-12},
        {"cache_size_files": 1e30},
        {"popularity": [1]},
        {"popularity": [1, 1e-300, 0], "cache_size_files": 2},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_extremes_stay_finite(extreme):
    answer = solve(SMALL | extreme, time_limit=0)
    json.dumps(answer, allow_nan=False)
    assert_feasible(answer, SMALL | extreme)
    assert answer["objective"] >= max(answer["policies"].values()) * (1 - 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"popularity": [5, 3, 2]}, "sums to 10"),
        ({"popularity": [1.5, -0.5]}, r"popularity\[1\]"),
        ({"cache_size_files": None}, "cache_size_files"),
        ({"path_loss_exponent": 2}, "path_loss_exponent is 2.*greater than 2"),
        ({"macro_antennas": 2.5}, "macro_antennas"),
        ({"small_station_density": 0}, "small_station_density"),
        ({"user_density": "25"}, "without quotes"),
        ({"sinr_treshold_db": 0}, "Did you mean 'sinr_threshold_db'"),
        ({"policy": "best"}, "Unknown policy"),
        ({"helpers": 2, "cache_size_files": 1.5}, "whole number"),
    ],
)
def test_bad_problems_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        solve(SMALL | change)
