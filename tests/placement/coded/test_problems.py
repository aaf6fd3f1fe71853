"""`cellcache solve mds-*` on problem files."""

import json
from pathlib import Path

import numpy as np
import pytest

from cellcache import plugins
from cellcache.errors import InputError
from cellcache.placement.coded.clusters import Layout
from cellcache.placement.coded.delivery import priced
from cellcache.placement.problems.coded import CodedFile

SCHEMES = [name for name in plugins.names("problem") if name.startswith("mds-")]
CASES = json.loads((Path(__file__).parents[2] / "reference/coded.json").read_text())
SMALL = CASES[0]["input"]


def solve(scheme, problem):
    answer = plugins.find("problem", scheme).load()(problem)
    return json.loads(json.dumps(answer, allow_nan=False))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_cases(case):
    problem, file = case["input"], CodedFile(case["input"])
    probe, both = np.array(case["probe_fractions"], float), "mds-multicast-cooperative"
    found = {
        "multicast_load_empty_caches": solve("mds-multicast", problem)["without_caching"],
        "probe_multicast_load": priced(file.problem, file.load_only(True), probe).objective,
        "probe_unicast_load": priced(file.problem, file.load_only(False), probe).objective,
        "optimal_unicast_load": solve("mds-unicast", problem)["objective"],
        "optimal_noncooperative_cost": solve("mds-unicast", problem)["noncooperative_cost"],
        "optimal_multicast_load": solve("mds-multicast", problem)["objective"],
        "optimal_cooperative_cost": solve("mds-cooperative", problem)["objective"],
        "optimal_multicast_cooperative_cost": solve(both, problem)["objective"],
        "optimal_multicast_cooperative_cost_all_links": solve(
            both, problem | {"all_links": True, "method": "cutting-planes"}
        )["objective"],
        "optimal_cluster_cost": solve("mds-cluster", problem)["objective"],
    }
    assert found == pytest.approx(case["expected"], rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_answers_are_consistent(scheme):
    problem = CASES[-1]["input"]
    capacities = [10, 80, 0, 45.5, 60]
    shared, fixed = solve(scheme, problem), solve(scheme, problem | {"cache_sizes": capacities})
    assert sum(shared["cache_sizes"]) == pytest.approx(problem["total_cache_budget"])
    assert (np.array(fixed["cache_sizes"]) <= np.array(capacities) + 1e-9).all()
    assert (np.array(fixed["packets"]["cache_sizes"]) <= capacities).all()
    for answer in (shared, fixed):
        assert answer["optimal"]
        assert answer["cache_sizes"] == pytest.approx(
            np.dot(answer["placement"], problem["file_sizes"])
        )
        assert answer["objective"] <= answer["uncoded_objective"] + 1e-9
        assert answer["packets"]["loss"] < 0.02 * answer["objective"]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("storage", [{}, {"cache_sizes": [1, 0]}])
@pytest.mark.parametrize(
    "nothing",
    [{"users_per_cell": [0, 0]}, {"file_sizes": [0, 0]}, {"popularity": [[0, 0], [0, 0]]}],
)
def test_no_demand_costs_nothing(scheme, storage, nothing):
    assert solve(scheme, SMALL | storage | nothing)["objective"] == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_units_do_not_matter(scheme):
    problem = CASES[-1]["input"] | {"cache_sizes": [10, 80, 5, 45.5, 60]}
    scaled = {key: np.multiply(problem[key], 1e9) for key in ("file_sizes", "cache_sizes")}
    scaled |= {key: np.multiply(problem[key], 1e-12) for key in problem if key.endswith("costs")}
    answer = solve(scheme, problem)
    factor = 1e9 if answer["objective"] == pytest.approx(answer["backhaul_load"]) else 1e-3
    assert solve(scheme, problem | scaled)["objective"] == pytest.approx(
        answer["objective"] * factor
    )


def test_positions_give_costs_and_clusters():
    demand = {key: value for key, value in CASES[4]["input"].items() if "cost" not in key}
    del demand["clusters"]
    placed = demand | {"positions": [[10, 0], [0, -30], [8, 6], [0, 30]], "annuli": 2}
    answer = solve("mds-cluster", placed)
    assert answer["clusters"] == [[0, 2], [1], [3]]  # 60 apart is dearer than the macro station
    by_hand = {
        "clusters": [[0, 2], [1], [3]],
        "cluster_macro_unit_costs": [200, 1800, 1800],
        "cluster_sharing_unit_costs": [40, 0, 0],
    }
    assert answer["objective"] == pytest.approx(solve("mds-cluster", demand | by_hand)["objective"])


def test_clusters_partition_the_cells_within_their_annuli():
    for seed in range(10):
        layout = Layout(np.random.default_rng(seed).normal(size=(25, 2)))
        rings, clusters = layout.annuli(4), layout.clusters(4, 3)
        assert sorted(np.concatenate([cluster.cells for cluster in clusters])) == list(range(25))
        for cluster in clusters:
            assert len(cluster.cells) <= 3
            assert cluster.sharing_cost < cluster.macro_cost
            assert any(set(cluster.cells) <= set(ring) for ring in rings)


@pytest.mark.parametrize(
    ("scheme", "change", "message"),
    [
        ("mds-multicast", {"popularity": [[0.5, 1.5], [0, 0]]}, r"popularity\[0\]\[1\] is 1.5"),
        ("mds-multicast", {"total_cache_budget": None}, "total_cache_budget"),
        ("mds-multicast", {"cache_size": [1, 1]}, "Did you mean 'cache_sizes'"),
        ("mds-multicast", {"packets_per_file": 0}, "packets_per_file"),
        ("mds-cooperative", {"sharing_unit_costs": [[0, 1]]}, "each of the 2 cells"),
        ("mds-multicast-cooperative", {"method": "simplex"}, "Unknown method"),
        ("mds-cluster", {"clusters": [[0]]}, "each of the 2 cells once"),
        ("mds-cluster", {"clusters": [[0, 1], [1]]}, "check 1"),
        ("mds-cluster", {"clusters": [[0, 1], []]}, "empty cluster"),
    ],
)
def test_bad_problems_are_refused(scheme, change, message):
    with pytest.raises(InputError, match=message):
        solve(scheme, SMALL | change)


def test_listing_the_profiles_of_many_cells_is_refused():
    problem = {
        "file_sizes": [1],
        "popularity": [[0.5]] * 70,
        "users_per_cell": [1] * 70,
        "total_cache_budget": 0.1,
        "positions": [[cell, 1] for cell in range(70)],
        "method": "enumeration",
    }
    with pytest.raises(InputError, match="cutting planes"):
        solve("mds-multicast-cooperative", problem)


def test_the_direct_cluster_optimum_stands_beside_the_papers():
    answer, direct = (
        solve(name, CASES[-1]["input"]) for name in ("mds-cluster", "mds-cluster-direct")
    )
    assert answer["direct_objective"] == direct["objective"] < answer["objective"]


def test_an_unfinished_search_is_said_aloud(caplog):
    solver = plugins.find("problem", "mds-cooperative").load()
    assert solver(CASES[-1]["input"])["optimal"] and not caplog.text
    assert not solver(CASES[-1]["input"], time_limit=1e-9)["optimal"]
    assert "gap of 100%" in caplog.text


def test_the_printed_budget_and_the_choice_per_profile_stand_beside_the_objective():
    problem = CASES[-1]["input"]
    clustered = solve("mds-cluster", problem)
    assert clustered["as_printed"]["objective"] < clustered["objective"]
    assert sum(clustered["as_printed"]["cache_sizes"]) > problem["total_cache_budget"]
    both = solve("mds-multicast-cooperative", problem | {"per_profile": True})
    unicast = solve("mds-cooperative", problem)["objective"]
    assert both["per_profile"]["objective"] <= min(both["objective"], unicast) + 1e-9
    assert both["per_profile"]["gap"] < 1e-6
