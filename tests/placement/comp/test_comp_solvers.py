"""The delay model and the solvers, against solved cases and enumeration."""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from comp_peers import delay_of, draw_problem, fits, least_delay

from cellcache.errors import InputError
from cellcache.evaluation.studies.comp import paper_problem
from cellcache.placement.comp.bound import lower_bound, relaxed_bound
from cellcache.placement.comp.exact import solve_exactly
from cellcache.placement.comp.genetic import evolve
from cellcache.placement.comp.search import Multipliers, _pack, adjust, search
from cellcache.placement.comp.solver import most_popular, place
from cellcache.placement.problems.comp import read_problem, solve
from cellcache.placement.settings import CompSettings, GeneticSettings

CASES = json.loads((Path(__file__).parents[2] / "reference/comp.json").read_text())


def listed(holds):
    return [np.flatnonzero(row).tolist() for row in holds]


def badly_scaled(problem, seed):
    """Other units, with rates that span twelve orders of magnitude and a very slow backhaul."""
    rng = np.random.default_rng(seed)
    size, rate = 2.0 ** rng.integers(-40, 40, 2)
    spread = 10 ** rng.uniform(-6, 6, np.shape(problem["request_rates"]))
    return problem | {
        "content_sizes": [size * x for x in problem["content_sizes"]],
        "cache_sizes": [size * x for x in problem["cache_sizes"]],
        "request_rates": (rate * spread * problem["request_rates"]).tolist(),
        "x2_capacities": [[x and x * size * rate for x in row] for row in problem["x2_capacities"]],
        "backhaul_rate": 10.0 ** rng.integers(-6, 1),
    }


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_solved_cases(case):
    problem, expected = case["input"], case["expected"]
    best = solve(problem, exact=True)
    single, joint, sharing = (solve(problem | {"method": m}) for m in ("mpc-st", "ctc", "csc"))
    found = {
        "delay_without_caching": best["delay_without_caching"],
        "optimal_delay": best["objective"],
        "optimal_normalised_delay": best["normalised_delay"],
        "most_popular_single_delay": single["objective"],
        "most_popular_joint_delay": joint["objective"],
        "optimal_sharing_only_delay": sharing["objective"],
    }
    assert found == pytest.approx({key: expected[key] for key in found}, rel=1e-9)
    assert single["placement"] == joint["placement"] == expected["most_popular_placement"]
    assert delay_of(problem, best["placement"]) == pytest.approx(best["objective"])
    assert best["gap"] < 1e-6
    json.dumps(best, allow_nan=False)


def test_delay_agrees_with_minimum_cuts():
    for seed in range(60):
        given = draw_problem(seed, stations=5, contents=12)
        holds = np.random.default_rng(seed).random((5, 12)) < 0.4
        assert read_problem(given).delay(holds) == pytest.approx(delay_of(given, listed(holds)))


@pytest.mark.parametrize("seed", range(40))
def test_solvers_and_bounds_against_enumeration(seed):
    given = draw_problem(seed, stations=1 + seed % 4, contents=7 - seed % 4)
    given = badly_scaled(given, seed) if seed % 3 == 0 else given
    problem, least = read_problem(given), least_delay(given)
    holds, prices = search(problem, problem.empty(), rounds=6, seed=0)
    time = problem.total_time(holds)
    assert fits(given, listed(holds))
    assert problem.delay(holds) <= 1.1 * least
    for bound in (lower_bound(problem, prices, 2 * time), relaxed_bound(problem, prices)):
        assert problem.per_request(bound) <= least * (1 + 1e-9)
    exact, proven = solve_exactly(problem, time, time_limit=60)
    assert fits(given, listed(exact))
    assert problem.delay(exact) == pytest.approx(least, rel=1e-7, abs=0)
    assert problem.per_request(proven) == pytest.approx(least, rel=1e-6, abs=0)


def test_any_prices_give_a_bound():
    for seed in range(20):
        given, rng = draw_problem(seed), np.random.default_rng(seed)
        problem = read_problem(given)
        link = rng.uniform(0, 0.1, (3, 3)) * np.isfinite(problem.useful_link)
        bound = relaxed_bound(problem, Multipliers(rng.uniform(0, 2, 3), link))
        assert problem.per_request(bound) <= least_delay(given) * (1 + 1e-9)


def test_exact_solver_is_silent_and_never_overfills_by_a_byte(capfd):
    sizes = {"content_sizes": [10**12 + 1] * 4, "cache_sizes": [2 * 10**12 + 1] * 3}
    given = draw_problem(1) | sizes
    result = solve(given, exact=True)
    assert all(len(held) <= 1 for held in result["placement"])
    assert result["objective"] == pytest.approx(least_delay(given))
    assert result["gap"] < 1e-6
    assert capfd.readouterr().out == ""


def test_decimal_sizes_fit_as_written():
    sizes = {"content_sizes": [0.1, 0.2], "cache_sizes": [0.3, 0.3]}
    assert solve(CASES[0]["input"] | sizes)["placement"] == [[0, 1], [0, 1]]


@pytest.mark.parametrize("method", ["fast", "genetic", "ctc"])
def test_no_requests_mean_no_delay(method):
    result = solve(CASES[0]["input"] | {"request_rates": [[0, 0], [0, 0]], "method": method})
    assert (result["objective"], result["normalised_delay"]) == (0, 1)


def test_running_out_of_time_leaves_the_fast_result_and_its_gap(caplog):
    problem = paper_problem(0, contents=100, cached_share=0.3, x2_share=0.03)
    solution = place(problem, exact=True, time_limit=1e-9)
    assert solution.delay == place(problem).delay
    assert 0 < solution.gap < 0.05
    assert "gap" in caplog.text


@pytest.mark.parametrize(("mhz", "x2_share"), list(product((2, 100), (0.01, np.inf))))
def test_fast_solver_is_within_a_percent_at_the_papers_size(mhz, x2_share):
    problem = paper_problem(2, x2_share=x2_share, settings=CompSettings(bandwidth_mhz=mhz))
    solution = place(problem)
    assert (solution.holds @ problem.size <= problem.capacity).all()
    assert solution.gap < 0.01


def test_many_stations_get_a_bound_too():
    problem = paper_problem(0, stations=14, contents=200, cached_share=0.5)
    assert 0 < place(problem).gap < 0.01


def test_breeding_improves_and_stays_behind_the_fast_solver():
    problem = paper_problem(0, contents=100, cached_share=0.3)
    early, late = (
        evolve(problem, GeneticSettings(population=20, generations=n), 0) for n in (1, 80)
    )
    assert (late @ problem.size <= problem.capacity).all()
    assert place(problem).delay <= problem.delay(late) < 0.95 * problem.delay(early)


def test_breeding_comes_close_to_a_small_optimum():
    problem = read_problem(CASES[4]["input"])
    holds = evolve(problem, GeneticSettings(population=40, generations=60), 0)
    assert problem.delay(holds) == pytest.approx(CASES[4]["expected"]["optimal_delay"], rel=0.01)


def test_adjusting_improves_and_evicts_to_fit():
    problem = paper_problem(0, contents=100, cached_share=0.3)
    start = most_popular(problem)
    assert problem.delay(adjust(problem, start)) < 0.8 * problem.delay(start)
    smaller = replace(problem, capacity=problem.capacity / 2)
    assert (adjust(smaller, start) @ problem.size <= smaller.capacity).all()


def test_knapsack_against_enumeration():
    rng, choices = np.random.default_rng(0), np.array(list(product((0, 1), repeat=9)))
    for _ in range(50):
        worth, size, capacity = rng.random(9), rng.uniform(0.1, 1, 9), rng.uniform(0, 4)
        best = (choices @ worth)[choices @ size <= capacity].max()
        assert worth[_pack(worth, size, capacity)].sum() == pytest.approx(best)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"joint_clusters": [[1, 0], [1, 0]]}, r"joint_clusters\[0\] must start with 0"),
        ({"joint_clusters": [[0, 2], [1, 0]]}, r"joint_clusters\[0\]\[1\]"),
        ({"edge_sinr": [[1, 2], [1]]}, r"edge_sinr\[1\] has 1 entries"),
        ({"edge_sinr": [[0, 2], [1, 2]]}, r"edge_sinr\[0\]\[0\]"),
        ({"bandwidth": 0}, "bandwidth"),
        ({"cache_sizes": [1] * 101}, "101 stations"),
        ({"method": "genetc"}, "Did you mean 'genetic'"),
        ({"method": "ctc"}, "no exact form"),
    ],
)
def test_bad_problems_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        solve(CASES[0]["input"] | change, exact=True)
