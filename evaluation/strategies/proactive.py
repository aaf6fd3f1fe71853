"""The product's own strategy: the planner, tuned on the validation phase."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from functools import cache
from typing import Any

from cellcache.arrays import Floats
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.policies.arc import ARC
from cellcache.evaluation.policies.frequency import GDSF, LFUDA
from cellcache.evaluation.policies.policy import Policy
from cellcache.evaluation.policies.recency import LRU, SIEVE
from cellcache.evaluation.policies.s3fifo import S3FIFO
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.network import bytes_for, catalog_bytes
from cellcache.evaluation.replay.stock import StockCaches
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario
from cellcache.evaluation.replay.tuning import (
    Adjustment,
    Validation,
    as_outlook,
    hill_climb,
    is_cheaper,
    scaled,
    standard_error,
)
from cellcache.placement.contents import Contents
from cellcache.placement.network import MACRO, SparseNetwork
from cellcache.placement.planner.lone.planner import LoneCellPlanner
from cellcache.placement.planner.planner import Planner, Pricing
from cellcache.placement.planner.popularity import Hazards, Tuning
from cellcache.units import is_share

_SPANS = ("memory", "burst_memory", "stay")
"""The fields of `Tuning` that count requests, and so shrink with a miniature."""


_FEWEST_REQUESTS_FOR_REUSE = 10_000
_FIRST_REUSE = 0.6
_THRIFTS = (0.01, 0.02, 0.05, 0.1, 0.2)
_MOST_HITS_GIVEN_UP = 0.005
_BYTES_SAVED_PER_HIT = 25
"""Thrift may cost that share of the hits, a standard error included, and each percent of them must
save so many percent of the origin bytes. On the validation phases of Last.fm and EPA-HTTP, the
savings flatten beyond that."""
_MISS_WEIGHT = 0.01
"""On the mirror's validation phase this adds eight points of hits, and no origin bytes."""
_POLICIES = {"lru": LRU, "s3fifo": S3FIFO, "sieve": SIEVE, "arc": ARC, "gdsf": GDSF, "lfuda": LFUDA}
"""The planner gives way to one of these, or to its `-lcd` form, if that does better."""


class Proactive(PlannedStrategy):
    forecaster: str | None = "learned"
    needs_tail = False
    weighs_expiry = True
    handles_many_cells = True

    def tune(self, scenario: Scenario, demands: Demands) -> dict[str, Any]:
        best, resolved = first_guess(demands(0), scenario), resolved_shares(scenario)
        if not (validation := Validation.of(scenario, demands)):
            return asdict(best) | resolved

        @cache
        def cost(tuning: Tuning) -> Floats:
            return validation.cost(self, asdict(tuning) | resolved)

        if len(scenario.per_request.lifetimes) and validation.rows[0] >= _FEWEST_REQUESTS_FOR_REUSE:
            best = replace(best, reuse=_FIRST_REUSE)
        # The cost has several dips along these, so all values are tried.
        for links in _RELIANCES if scenario.network.has_limits else ():
            candidates = scaled((1, 1 / 4, 1 / 2, 2, 4, 8), *links)(best)
            best = min(candidates, key=lambda tuning: cost(tuning).sum())
        best = hill_climb(best, _ADJUSTMENTS, cost)
        # A climb takes only clear gains, and would keep forecasts of reuse that add nothing.
        best = min(replace(best, reuse=0.0), best, key=lambda tuning: cost(tuning).sum())
        variants = ("", "-lcd") if scenario.network.capacity[MACRO] else ("",)
        names = (name + variant for name in _POLICIES for variant in variants)
        rivals = {name: validation.reactive_cost(*_policy(name)) for name in names}
        policy = min(rivals, key=lambda name: rivals[name].sum())
        gives_way = is_cheaper(rivals[policy], cost(best))
        if scenario.settings.objective == "bytes":
            weighted = replace(best, miss_weight=_MISS_WEIGHT)
            best = best if is_cheaper(cost(best), cost(weighted)) else weighted
        choices = asdict(best) | resolved
        if scenario.settings.objective == "delay" and not gives_way:
            choices["thrift"] = self._best_thrift(validation, choices)
        return choices | {"policy": policy if gives_way else None}

    def _best_thrift(self, validation: Validation, choices: Choices) -> float:
        """The one that saves origin bytes at next to no cost in hits."""
        plain_hits, plain_bytes = validation.hits_and_origin_bytes(self, choices)
        best = best_gain = 0.0
        for thrift in _THRIFTS if plain_hits.any() and plain_bytes else ():
            hits, size = validation.hits_and_origin_bytes(self, {**choices, "thrift": thrift})
            lost = (plain_hits - hits) / plain_hits.sum()
            if lost.sum() + standard_error(lost) > _MOST_HITS_GIVEN_UP:
                break
            gain = 1 - size / plain_bytes - _BYTES_SAVED_PER_HIT * max(lost.sum(), 0)
            if gain > best_gain:
                best, best_gain = thrift, gain
        return best

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        self._reactive: StockCaches | None = None
        if policy := choices.get("policy"):
            self._reactive = StockCaches(scenario, past, None, *_policy(policy))
            return
        tuned = _tuned(choices)
        tuned |= {name: tuned[name] * scenario.sampled_share for name in _SPANS}
        self._uses_reuse = bool(tuned.get("reuse") and len(scenario.per_request.lifetimes))
        if not self._uses_reuse:
            tuned["reuse"] = 0.0
        network = scenario.network
        given = (pricing_of(scenario, choices), Tuning(**tuned), (past.station, past.item))
        self._planner: Planner | LoneCellPlanner
        if isinstance(network, SparseNetwork):
            self._planner = LoneCellPlanner(network, *given, self._hazards)
        else:
            self._planner = Planner(network, *given, self._hazards)
        if held is not None:
            self._planner.resume(held)

    def _hazards(self, rows: slice) -> Hazards:
        hazards, forecasts = Hazards.none(), self.scenario.per_request
        if self._uses_reuse:
            hazards = Hazards(forecasts.hazards(self.past, rows), forecasts.lifetimes)
        return self.usable.added_to(hazards, rows) if self.usable else hazards

    def plan(self, demand: Demand) -> None:
        if not self._reactive:
            self._planner.plan(as_outlook(demand))

    def react(self, rows: slice) -> None:
        if self._reactive:
            self._reactive.serve(self.past, None)
        else:
            past = self.past
            self._planner.follow(past.station[rows], past.item[rows], self._hazards(rows))

    def contents(self) -> Contents:
        return (self._reactive or self._planner).contents()

    def take_changes(self) -> Changes:
        if self._reactive:
            return self._reactive.take_changes()
        return Changes.net_of(self._planner.take_journal())

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        """A deployed plan has only its fills, and none of what is decided at each request."""
        guess = first_guess(as_outlook(demand), scenario)
        tuning = replace(guess, **_tuned(choices) | {"reuse": 0.0})
        if tuning.caution is not None:
            tuning = replace(tuning, stay=max(tuning.stay, guess.stay))
        return super().plan_next(
            scenario, demand, held, {**choices, **asdict(tuning), "policy": None}
        )


def _policy(name: str) -> tuple[Policy, bool]:
    """The policy, and whether it leaves a copy down."""
    return _POLICIES[name.removesuffix("-lcd")], name.endswith("-lcd")


def resolved_shares(scenario: Scenario) -> dict[str, int]:
    """Stored among the choices, so that a budget stays the same when the catalogue grows."""
    is_needed = is_share(scenario.settings.fill.budget)
    return {"catalog_bytes": catalog_bytes(scenario.trace)} if is_needed else {}


def pricing_of(scenario: Scenario, choices: Choices) -> Pricing:
    fill, budget = scenario.settings.fill, math.inf
    if fill.budget is not None:
        whole = choices.get("catalog_bytes") or catalog_bytes(scenario.trace)
        budget = bytes_for(scenario.trace, fill.budget, whole) * scenario.sampled_share
    return Pricing(scenario.settings.objective, fill.price, fill.cache_price, budget)


def first_guess(demand: Demand, scenario: Scenario) -> Tuning:
    """The dearer a fill, the further ahead the planner must look.

    Its memory is longer than the forecaster's, so that one request does not overturn a forecast.
    """
    outlook, price = as_outlook(demand), scenario.settings.fill.price
    stay = max(outlook.memory * min(price, 1) / 2, float(outlook.typical_requests.sum()) / 4)
    return Tuning(memory=outlook.memory * 4, burst_memory=outlook.memory / 32, stay=stay)


def _tuned(choices: Choices) -> dict[str, Any]:
    return {field.name: choices[field.name] for field in fields(Tuning) if field.name in choices}


def _longer_memory(base: Tuning) -> Iterator[Tuning]:
    """Steady favourites beside passing ones, in place of a forecast with one half-life."""
    for factor in (1, 4):
        memory, burst_memory = base.memory * factor, base.memory / 12
        yield replace(base, memory=memory, burst_memory=burst_memory, burst=0.2, trust=0.0)


def _reusing(*weights: float) -> Adjustment[Tuning]:
    return lambda base: (replace(base, reuse=weight) for weight in weights if base.reuse)


def _by_counts(adjust: Adjustment[Tuning]) -> Adjustment[Tuning]:
    """Bursts are what the forecasts of reuse are for, so these are tried only without them."""
    return lambda base: () if base.reuse else adjust(base)


_ADJUSTMENTS: Sequence[Adjustment[Tuning]] = (
    _reusing(0.3, 0.0),
    _reusing(0.85),
    scaled((1 / 4, 1 / 16, 1 / 128), "stay"),
    scaled((4, 16, 128), "stay"),
    lambda base: (replace(base, caution=caution) for caution in (0.1, 0.25, 0.5, None)),
    lambda base: (replace(base, trust=trust) for trust in (0.5, 0.0)),
    _by_counts(_longer_memory),
    scaled((1 / 4, 1 / 16), "memory"),
    scaled([4], "memory"),
    _by_counts(lambda base: (replace(base, burst=base.burst + more) for more in (0.05, 0.15, 0.4))),
    _by_counts(
        lambda base: (
            replace(base, burst=max(base.burst, least), locality=1.0) for least in (0.1, 0.3)
        )
    ),
    _by_counts(scaled([1 / 3], "stay")),
    _by_counts(scaled([3], "stay")),
)
_RELIANCES = (("macro_reliance", "cell_reliance"), ("macro_reliance",), ("cell_reliance",))
