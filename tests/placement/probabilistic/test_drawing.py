import numpy as np
import pytest
from probabilistic_peers import zipf
from scipy.stats import kstest

from cellcache.placement.probabilistic.drawing import draw_caches, lasting_offsets, priority
from cellcache.placement.probabilistic.policies import chances
from cellcache.placement.probabilistic.problem import ClosedForm
from cellcache.placement.problems.probabilistic import solve
from cellcache.placement.settings import RadioSettings


def policy(name="optimal", skew=0.8):
    return chances(name, ClosedForm.of(RadioSettings()), zipf(200, skew), np.ones(200), 30)


def by_priority(chance, helpers):
    score = priority(chance, lasting_offsets(0, np.arange(helpers), np.arange(200)))
    return score >= np.sort(score, axis=1)[:, [-30]]


@pytest.mark.parametrize("name", ["optimal", "lower-bound", "popular", "uniform"])
def test_drawn_caches_are_full_and_have_the_chances(name):
    chance = policy(name)
    holds = draw_caches(chance, 30, np.linspace(0, 1 - 2**-53, 4000))
    assert (holds.sum(axis=1) == 30).all()
    assert holds.mean(axis=0) == pytest.approx(chance, abs=2 / 4000)


def test_chances_that_leave_room_are_kept_too():
    holds = draw_caches(np.array([0.5, 0, 1, 0.25]), 9, np.arange(8) / 8)
    assert holds.mean(axis=0).tolist() == [0.5, 0, 1, 0.25]


def test_solve_draws_by_its_seed():
    problem = {"popularity": zipf(20, 0.3).tolist(), "cache_size_files": 4, "helpers": 6}
    first, again, other = (solve(problem | {"seed": s}, time_limit=0)["caches"] for s in (0, 0, 1))
    assert first == again != other
    assert [len(files) for files in first] == [4] * 6


def test_offsets_last_and_are_uniform():
    offsets = lasting_offsets(7, np.arange(50), np.arange(400))
    assert (lasting_offsets(7, np.array([3]), np.array([9, 2])) == offsets[3, [9, 2]]).all()
    assert not np.isin(lasting_offsets(8, np.arange(50), np.arange(400)), offsets).any()
    assert kstest(offsets.ravel(), "uniform").pvalue > 0.01


def test_priorities_nearly_keep_the_chances():
    assert by_priority(policy(), 20_000).mean(axis=0) == pytest.approx(policy(), abs=0.012)


def test_a_small_change_moves_hardly_more_files_than_it_must():
    before, after = policy(), policy(skew=0.85)
    fetched = (by_priority(after, 2000) & ~by_priority(before, 2000)).sum(axis=1).mean()
    assert fetched < 1.3 * np.maximum(after - before, 0).sum()
