"""Stock caches under admission rules, with `warm`'s purges and fills at each plan."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd

from cellcache.arrays import Bools, Floats
from cellcache.datasets.labels import count_codes
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.rates import rate_metrics
from cellcache.evaluation.metrics.tables import Fills, Served, metrics_of, summarise
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.stock import STOCK_POLICIES, Admits, StockCaches, served_by
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario
from cellcache.evaluation.replay.tuning import (
    Adjustment,
    Validation,
    as_outlook,
    hill_climb,
    is_cheaper,
    scaled,
)
from cellcache.evaluation.strategies.proactive import first_guess, pricing_of, resolved_shares
from cellcache.placement.admission import Admission
from cellcache.placement.contents import Action, Contents, Listing
from cellcache.placement.planner.lists import Lists
from cellcache.placement.planner.popularity import Hazards, Tuning

# Shares of the requested bytes that small items, admitted without being listed, may make up.
_UNLISTED_SHARES = (0.01, 0.0, 0.1, 0.4)
_HOPELESS_EXCESS = 0.02
# Leaving a cache alone is safe, so rules must gain two standard errors over that.
_ERRORS_TO_STEER = 2


@dataclass(frozen=True)
class Steering:
    """What is chosen on the validation phase. The first three are as in the planner's `Tuning`."""

    memory: float
    stay: float
    trust: float = 0.55
    list_length: float = 1.3
    """A list's bytes over its cache's. Listed items that nobody asks for take no room."""
    change_price: float = 0.1
    """What an item must gain, in misses, to take another's place on a list."""
    unlisted_up_to_bytes: int = 0
    purges: bool = False
    fills: bool = False
    steers: bool = True

    @classmethod
    def of(cls, choices: Choices) -> Self:
        return cls(**{field.name: choices[field.name] for field in fields(cls)})


class Steered(PlannedStrategy):
    forecaster: str | None = "learned"
    needs_tail = False
    leaves_eviction = True
    weighs_expiry = True

    def tune(self, scenario: Scenario, demands: Demands) -> dict[str, Any]:
        guess, resolved = first_guess(demands(0), scenario), resolved_shares(scenario)
        sizes = _small_sizes(scenario)
        best = Steering(guess.memory, guess.memory / 4, unlisted_up_to_bytes=sizes[0])
        alone = replace(best, steers=False)
        if not (validation := Validation.of(scenario, demands)):
            return asdict(alone) | resolved

        @cache
        def cost(steering: Steering) -> Floats:
            return validation.cost(self, asdict(steering) | resolved)

        by_size = [_setting(unlisted_up_to_bytes=size) for size in sizes[1:]]
        best = hill_climb(best, by_size, cost)
        if cost(best).sum() < cost(alone).sum() * (1 + _HOPELESS_EXCESS):
            best = hill_climb(best, _adjustments(scenario.settings.stock.purge), cost)
        gains = is_cheaper(cost(best), cost(alone), _ERRORS_TO_STEER)
        return asdict(best if gains else alone) | resolved

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        """Without `held`, the caches have served `past` by their own policy."""
        super().start(scenario, choices, past)
        self._steering = steering = Steering.of(choices)
        memory, stay = (span * scenario.sampled_share for span in (steering.memory, steering.stay))
        pricing = pricing_of(scenario, choices)
        self._lists = Lists(
            scenario.network,
            pricing,
            Tuning(memory, memory, stay, trust=steering.trust),
            (past.station, past.item),
            self._hazards,
            length=steering.list_length,
            change_price=steering.change_price,
        )
        self._budget = pricing.budget
        self._admits = _admits(scenario, self._lists.listed, Admission.of(choices))
        standing = Listing.from_contents(held) if held else None
        self._caches = StockCaches(scenario, past, standing.held() if standing else None)
        if standing:
            self._lists.resume(standing.listed())
        self._actions: dict[Action, Contents] = {}
        self._checks: list[Fills] = []

    def _hazards(self, rows: slice) -> Hazards:
        return self.usable.added_to(Hazards.none(), rows) if self.usable else Hazards.none()

    def plan(self, demand: Demand) -> None:
        if not self._steering.steers:
            return
        unlisted = self._lists.plan(as_outlook(demand))
        if self._steering.purges:
            barred = unlisted.part(~self._admits(unlisted.station, unlisted.item))
            self._caches.purge(barred)
            self._actions[Action.EVICT] = barred
        if self._steering.fills:
            wanted = self._lists.worth_filling()
            is_held = self._caches.holds[wanted.item, wanted.station]
            self._actions[Action.KEEP] = wanted.part(is_held)
            # Asking for these first keeps the fills from evicting them.
            self._caches.fetch(wanted.part(is_held), self._admits)
            self._note_checks(wanted.part(is_held))
            absent = wanted.part(~is_held)
            self._actions[Action.FILL] = self._caches.fill(absent, self._admits, self._budget)

    def _note_checks(self, kept: Contents) -> None:
        """`warm`'s request for a copy that has gone stale goes on to the origin."""
        if self.usable:
            before, size = np.full(len(kept.item), len(self.past)), np.zeros(len(kept.item), int)
            self._checks.append(Fills(before, kept.station, kept.station, size, kept.item))

    def react(self, rows: slice) -> None:
        self._lists.count(self.past.station[rows], self.past.item[rows], self._hazards(rows))
        self._caches.serve(self.past, self._admits)

    def contents(self) -> Contents:
        return self._caches.contents()

    def standing(self) -> Listing:
        listed = {Action.ADMIT: Contents.of_table(self._lists.listed)}
        return Listing.of(self.contents(), listed | self._actions)

    def take_changes(self) -> Changes:
        return self._caches.take_changes()

    def serve(self, changes: Changes, first_row: int) -> tuple[Served, Fills]:
        served, fills = super().serve(changes, first_row)
        fills = fills.joined(*self._checks)
        # What the caches start with came with earlier requests.
        return served, fills.part(fills.before > first_row)

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        """In the first plan `warm` loads what the replay holds, as real caches start elsewhere."""
        outcome = super().replay(scenario, demands)
        plan = outcome.next
        assert isinstance(plan, Listing)
        plan.action[(plan.action == Action.ADMIT) & (plan.fraction > 0)] = Action.KEEP
        return outcome

    def report(self, outcome: Outcome, served: Served) -> None:
        """Adds the same caches without rules, under each stock policy, for the verdict."""
        scenario, slots = self.scenario, []
        for name, policy in STOCK_POLICIES.items():
            alone = summarise(
                scenario.trace, scenario.network, served_by(policy, scenario), Fills.none()
            )
            slots.append(alone.tables["slots"].assign(policy=name))
            if name == scenario.settings.stock.policy:
                outcome.tables["stock_rates"] = alone.tables["rates"]
                outcome.record.metrics.update(rate_metrics(alone.tables["rates"], "stock_"))
        outcome.tables["stock"] = pd.concat(slots, ignore_index=True)

    def follow_standing(
        self, scenario: Scenario, first_row: int, held: Contents, choices: Choices
    ) -> tuple[dict[str, float], Contents]:
        trace, standing = scenario.trace, Listing.from_contents(held)
        caches = StockCaches(scenario, trace.head(first_row), standing.held())
        listed = standing.listed()
        is_listed = np.zeros_like(caches.holds)
        is_listed[listed.item, listed.station] = True
        admits = _admits(scenario, is_listed, Admission.of(choices))
        served = caches.serve(trace, admits)
        metrics = metrics_of(trace, scenario.network, served, Fills.none(), first_row)
        return metrics, Listing.of(caches.contents(), {Action.ADMIT: listed})


def _admits(scenario: Scenario, listed: Bools, unlisted: Admission) -> Admits:
    """It follows later changes to `listed`."""
    return lambda station, item: (
        listed[item, station] | unlisted.allows(scenario.network.size[item])
    )


def _small_sizes(scenario: Scenario) -> list[int]:
    """For each of `_UNLISTED_SHARES`, the largest power of two that keeps to it; or 0."""
    trace, size = scenario.trace, scenario.network.size
    requests = count_codes(trace.item[: trace.start_of(Phase.VALIDATION)], len(size))
    power = np.ceil(np.log2(np.maximum(size, 1))).astype(np.int64)
    up_to = np.cumsum(np.bincount(power, requests * size.astype(float)))
    beyond = np.searchsorted(up_to, np.array(_UNLISTED_SHARES) * up_to[-1], side="right")
    return [2 ** (int(at) - 1) if at and up_to[at - 1] else 0 for at in beyond]


def _setting(**values: Any) -> Adjustment[Steering]:
    return lambda base: [replace(base, **values)]


def _adjustments(can_purge: bool) -> Sequence[Adjustment[Steering]]:
    return (
        _setting(fills=True),
        lambda base: (replace(base, list_length=length) for length in (1.15, 1.05)),
        _setting(purges=can_purge, fills=True, list_length=1.0),
        scaled((1.25, 1.7), "list_length"),
        _setting(purges=can_purge),
        scaled([4], "stay"),
        _setting(trust=0.85),
        lambda base: (replace(base, trust=trust) for trust in (0.25, 0.0)),
        scaled((1 / 4, 1 / 16), "memory"),
        _setting(change_price=0.5),
    )
