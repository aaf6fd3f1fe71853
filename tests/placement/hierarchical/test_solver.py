import json
import os
from pathlib import Path

import numpy as np
import pytest
from hierarchical_problems import LINKS, brute_force, random_problem, recount

from cellcache.errors import InputError
from cellcache.placement import milp
from cellcache.placement.hierarchical import exact, solver
from cellcache.placement.hierarchical.bound import Prices, upper_bound
from cellcache.placement.hierarchical.paper import paper_plan
from cellcache.placement.hierarchical.problem import HierarchicalProblem
from cellcache.placement.problems.hierarchical import solve

CASES = json.loads((Path(__file__).parents[2] / "reference/hierarchical.json").read_text())
BY_NAME = {case["name"]: case["input"] for case in CASES}
TIGHT = BY_NAME["tight_one_way_links"]


def as_arrays(problem):
    link = np.vstack([problem["macro_link_capacities"], problem["femto_link_capacities"]])
    keys = "content_sizes", "request_rates", "cache_sizes"
    return HierarchicalProblem(
        *(np.array(problem[key], float) for key in keys), np.pad(link * 1.0, [(0, 0), (1, 0)])
    )


def one_cache(sizes, rates, capacity):
    keys = "content_sizes", "request_rates", "cache_sizes"
    no_links = {"macro_link_capacities": [], "femto_link_capacities": []}
    return dict(zip(keys, (sizes, [rates], [capacity]), strict=True)) | no_links


def checked(problem, **options):
    answer = json.loads(json.dumps(solve(problem, **options), allow_nan=False))
    assert answer["objective"] == pytest.approx(recount(problem, answer), rel=1e-12, abs=0)
    assert answer["paper_objective"] <= answer["objective"] <= answer["bound"]
    return answer


@pytest.mark.parametrize("case", CASES, ids=BY_NAME)
def test_reference_optima(case):
    answer = checked(case["input"], exact=True)
    assert answer["objective"] == case["expected"]["optimal_offloaded_traffic"]
    assert answer["traffic_without_caching"] == case["expected"]["traffic_without_caching"]
    assert answer["gap"] < 1e-6


@pytest.mark.parametrize("seed", range(15))
def test_against_brute_force(seed):
    problem = random_problem(seed, 2, 4, LINKS[seed % 5])
    optimum, arrays = brute_force(problem), as_arrays(problem)
    assert checked(problem)["objective"] == pytest.approx(optimum)
    plan, bound = exact.solve_exactly(arrays, 60)
    assert (arrays.offloaded(plan), bound) == pytest.approx((optimum, optimum))
    random = np.random.default_rng(seed)
    for scale in np.geomspace(1, 300, 20):
        prices = Prices(scale * random.random(3), np.maximum(random.random((3, 3)), np.eye(3)))
        assert upper_bound(arrays, prices) >= optimum * (1 - 1e-12)


def test_the_heuristics_and_the_bound_are_near_the_optimum():
    losses, excesses = [], []
    for seed, links in enumerate(LINKS * 2):
        problem = random_problem(seed, 3, 10, links)
        answer, optimum = checked(problem), exact.solve_exactly(as_arrays(problem), 60)[1]
        losses.append(1 - answer["objective"] / optimum)
        excesses.append(answer["bound"] / optimum - 1)
    assert np.mean(losses) < 0.005 and max(losses) < 0.03
    assert min(excesses) > -1e-7 and np.mean(excesses) < 0.08


def test_a_catalogue_beyond_the_search_and_the_price_sample():
    problem = random_problem(1, 10, 3000, "very tight")
    answer = checked(problem)
    assert answer["gap"] < 0.05 and answer["objective"] > answer["paper_objective"]


@pytest.mark.parametrize("seed", range(4))
def test_nothing_is_routed_to_a_station_that_does_not_ask_for_it(seed):
    problem = random_problem(seed, 3, 8, "tight")
    rate = problem["request_rates"] * (np.random.default_rng(seed).random((4, 8)) < 0.5)
    for route in checked(problem | {"request_rates": rate.tolist()})["routes"]:
        assert rate[route["to"], route["contents"]].all()


def test_the_bound_is_tight_when_all_contents_and_cells_are_alike():
    rates = np.random.default_rng(0).uniform(90, 110, (7, 1200))
    links = np.full(6, np.inf), np.full((6, 6), np.inf)
    assert solver.place(np.ones(1200), rates, np.full(7, 40), *links).gap < 0.01


def test_the_same_problem_gets_the_same_answer():
    assert solve(TIGHT) == solve(TIGHT)


def test_algorithm_1_takes_loads_in_falling_order_over_the_emptiest_link():
    """Cell 3 needs loads of 5, 4 and 3; both others hold them, with links of 6 and 7."""
    rate = np.array([[0, 0, 0], [1, 1, 1], [1, 1, 1], [3, 5, 4.0]])
    link = np.zeros((4, 4))
    link[:3, 3] = 3, 6, 7
    plan = paper_plan(HierarchicalProblem(np.ones(3), rate, np.array([1, 3, 3, 0.0]), link))
    assert plan.source[3].tolist() == [0, 2, 1]
    assert plan.holds[0].tolist() == [True, False, False]


def test_the_papers_method_duplicates_where_sharing_would_serve_all():
    answer = checked(BY_NAME["two_cells_by_hand"])
    assert (answer["paper_objective"], answer["objective"]) == (5 + 4 + 3 + 3, 19)


def test_one_large_content_displaces_many_small_ones():
    problem = one_cache([1] * 30 + [100], [3] * 30 + [2], 100)
    assert checked(problem)["placement"] == [[30]]


@pytest.mark.parametrize(("byte", "rate"), [(2.0**60, 1), (1e-15, 1e-20), (1e9, 1e-12), (0.1, 0.3)])
def test_units_do_not_matter(byte, rate):
    factors = [byte, rate, byte, byte * rate, byte * rate]
    scaled = {
        key: (np.array(TIGHT[key]) * factor).tolist()
        for key, factor in zip(TIGHT, factors, strict=True)
    }
    answer = checked(scaled, exact=True)
    assert answer["objective"] / (byte * rate) == pytest.approx(155) and answer["gap"] < 1e-6


def test_a_cache_that_is_one_byte_short_of_a_petabyte():
    problem = one_cache([5e14, 5e14, 4e14], [3, 3, 1], 1e15 - 1)
    answer = checked(problem, exact=True)
    assert answer["objective"] == 19e14 and answer["gap"] < 1e-6


def test_decimal_sizes_fill_a_cache_exactly():
    assert checked(one_cache([0.1, 0.2], [1, 1], 0.3))["placement"] == [[0, 1]]


@pytest.mark.parametrize("key", ["content_sizes", "request_rates", "cache_sizes"])
def test_nothing_to_gain(key):
    answer = checked(TIGHT | {key: np.zeros_like(TIGHT[key]).tolist()}, exact=True)
    assert (answer["objective"], answer["bound"], answer["gap"]) == (0, 0, 0)


def test_a_time_limit_leaves_the_heuristics_answer_and_its_gap(caplog):
    answer = checked(TIGHT, exact=True, time_limit=1e-9)
    assert answer == solve(TIGHT) and answer["gap"] > 0 and "time limit" in caplog.text


def test_a_problem_too_large_for_highs_says_so(monkeypatch, caplog):
    monkeypatch.setattr(solver, "MOST_EXACT_ROUTES", 10)
    assert checked(TIGHT, exact=True)["gap"] > 0 and "exact solver takes up to 10" in caplog.text


def test_what_highs_prints_stays_off_standard_output(monkeypatch, capfd):
    highs = milp.milp

    def chatty(*arguments, **options):
        os.write(1, b"debugging\n")
        return highs(*arguments, **options)

    monkeypatch.setattr(milp, "milp", chatty)
    exact.solve_exactly(as_arrays(TIGHT), 60)
    os.write(1, b"the answer")
    assert capfd.readouterr().out == "the answer"


def test_the_call_on_arrays_with_unlimited_links():
    links = np.full(2, np.inf), np.full((2, 2), np.inf)
    rates = np.array([[0, 0, 1], [5, 3, 1], [4, 3, 2]])
    solution = solver.place(np.ones(3), rates, np.ones(3), *links)
    assert solution.offloaded == 19 and solution.source[1].tolist() == [1, 2, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cache_sizes": None}, "cache_sizes"),
        ({"cache_size": [1]}, "Did you mean 'cache_sizes'"),
        ({"cache_sizes": [1, 2, 3]}, "request_rates has 4 entries"),
        ({"cache_sizes": [1] * 102}, "100 or fewer"),
        ({"content_sizes": [1, -1, 1, 1, 1, 1]}, r"content_sizes\[1\]"),
        ({"macro_link_capacities": [1, float("nan"), 1]}, r"macro_link_capacities\[1\]"),
        ({"macro_link_capacities": [1, float("inf"), 1]}, r"macro_link_capacities\[1\]"),
        ({"femto_link_capacities": [[0, 1, 1], [1, 0], [1, 1, 0]]}, r"femto_link_capacities\[1\]"),
    ],
)
def test_bad_problems_are_refused_by_key(change, message):
    with pytest.raises(InputError, match=message):
        solve(TIGHT | change)


@pytest.mark.parametrize("seconds", [0, -1, float("nan")])
def test_bad_time_limits_are_refused(seconds):
    with pytest.raises(InputError, match="time limit"):
        solve(TIGHT, exact=True, time_limit=seconds)
