"""`cellcache solve probabilistic`: Liu and Yang's Problem 1, from and to JSON objects."""

from collections.abc import Mapping
from typing import Any, cast, get_args

import numpy as np
from pydantic import ValidationError

from cellcache.arrays import Floats
from cellcache.errors import InputError
from cellcache.placement.probabilistic.drawing import draw_caches
from cellcache.placement.probabilistic.paper import most_share
from cellcache.placement.probabilistic.policies import chances, optimise
from cellcache.placement.probabilistic.problem import ClosedForm, ProbabilisticProblem
from cellcache.placement.problem_file import MOST_VALUES, ProblemFile
from cellcache.placement.settings import PolicyName, RadioSettings

_KEYS = ("popularity", "cache_size_files", "policy", "helpers", "seed", *RadioSettings.model_fields)
_POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)
_ROUNDING = 0.01
_OPTIMAL_GAP = 1e-3


def solve(
    problem: Mapping[str, Any], exact: bool = False, time_limit: float = 60
) -> dict[str, Any]:
    """The objective is (4) at `placement`, the chance that a helper stores each file."""
    file = ProblemFile(problem, _KEYS)
    form, popularity = ClosedForm.of(_radio(file)), _popularity(file)
    capacity, policy = (
        file.number("cache_size_files"),
        cast(PolicyName, file.choice("policy", _POLICIES)),
    )
    offsets = _offsets(file, len(popularity), capacity)
    size = np.ones(len(popularity))
    ranked = ProbabilisticProblem.of(form, popularity, size, capacity)
    best, bound = optimise(ranked, exact, time_limit)
    by_policy = {
        name: ranked.in_given_order(best, len(size))
        if name == "optimal"
        else chances(name, form, popularity, size, capacity)
        for name in _POLICIES
    }
    chance = by_policy[policy]
    objective = form.offloading(popularity, chance)
    gap = max(1 - objective / bound, 0) if bound else 0.0
    most_active = form.active_at(most_share(ranked))
    answer = {
        "objective": objective,
        "optimal": gap <= _OPTIMAL_GAP,
        "bound": bound,
        "gap": gap,
        "active_probability": form.active(popularity, chance),
        "active_probability_upper_bound": most_active,
        "lower_bound_value": float(
            popularity @ form.success(most_active)(by_policy["lower-bound"])
        ),
        "constants": {"c1": form.c1, "c2": form.c2, "c3": form.c3},
        "policies": {name: form.offloading(popularity, q) for name, q in by_policy.items()},
        "placement": chance.tolist(),
    }
    if len(offsets):
        caches = draw_caches(chance, int(capacity), offsets)
        answer["caches"] = [np.flatnonzero(row).tolist() for row in caches]
    return answer


def _radio(file: ProblemFile) -> RadioSettings:
    given = {
        key: file.number(key, low=-np.inf) for key in RadioSettings.model_fields if key in file
    }
    try:
        return RadioSettings.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]} is {first['input']:g}. {first['msg']}.") from None


def _popularity(file: ProblemFile) -> Floats:
    popularity = file.array("popularity", "files")
    if abs(popularity.sum() - 1) > _ROUNDING:
        raise InputError(f"popularity sums to {popularity.sum():g}; scale it to sum to 1.")
    return popularity


def _offsets(file: ProblemFile, files: int, capacity: float) -> Floats:
    """One for each helper whose cache is to be drawn."""
    helpers = file.integer("helpers", 0, high=MOST_VALUES // files)
    if helpers and capacity % 1:
        raise InputError(f"cache_size_files is {capacity:g}; to draw helpers, give a whole number.")
    return np.random.default_rng(file.integer("seed", 0)).random(helpers)
