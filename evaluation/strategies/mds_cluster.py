"""Liao et al.'s (39): sharing and multicast within clusters whose cells store alike."""

from cellcache.arrays import Floats
from cellcache.evaluation.coded.replay import strategy_of
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.placement.coded.closed_forms import equal_in_cluster
from cellcache.placement.coded.problem import CodedProblem, Refill


def _place(problem: CodedProblem, refill: Refill, arrangement: Arrangement) -> Floats:
    return equal_in_cluster(problem, arrangement.clusters, refill, arrangement.packets)


STRATEGY = strategy_of(CodedScheme(_place, clustered=True))
