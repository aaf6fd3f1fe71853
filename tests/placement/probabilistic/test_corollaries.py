"""The paper's statements about its policies, on seeded random networks."""

import numpy as np
import pytest
from probabilistic_peers import zipf

from cellcache.placement.probabilistic.policies import chances
from cellcache.placement.probabilistic.problem import ClosedForm
from cellcache.placement.settings import RadioSettings

FILES = 300
EXTREMES = ["high-density", "low-density"]


class Case:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.popularity = zipf(FILES, random.uniform(0.3, 1.2))
        self.capacity = int(random.integers(10, 100))
        self.radio = {
            "macro_density": random.uniform(0.3, 3),
            "user_density": random.uniform(5, 100),
            "path_loss_exponent": random.uniform(3, 4.5),
            "macro_antennas": int(random.integers(1, 9)),
            "macro_power_dbm": random.uniform(35, 46),
            "sinr_threshold_db": random.uniform(-20, 0),
        }

    def form(self, **change):
        return ClosedForm.of(RadioSettings(**self.radio | change))

    def policy(self, name, **change):
        return chances(name, self.form(**change), self.popularity, np.ones(FILES), self.capacity)


def cases():
    return map(Case, range(25))


def assert_steeper(before, after):
    partial = (np.minimum(before, after) > 0) & (np.maximum(before, after) < 1)
    pairs = partial[:-1] & partial[1:]
    assert pairs.any()
    assert (np.diff(after)[pairs] < np.diff(before)[pairs]).all()


@pytest.mark.parametrize("policy", EXTREMES)
@pytest.mark.parametrize("key", ["macro_density", "macro_power_dbm"])
def test_corollary_1_a_stronger_macro_tier_steepens_the_policy(policy, key):
    for case in cases():
        assert_steeper(case.policy(policy), case.policy(policy, **{key: case.radio[key] + 1}))


@pytest.mark.parametrize("policy", [*EXTREMES, "lower-bound", "optimal"])
def test_corollary_2_a_high_threshold_stores_the_most_popular(policy):
    for case in cases():
        top = np.arange(FILES) < case.capacity
        assert np.abs(case.policy(policy, sinr_threshold_db=90) - top).max() < 1e-6
        assert np.abs(case.policy(policy) - top).max() > 0.1


def test_corollary_3_more_users_steepen_the_lower_bound_policy():
    for case in cases():
        busier = case.policy("lower-bound", user_density=2 * case.radio["user_density"])
        assert_steeper(case.policy("lower-bound"), busier)


@pytest.mark.parametrize(("policy", "users"), [("high-density", 1e12), ("low-density", 0)])
def test_the_extreme_optima_meet_the_conditions_of_optimality(policy, users):
    for case in cases():
        chance = case.policy(policy)
        gradient = case.form(user_density=users).gradient(case.popularity, chance)
        assert chance.sum() == pytest.approx(case.capacity, rel=1e-12)
        assert gradient[chance < 1].max() <= gradient[chance > 0].min() * (1 + 1e-9)
        assert case.policy("lower-bound", user_density=users) == pytest.approx(chance, abs=1e-9)


def test_the_gradient_is_that_of_the_closed_form():
    case = Case(0)
    form, chance = case.form(), np.random.default_rng(0).random(FILES)
    rises = [
        form.offloading(case.popularity, chance + nudge)
        - form.offloading(case.popularity, chance - nudge)
        for nudge in 1e-5 * np.eye(FILES)[:20]
    ]
    assert form.gradient(case.popularity, chance)[:20] == pytest.approx(
        np.divide(rises, 2e-5), rel=1e-5
    )
