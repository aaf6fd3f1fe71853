"""The fast methods against brute force and a literal linear programme."""

from itertools import compress, product

import numpy as np
import pytest
from coded_peers import (
    enumerated_cost,
    enumerated_optimum,
    profiles,
    random_clusters,
    random_costs,
    random_problem,
)

from cellcache.errors import InputError
from cellcache.placement.coded import schemes
from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.delivery import Delivery, file_costs, priced
from cellcache.placement.coded.holders import choose_holders
from cellcache.placement.coded.knapsack import unicast
from cellcache.placement.coded.problem import CodedProblem, Refill, Storage
from cellcache.placement.coded.rounding import code_lengths, round_to_packets

SEEDS = range(24)
both_storages = pytest.mark.parametrize("fixed", [False, True], ids=["shared", "fixed"])


def load(problem, multicast):
    return Delivery.of(np.ones(problem.cells), None, multicast)


def check(problem, delivery, solution, **restrictions):
    """The solution is feasible, costs what it says, and is the optimum."""
    assert (
        problem.storage.used(solution.fractions, problem.sizes) <= problem.storage.room + 1e-9
    ).all()
    assert 0 <= solution.fractions.min() <= solution.fractions.max() <= 1
    recounted = enumerated_cost(problem, delivery, solution.fractions, solution.reach)
    optimum = enumerated_optimum(problem, delivery, **restrictions)
    assert [solution.objective, solution.bound, recounted] == pytest.approx([optimum] * 3, abs=1e-6)


@pytest.mark.parametrize("multicast", [False, True])
def test_costs_equal_the_sum_over_request_profiles(multicast):
    for seed in SEEDS:
        problem, random = random_problem(seed), np.random.default_rng(seed)
        delivery = Delivery.of(*random_costs(seed, problem.cells), multicast)
        fractions, wanted = random.integers(0, 5, (2, *problem.asked.shape)) / 4
        reach = priced(problem, delivery, fractions, wanted).reach
        coded, uncoded = (
            file_costs(delivery, problem.asked, fractions, reach, coded) @ problem.sizes
            for coded in (True, False)
        )
        assert coded == pytest.approx(enumerated_cost(problem, delivery, fractions, reach))
        assert uncoded == pytest.approx(enumerated_cost(problem, delivery, fractions, reach, False))
        assert coded <= uncoded + 1e-9  # Lemmas 5 and 7


@both_storages
def test_unicast_and_multicast(fixed):
    for seed in SEEDS:
        problem = random_problem(seed, fixed)
        check(problem, load(problem, False), schemes.solve_unicast(problem))
        check(problem, load(problem, True), schemes.solve_multicast(problem))


@both_storages
def test_cooperative(fixed):
    for seed in SEEDS:
        problem = random_problem(seed, fixed)
        costs = random_costs(seed, problem.cells)
        check(problem, Delivery.of(*costs, False), schemes.solve_cooperative(problem, *costs))


@both_storages
@pytest.mark.parametrize("method", ["enumeration", "cutting-planes"])
def test_multicast_cooperative(fixed, method):
    for seed in SEEDS[:16]:
        problem = random_problem(seed, fixed)
        costs = random_costs(seed, problem.cells)
        found = schemes.solve_multicast_cooperative(problem, *costs, all_links=True, method=method)
        check(problem, Delivery.of(*costs, True), found)


@both_storages
def test_clusters(fixed):
    for seed in SEEDS:
        problem = random_problem(seed, fixed, most_cells=6)
        clusters = random_clusters(seed, problem.cells)
        equal = schemes.solve_cluster(problem, clusters)
        check(problem, Delivery.of_clusters(clusters), equal, equal_in_group=True)
        for multicast in (False, True):
            direct = schemes.solve_cluster_direct(problem, clusters, multicast=multicast)
            check(problem, Delivery.of_clusters(clusters, multicast), direct)


def test_39e_as_printed_charges_one_cell_of_each_cluster():
    overspent = []
    for seed in SEEDS:
        problem = random_problem(seed, most_cells=6)
        clusters = random_clusters(seed, problem.cells)
        printed = schemes.solve_cluster(problem, clusters, as_printed=True)
        charged = [cluster.cells[0] for cluster in clusters]
        optimum = enumerated_optimum(problem, Delivery.of_clusters(clusters), True, charged=charged)
        assert printed.objective == pytest.approx(optimum, abs=1e-6)
        overspent.append((printed.fractions @ problem.sizes).sum() - problem.storage.room[0])
    assert max(overspent) > 1


@both_storages
def test_the_choice_per_profile_is_the_best_of_all_choices(fixed):
    gains = []
    for seed in range(8):
        random, cells = np.random.default_rng(seed), 2 + seed % 2
        sizes, room = random.uniform(1, 2, 7 - 2 * cells), random.uniform(0, 1.5, cells)
        storage = Storage.fixed(room) if fixed else Storage.shared(room.sum(), cells)
        problem = CodedProblem(sizes, random.random((cells, len(sizes))), storage)
        costs = 3.0 ** np.arange(cells), random_costs(seed, cells)[1]
        delivery = Delivery.of(*costs, True).with_cheap_links()
        shared = [askers for askers, _ in profiles(range(cells), np.ones(cells)) if askers[1:]]
        pairs = list(product(shared, range(len(sizes))))
        optima = [
            enumerated_optimum(problem, delivery, by_unicast=list(compress(pairs, chosen)))
            for chosen in product((False, True), repeat=len(pairs))
        ]
        found = schemes.solve_per_profile(problem, *costs)
        assert [found.objective, found.bound] == pytest.approx([min(optima)] * 2, abs=1e-6)
        gains.append(min(optima[0], optima[-1]) - found.objective)
    assert max(gains) > 1e-3
    many = CodedProblem(np.ones(1), np.ones((40, 1)), Storage.shared(1, 40))
    with pytest.raises(InputError, match="at most 10 cells"):
        schemes.solve_per_profile(many, np.ones(40), np.ones((40, 40)))


@both_storages
def test_replanning_is_optimal_for_delivery_plus_fills(fixed):
    for seed in SEEDS:
        problem = random_problem(seed, fixed)
        held = np.random.default_rng(seed).integers(0, 5, problem.asked.shape) / 4
        held = problem.storage.shrink(held, problem.sizes) if seed % 3 else held
        refill = Refill(held, 0.1)
        everyone = [Cluster(np.arange(problem.cells), 1.0)]
        for multicast, fractions in (
            (True, choose_holders(problem, everyone, True, refill)[0]),
            (False, unicast(problem, np.ones(problem.cells), refill)),
        ):
            delivery = load(problem, multicast)
            fills = refill.cost * np.maximum(fractions - held, 0).sum(axis=0) @ problem.sizes
            cost = priced(problem, delivery, fractions).objective + fills
            optimum = enumerated_optimum(problem, delivery, refill=refill)
            assert cost == pytest.approx(optimum, abs=1e-6)


def test_the_simplex_meets_the_envelope_when_given_its_cache_sizes():
    random = np.random.default_rng(0)
    sizes, asked = random.uniform(1, 500, 400), random.random((20, 400)) ** 8
    shared = schemes.solve_multicast(CodedProblem(sizes, asked, Storage.shared(4e5, 20)))
    storage = Storage.fixed(shared.fractions @ sizes)
    fixed = schemes.solve_multicast(CodedProblem(sizes, asked, storage))
    assert [fixed.objective, fixed.bound] == pytest.approx([shared.objective] * 2, rel=1e-8)


def test_out_of_time_the_answer_is_feasible_and_owns_up():
    problem = random_problem(4)
    costs = random_costs(4, problem.cells)
    late = schemes.solve_multicast_cooperative(problem, *costs, time_limit=0)
    assert late.objective >= schemes.solve_multicast_cooperative(problem, *costs).objective
    assert late.gap == 1
    assert (late.fractions @ problem.sizes).sum() <= problem.storage.room[0] + 1e-9


def test_baselines_by_hand():
    asked = np.array([[0.5, 0.2], [0.1, 0.4]])
    problem = CodedProblem(np.array([2.0, 4.0]), asked, Storage.shared(6, 2))
    assert schemes.solve_baseline(problem, False).fractions.tolist() == [[0.5, 0.5], [0.5, 0.5]]
    assert schemes.solve_baseline(problem, True).fractions.tolist() == [[1, 0.25], [0, 0.75]]
    linked = Delivery.of(np.array([4.0, 4.0]), np.ones((2, 2)), multicast=True)
    shared_halves = 0.5 * asked.sum(axis=0) @ problem.sizes
    assert schemes.solve_baseline(problem, False, linked).objective == pytest.approx(shared_halves)


@both_storages
def test_rounding_keeps_the_budget_and_loses_at_most_a_packet_a_cell(fixed):
    for seed, packets in product(SEEDS, (1, 7)):
        problem = random_problem(seed, fixed)
        clusters = random_clusters(seed, problem.cells)
        delivery, solution = (
            Delivery.of_clusters(clusters),
            schemes.solve_cluster(problem, clusters),
        )
        rounded = round_to_packets(problem, delivery, solution, packets)
        counts = np.rint(rounded.fractions * packets)
        assert (counts / packets == rounded.fractions).all()
        assert (problem.storage.used(counts, problem.sizes) <= problem.storage.room * packets).all()
        assert np.abs(counts - solution.fractions * packets).max() < 1
        recounted = enumerated_cost(problem, delivery, rounded.fractions, rounded.reach)
        assert rounded.objective == pytest.approx(recounted)


def test_rounding_spends_what_it_frees():
    problem = CodedProblem(np.ones(4), np.array([[0.1, 0.9, 0.5, 0.2]]), Storage.shared(2, 1))
    rounded = round_to_packets(
        problem, load(problem, True), schemes.solve_baseline(problem, False), 1
    )
    assert rounded.fractions.tolist() == [[0, 1, 1, 0]]


def test_a_cache_one_byte_short_of_a_file_does_not_get_its_last_packet():
    problem = CodedProblem(np.array([1e9]), np.ones((1, 1)), Storage.shared(1e9 - 1, 1))
    rounded = round_to_packets(problem, load(problem, True), schemes.solve_multicast(problem), 32)
    assert rounded.fractions.tolist() == [[31 / 32]]


def test_code_lengths_follow_section_two():
    problem = CodedProblem(np.ones(1), np.ones((2, 1)), Storage.shared(1, 2))
    fractions = np.array([[0.5], [0.25]])
    linked = Delivery.of(np.ones(2), np.zeros((2, 2)), multicast=True)
    assert code_lengths(priced(problem, load(problem, True), fractions), 8) == [4 + 2 + 8 - 2]
    assert code_lengths(priced(problem, linked, fractions), 8) == [4 + 2 + 8 - 6]


@pytest.mark.parametrize(
    ("sizes", "asked"), [([1], [[1.5]]), ([-1], [[0.5]]), ([1, 1], [[0.5]]), ([1], [[np.nan]])]
)
def test_bad_arrays_are_refused(sizes, asked):
    with pytest.raises(InputError):
        CodedProblem(np.array(sizes), np.array(asked), Storage.shared(1, 1))
