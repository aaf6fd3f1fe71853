"""Liao et al.'s (25): cells share packets, and the macro station sends the rest by unicast."""

from cellcache.arrays import Floats
from cellcache.evaluation.coded.replay import strategy_of
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.placement.coded.holders import choose_holders
from cellcache.placement.coded.problem import CodedProblem, Refill


def _place(problem: CodedProblem, refill: Refill, arrangement: Arrangement) -> Floats:
    return choose_holders(problem, arrangement.clusters, multicast=False, refill=refill)[0]


STRATEGY = strategy_of(CodedScheme(_place, multicast=False))
