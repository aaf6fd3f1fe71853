"""The closed loop: plan, replay the slot, record it, and plan the next from what is then held."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from cellcache.arrays import Ints
from cellcache.columns import new_column, partition_start, partitions, release_pages
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Fills, Served, is_unforecast, summarise
from cellcache.evaluation.replay.changes import ChangeLog, Changes
from cellcache.evaluation.replay.routing import play, score_contents
from cellcache.evaluation.replay.strategy import Choices, Demands, Scenario, Strategy
from cellcache.evaluation.replay.usable import UsableShares
from cellcache.placement.contents import Contents
from cellcache.progress import progress


class PlannedStrategy(Strategy):
    """Plans at each slot's start, and may react to each request.

    Whoever drives it calls `start` once, and then `begin_slot`, `observe` and `take_changes` as
    time goes on. It decides from `past` alone, and the same however the requests are batched, so
    the driver may be a replay or a log that is still growing.
    """

    deployable = True
    cells_first = False
    """Whether a miss tries the other cells before the macro cache."""
    leaves_eviction = False
    """Whether its changes are those that stock caches make by themselves, under its rules."""
    weighs_expiry = False
    """Whether it goes by `usable` itself. Otherwise its demand is discounted for it."""
    usable: UsableShares | None = None

    def tune(self, scenario: Scenario, demands: Demands) -> dict[str, Any]:
        """The choices for `start`, from the phases before the test. By default there are none."""
        return {}

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        """Begin after the requests `past`. Without `held`, the caches have never been filled."""
        self.scenario, self.past = scenario, past
        self._held = held or Contents.empty()
        self._changes: list[Changes] = []
        self.usable = UsableShares.of(scenario, past)

    def begin_slot(self, demand: Demand) -> None:
        """What a driver calls, in order to have `plan` called."""
        if self.usable and not self.weighs_expiry:
            demand = self.usable.discounted(demand)
        self.plan(demand)

    @abstractmethod
    def plan(self, demand: Demand) -> None:
        """Decide what to `hold` in the slot that starts now, which `demand` forecasts."""

    def observe(self, past: Trace) -> None:
        """Take in the requests by which `past` extends those seen so far."""
        rows, self.past = slice(len(self.past), len(past)), past
        if self.usable:
            self.usable.follow(past)
        self.react(rows)

    def react(self, rows: slice) -> None:
        """Follow these `rows` of `past` in order. By default nothing changes between plans."""

    def hold(self, planned: Contents) -> None:
        """Make the caches hold `planned` from now on, but for what is known to be unstorable."""
        planned = self.storable(planned)
        self._changes.append(Changes.between(self._held, planned, len(self.past)))
        self._held = planned

    def storable(self, planned: Contents) -> Contents:
        return planned.part(self.usable.is_storable[planned.item]) if self.usable else planned

    def contents(self) -> Contents:
        """What the caches hold now."""
        return self._held

    def standing(self) -> Contents:
        """What a later `start` needs to go on from here. By default that is the contents."""
        return self.contents()

    def take_changes(self) -> Changes:
        """The fills and evictions since the last call, in order."""
        changes, self._changes = Changes.joined(self._changes), []
        return changes

    def prefetches(self) -> Ints:
        """The fetches that the last `observe` began: `(requests so far, station, item)`.

        Each is among the changes only once it has arrived.
        """
        return np.empty((0, 3), np.int64)

    def serve(self, changes: Changes, first_row: int) -> tuple[Served, Fills]:
        """Who served each request from `first_row` on under all `changes`, and the fills."""
        trace, network = self.scenario.trace, self.scenario.network
        return play(trace, network, changes, first_row, cells_first=self.cells_first)

    def report(self, outcome: Outcome, served: Served) -> None:
        """Add the strategy's own metrics, tables and choices to the `outcome` of a replay."""

    def replay(self, scenario: Scenario, demands: Demands) -> Outcome:
        trace, rows = scenario.trace, scenario.trace.plan_rows.tolist()
        unforecast = new_column(len(trace), bool)

        def record(slot: slice, demand: Demand) -> None:
            unforecast[slot] = is_unforecast(trace.item[slot], demand)

        choices = self.tune(scenario, demands)
        forecasts = progress(map(demands, range(len(rows) - 1)), "Replaying slots", len(rows) - 1)
        changes = run_slots(self, scenario, choices, rows, forecasts, record)
        served, fills = self.serve(changes, rows[0])
        served = replace(served, unforecast=unforecast[rows[0] :])
        outcome, held = summarise(trace, scenario.network, served, fills), self.contents()
        outcome.record.choices.update(choices)
        self.report(outcome, served)
        upcoming = self.plan_next(
            scenario, demands(len(rows) - 1), self.standing(), outcome.record.choices
        )
        return replace(outcome, changes=changes, held=held, next=upcoming)

    def plan_next(
        self, scenario: Scenario, demand: Demand | None, held: Contents, choices: Choices
    ) -> Contents:
        assert demand is not None
        self.start(scenario, choices, scenario.trace, held)
        self.begin_slot(demand)
        return self.standing()

    def score_standing(
        self, scenario: Scenario, first_row: int, held: Contents
    ) -> dict[str, float]:
        return score_contents(scenario, first_row, held, cells_first=self.cells_first)


def run_slots(
    strategy: PlannedStrategy,
    scenario: Scenario,
    choices: Choices,
    rows: list[int],
    demands: Iterable[Demand],
    record: Callable[[slice, Demand], None] | None = None,
) -> Changes:
    """Run `strategy` over the slots between `rows`, each with its demand. Returns all changes."""
    strategy.start(scenario, choices, scenario.trace.head(rows[0]))
    changes = ChangeLog()
    for (start, stop), demand in zip(pairwise(rows), demands, strict=True):
        strategy.begin_slot(demand)
        for part in list(partitions(start, stop)) or [slice(start, stop)]:
            if rows[0] < part.start == partition_start(part.start):
                changes.add(strategy.take_changes())
                release_pages()
            strategy.observe(scenario.trace.head(part.stop))
            if record:
                record(part, demand)
    changes.add(strategy.take_changes())
    return changes.all()
