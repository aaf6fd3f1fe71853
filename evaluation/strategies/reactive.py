"""Reactive policies as strategies. They start with the log, and store only what passes by."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Bools
from cellcache.columns import looked_up
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Fills, Served, summarise
from cellcache.evaluation.policies.policy import Policy
from cellcache.evaluation.replay.caches import run_policy
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.network import pooled_network
from cellcache.evaluation.replay.routing import score_contents, served_so_far
from cellcache.evaluation.replay.stock import reactive_router, served_by
from cellcache.evaluation.replay.strategy import Choices, Demands, Kind, Scenario, Strategy
from cellcache.placement.contents import Contents
from cellcache.placement.lookup import Router
from cellcache.placement.network import MACRO, ORIGIN


class Reactive(Strategy):
    """A policy in every cache. With `copy_down`, a cell stores only what the macro cache has."""

    kind: Kind = "reactive"
    handles_many_cells = True
    deployable = True

    def __init__(self, policy: Policy, copy_down: bool = False) -> None:
        self._policy, self._copy_down = policy, copy_down

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        audit = scenario.settings.audit
        router, changes = _run(self._policy, scenario, self._copy_down, audit)
        served, server = served_so_far(router, 0), scenario.network.server
        if server and server.slice_bytes:  # Plans have whole items, but the caches hold slices.
            served = served_by(self._policy, scenario, 0, self._copy_down, scenario.settings.seed)
        outcome = summarise(scenario.trace, scenario.network, served, Fills.none())
        held = router.holdings.contents()
        return replace(outcome, changes=changes if audit else None, held=held, next=held)

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        """What the policy holds after the longer log, whatever stood before."""
        return _run(self._policy, scenario, self._copy_down)[0].holdings.contents()

    def score_standing(
        self, scenario: Scenario, first_row: int, held: Contents
    ) -> dict[str, float]:
        return score_contents(scenario, first_row, held)


class Pooled(Strategy):
    """A policy in one cache with the whole network's capacity: the hardest opponent in hits."""

    kind: Kind = "pooled"
    handles_many_cells = True

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        pooled = replace(scenario, network=pooled_network(scenario.network))
        served = served_by(self._policy, pooled, seed=scenario.settings.seed)
        return summarise(scenario.trace, scenario.network, served, Fills.none())


def pooled_outcome(scenario: Scenario, hits: Bools) -> Outcome:
    """The outcome of a cache at the macro station that serves the requests marked in `hits`."""
    source = looked_up(np.array([ORIGIN, MACRO], np.int32), hits.view(np.int8))
    return summarise(scenario.trace, scenario.network, Served(0, source), Fills.none())


def _run(
    policy: Policy, scenario: Scenario, copy_down: bool = False, audit: bool = False
) -> tuple[Router, Changes]:
    router, seed = reactive_router(scenario.trace, scenario.network), scenario.settings.seed
    capacity = scenario.network.capacity
    return router, run_policy(policy, router, capacity, copy_down=copy_down, seed=seed, audit=audit)
