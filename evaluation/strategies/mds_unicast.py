"""Liao et al.'s (6): each cell for itself, with a transmission of its own."""

from cellcache.arrays import Floats
from cellcache.evaluation.coded.replay import strategy_of
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.placement.coded.closed_forms import unicast
from cellcache.placement.coded.problem import CodedProblem, Refill


def _place(problem: CodedProblem, refill: Refill, arrangement: Arrangement) -> Floats:
    return unicast(problem, arrangement.delivery.macro_cost, refill)


STRATEGY = strategy_of(CodedScheme(_place, multicast=False))
