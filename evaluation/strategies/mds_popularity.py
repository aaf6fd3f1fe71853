"""Liao et al.'s baseline: each cell's most popular items, with multicast."""

from cellcache.arrays import Floats
from cellcache.evaluation.coded.replay import strategy_of
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.placement.coded.closed_forms import most_popular
from cellcache.placement.coded.problem import CodedProblem, Refill


def _place(problem: CodedProblem, refill: Refill, arrangement: Arrangement) -> Floats:
    return most_popular(problem, refill)


STRATEGY = strategy_of(CodedScheme(_place))
