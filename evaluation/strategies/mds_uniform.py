"""Liao et al.'s baseline: as many packets of every known item, with multicast."""

from cellcache.arrays import Floats
from cellcache.evaluation.coded.replay import strategy_of
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.placement.coded.closed_forms import uniform_in_packets
from cellcache.placement.coded.problem import CodedProblem, Refill


def _place(problem: CodedProblem, refill: Refill, arrangement: Arrangement) -> Floats:
    return uniform_in_packets(problem, arrangement.packets, refill)


STRATEGY = strategy_of(CodedScheme(_place, whole_catalog=True))
