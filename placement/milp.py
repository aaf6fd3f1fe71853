"""Mixed-integer programmes for HiGHS, whose capacities must hold exactly."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array, csr_array

from cellcache.arrays import Bools, Floats, Ints

Term = tuple[Ints | int, Ints, Floats | float]
"""Rows, variables and coefficients, which broadcast."""


def minimise(
    cost: Floats,
    is_integer: Bools,
    most: Floats | float,
    constraints: list[LinearConstraint],
    cuts_against: Callable[[Bools], list[LinearConstraint]],
    *,
    deadline: float,
    gap: float,
) -> tuple[Bools | None, float]:
    """The variables that are 1 in the best solution found by `deadline`, and a lower bound.

    HiGHS may overfill a capacity by its tolerance. It is then run again with `cuts_against` that
    solution. The solution is None if no sound one was found.
    """
    bound = -np.inf
    while (seconds := deadline - time.monotonic()) > 0:
        with _silenced_stdout():
            result = milp(
                cost,
                integrality=is_integer,
                bounds=Bounds(0, most),
                constraints=constraints,
                options={"time_limit": seconds, "mip_rel_gap": gap},
            )
        if result.x is None:
            break
        bound, chosen = max(bound, float(result.mip_dual_bound)), result.x > 0.5
        if not (cuts := cuts_against(chosen)):
            return chosen, bound
        constraints = constraints + cuts
    return None, bound


def matrix(variables: int, *terms: Term, rows: int | None = None) -> csr_array:
    """The sparse sum of `terms`. By default it has as many rows as they use."""
    parts = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
    row, variable, value = (np.concatenate(part, axis=None) for part in parts)
    shape = (rows or row.max(initial=0) + 1, variables)
    return coo_array((value, (row, variable)), shape, float).tocsr()


def cover(weight: Floats, limit: float) -> Ints:
    """The fewest indices whose weights exceed `limit`. Not all of them can be chosen."""
    heaviest = np.argsort(-weight)[: np.count_nonzero(weight)]
    return heaviest[: np.count_nonzero(weight[heaviest].cumsum() <= limit) + 1]


def scale_to(bits: int, value: Floats) -> Floats:
    """The factor that brings `value` just under 2 ** `bits`: a power of two, so nothing rounds."""
    return np.ldexp(1.0, np.minimum(bits - np.frexp(value)[1], 1000))


@contextmanager
def _silenced_stdout() -> Iterator[None]:
    """HiGHS prints some debugging lines from C++, whatever its options say."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
