"""Liao et al.'s (19): the least backhaul load by multicast."""

from cellcache.arrays import Floats
from cellcache.evaluation.coded.replay import strategy_of
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.holders import choose_holders
from cellcache.placement.coded.problem import CodedProblem, Refill


def _place(problem: CodedProblem, refill: Refill, arrangement: Arrangement) -> Floats:
    unlinked = [Cluster(cluster.cells, cluster.macro_cost) for cluster in arrangement.clusters]
    return choose_holders(problem, unlinked, multicast=True, refill=refill)[0]


STRATEGY = strategy_of(CodedScheme(_place))
