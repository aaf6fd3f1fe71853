"""Reactive policies as strategies. They start with the log, and store only what passes by."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cellcache.arrays import Ints
from cellcache.demand import Demand
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.playback import score_contents
from cellcache.evaluation.policies._policy import Policy
from cellcache.evaluation.policy_engine import run_policy
from cellcache.evaluation.pooled import pooled_network, pooled_outcome
from cellcache.evaluation.routing import Router, new_router
from cellcache.evaluation.served import ORIGIN, Fills
from cellcache.evaluation.strategy import Demands, Deployment, Setup, Strategy
from cellcache.evaluation.tables import summarise
from cellcache.placement.contents import Contents


def strategy_of(policy: Policy, *, copy_down: bool = False, pooled: bool = False) -> Strategy:
    if pooled:
        return Strategy(partial(_replay_pooled, policy), kind="pooled")
    deployment = Deployment(partial(_plan_next, policy, copy_down), score_contents)
    return Strategy(partial(_replay, policy, copy_down), deployment=deployment, kind="reactive")


def _run(policy: Policy, copy_down: bool, setup: Setup, *, audit: bool) -> tuple[Router, Ints]:
    router, seed = new_router(setup.trace, setup.network), setup.settings.seed
    capacity = setup.network.capacity
    return router, run_policy(policy, router, capacity, copy_down=copy_down, seed=seed, audit=audit)


def _replay(policy: Policy, copy_down: bool, setup: Setup, _: Demands) -> Outcome:
    router, journal = _run(policy, copy_down, setup, audit=setup.settings.audit)
    outcome = summarise(setup.trace, setup.network, router.served(0), Fills.none())
    held = Contents.of_table(router.holds)
    changes = Changes.net_of(journal) if setup.settings.audit else None
    return replace(outcome, changes=changes, held=held, next=held)


def _replay_pooled(policy: Policy, setup: Setup, _: Demands) -> Outcome:
    pooled = replace(setup, network=pooled_network(setup.network))
    router, _journal = _run(policy, False, pooled, audit=False)
    return pooled_outcome(setup, router.source != ORIGIN)


def _plan_next(
    policy: Policy,
    copy_down: bool,
    setup: Setup,
    demand: Demand | None,
    held: Contents,
    choices: Mapping[str, Any],
) -> Contents:
    """What the policy holds after the longer log, whatever stood before."""
    router, _ = _run(policy, copy_down, setup, audit=False)
    return Contents.of_table(router.holds)
