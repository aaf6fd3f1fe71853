"""The `mds-*` strategies: Liao et al.'s coded schemes, planned anew for every slot.

A neighbour's byte costs the mean delay that it adds, over that of a byte from the origin. With one
cost for all links, (25) and (29) take the form of (31). The macro cache is filled after the cells.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Demand
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.metrics.tables import Fills, Served, metrics_of
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.loop import PlannedStrategy
from cellcache.evaluation.replay.multicast import ExpectedTraffic, realised_traffic
from cellcache.evaluation.replay.packets import (
    CodedNetwork,
    PacketStore,
    new_packet_router,
    serve_packets,
)
from cellcache.evaluation.replay.strategy import Choices, Scenario
from cellcache.evaluation.strategies.pricing import lasting
from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.holders import choose_holders
from cellcache.placement.coded.knapsack import (
    Segments,
    equal_in_cluster,
    most_popular,
    solve_knapsack,
    unicast,
    uniform_in_packets,
)
from cellcache.placement.coded.problem import CodedProblem, Refill, Storage
from cellcache.placement.coded.rounding import floor_packets
from cellcache.placement.contents import Contents
from cellcache.placement.fill import fill_by_score
from cellcache.placement.network import MACRO, ORIGIN

Placer = Callable[[CodedProblem, Refill, CodedNetwork], Floats]
"""Gives the small cells' fractions, `[cell, candidate]`."""


class Coded(PlannedStrategy):
    """A scheme fills the small cells. The macro cache then takes what they leave most in want."""

    forecaster = "learned"

    def __init__(
        self,
        place: Placer,
        /,
        *,
        multicast: bool = True,
        clustered: bool = False,
        whole_catalog: bool = False,
        whole_items: bool = False,
    ) -> None:
        """Sharing and multicast stay within clusters if it is `clustered`. With `whole_catalog`,
        every known item is a candidate, however little it is in demand. With `whole_items`,
        nothing is coded: an item is one packet, and the room of the parts goes to whole items.
        """
        self._place = place
        self._whole_catalog = whole_catalog
        self._whole_items = whole_items
        self._network_of = partial(CodedNetwork.of, multicast=multicast, clustered=clustered)

    def start(
        self, scenario: Scenario, choices: Choices, past: Trace, held: Contents | None = None
    ) -> None:
        super().start(scenario, choices, past, held)
        self._coded, network = self._network_of(scenario), scenario.network
        if self._whole_items:
            self._coded = replace(self._coded, packets=1)
        capacity = network.capacity.astype(float)
        self._macro_storage = Storage.fixed(capacity[:1])
        self._cell_storage = Storage.fixed(capacity[1:])
        if scenario.settings.coded.storage == "shared":
            self._cell_storage = Storage.shared(capacity[1:].sum(), len(capacity) - 1)
        self._store = PacketStore.of(held or Contents.empty(), network, self._coded.packets)
        self._router = new_packet_router(scenario, self._coded, self._store)
        self._new_packets: list[Ints] = [np.empty(0, np.int64)]
        self._expected = ExpectedTraffic(self._coded, network.size)
        self._carried = np.zeros_like(self._router.carried)
        """In the test phase."""
        self._unscored: Demand | None = None

    def plan(self, demand: Demand) -> None:
        items, rates, fill_cost = self._candidates(demand)
        sizes, packets = self.scenario.network.size[items].astype(float), self._coded.packets
        held = self._store.of_items(items) / packets
        problem = CodedProblem(sizes, -np.expm1(-rates[1:]), self._cell_storage)
        fractions = self._place(problem, Refill(held[1:], fill_cost), self._coded)
        counts = np.zeros(rates.shape, np.int64)
        counts[1:] = floor_packets(fractions, sizes, self._cell_storage, packets)
        if self._whole_items:
            self._top_up_cells(counts[1:], problem, Refill(held[1:], fill_cost))
        counts[MACRO] = self._macro_packets(
            counts[1:], rates, sizes, Refill(held[MACRO], fill_cost)
        )
        if self.usable:
            counts[:, ~self.usable.is_storable[items]] = 0
        changes, new_packets = self._store.replace(items, counts, len(self.past))
        self._changes.append(changes)
        self._new_packets.append(new_packets)
        self._unscored = demand

    def react(self, rows: slice) -> None:
        self._router.carried[:] = 0
        serve_packets(self._router, rows.start, rows.stop)
        if self.past.phase[rows.start] == Phase.TEST:
            self._carried += self._router.carried
            if self._unscored:
                self._expected.add(self._unscored, self._store)
        self._unscored = None

    def contents(self) -> Contents:
        return self._store.contents()

    def serve(self, changes: Changes, first_row: int) -> tuple[Served, Fills]:
        packets = self._coded.packets
        fills = _fills(changes, np.concatenate(self._new_packets) / packets, self.scenario)
        return self._router.served(first_row), fills

    def report(self, outcome: Outcome, served: Served) -> None:
        trace, metrics = self.scenario.trace, outcome.record.metrics
        test = slice(trace.start_of(Phase.TEST), trace.start_of(Phase.LIVE))
        assert served.unforecast is not None
        unforecast = np.pad(served.unforecast, (served.first_row, 0))
        metrics.update(realised_traffic(self._coded, trace, self._router, test, unforecast))
        metrics.update(self._expected.metrics(), between_cache_bytes=_between_caches(self._carried))
        outcome.record.choices["sharing_cost"] = self._coded.sharing_cost
        outcome.tables["links"] = _links(outcome.tables["links"], self._carried, trace.stations)

    def score_standing(
        self, scenario: Scenario, first_row: int, held: Contents
    ) -> dict[str, float]:
        trace, first_row = scenario.trace, int(first_row)
        self.start(scenario, {}, trace.head(first_row), held)
        serve_packets(self._router, first_row, len(trace))
        served = self._router.served(first_row)
        metrics = metrics_of(trace, scenario.network, served, Fills.none(), first_row)
        metrics["between_cache_bytes"] = _between_caches(self._router.carried)
        rows = slice(first_row, None)
        return metrics | realised_traffic(self._coded, trace, self._router, rows, None)

    def _macro_packets(self, in_cells: Ints, rates: Floats, sizes: Floats, refill: Refill) -> Ints:
        """A packet at the macro cache saves a miss at each station that still lacks one."""
        packets, storage = self._coded.packets, self._macro_storage
        lacking = np.ones(rates.shape)
        lacking[1:] -= self._coded.delivery.most_reach(in_cells / packets)
        # Most items are lacked wholly or not at all, and have one step. The others have several.
        in_part = ((lacking > 0) & (lacking < 1)).any(axis=0)
        whole, partial = np.flatnonzero(~in_part), np.flatnonzero(in_part)
        order = np.argsort(lacking[:, partial], axis=0, kind="stable"), partial
        one_step = Segments.of(1.0, (rates * lacking).sum(axis=0)[None, whole], whole)
        several = Segments.of(lacking[order], np.cumsum(rates[order][::-1], axis=0)[::-1], partial)
        fractions = solve_knapsack(one_step.joined(several), sizes, storage.room[0], refill)
        counts = floor_packets(fractions[None], sizes, storage, packets)[0]
        if self._whole_items:
            gain = (rates * lacking).sum(axis=0)
            _top_up(counts, gain, sizes, storage.room[0] - counts @ sizes, refill)
        return counts

    def _top_up_cells(self, counts: Ints, problem: CodedProblem, refill: Refill) -> None:
        """Give the room that rounding down has left to the whole items that save most."""
        sharing_cost = self._coded.clusters[0].sharing_cost
        free = problem.storage.room - problem.storage.used(counts, problem.sizes)
        is_stored = counts.sum(axis=0) > 0
        asked_anywhere = problem.asked.sum(axis=0)
        for cell, pool in enumerate(problem.storage.pool):
            gain = problem.asked[cell]
            if sharing_cost < 1:
                gain = gain * sharing_cost + asked_anywhere * (1 - sharing_cost) * ~is_stored
            own = Refill(refill.held[cell], refill.cost)
            taken = _top_up(counts[cell], gain, problem.sizes, free[pool], own)
            free[pool] -= problem.sizes[taken].sum()
            is_stored[taken] = True

    def _candidates(self, demand: Demand) -> tuple[Ints, Floats, float]:
        """The items worth a thought, their requests per window, and a fill's cost per window."""
        price, windows = (
            self.scenario.settings.fill.price,
            self._coded.windows_in(demand.seconds),
        )
        demand, slots = lasting(demand, self.past, price)
        requests = demand.requests
        is_candidate = self._store.is_held.copy()
        is_candidate[demand.items[requests.sum(axis=0) * slots > price]] = True
        if self._whole_catalog:
            is_candidate[: self.past.catalog.known_before(len(self.past))] = True
        items, listed = np.flatnonzero(is_candidate), np.flatnonzero(is_candidate[demand.items])
        rates = np.zeros((len(requests), len(items)))
        rates[:, np.searchsorted(items, demand.items[listed])] = requests.take(listed, axis=1)
        return items, rates / windows, price / (slots * windows)


def _top_up(counts: Ints, gain: Floats, sizes: Floats, room: float, refill: Refill) -> Ints:
    """Add whole items to one cache's `counts`, by their `gain` per byte. Returns which."""
    is_absent = counts == 0
    is_held = refill.held > 0
    score = np.where(is_held, gain, gain - refill.cost) * is_absent
    taken = fill_by_score(score, sizes, room, is_held & is_absent)
    counts[taken] = 1
    return taken


def _fills(changes: Changes, new_fractions: Floats, scenario: Scenario) -> Fills:
    """No cache has held a new packet before, so each comes from the origin."""
    grown = new_fractions > 0
    size = new_fractions[grown] * scenario.network.size[changes.item[grown]]
    filled = changes.part(np.flatnonzero(grown))
    return Fills(filled.before, np.full(len(size), ORIGIN), filled.station, size, filled.item)


def _between_caches(carried: Floats) -> float:
    return float(carried[:-1][~np.eye(carried.shape[1], dtype=bool)].sum())


def _links(table: pd.DataFrame, carried: Floats, stations: tuple[str, ...]) -> pd.DataFrame:
    """The common table books a whole request to its last source; here each link gets its part."""
    source, cache = np.nonzero(carried * (1 - np.eye(len(carried), len(stations))))
    names = np.array([*stations, "origin"])
    parts = {"source": names[source], "cache": names[cache], "served_bytes": carried[source, cache]}
    merged = table.drop(columns="served_bytes").merge(pd.DataFrame(parts), how="outer")
    return merged.fillna(0).astype(table.dtypes)[table.columns]


def _unicast(problem: CodedProblem, refill: Refill, coded: CodedNetwork) -> Floats:
    return unicast(problem, coded.delivery.macro_cost, refill)


def _uniform(problem: CodedProblem, refill: Refill, coded: CodedNetwork) -> Floats:
    return uniform_in_packets(problem, coded.packets, refill)


def _most_popular(problem: CodedProblem, refill: Refill, coded: CodedNetwork) -> Floats:
    return most_popular(problem, refill)


def _without_sharing(problem: CodedProblem, refill: Refill, coded: CodedNetwork) -> Floats:
    unlinked = [Cluster(cluster.cells, cluster.macro_cost) for cluster in coded.clusters]
    return choose_holders(problem, unlinked, multicast=True, refill=refill)[0]


def _with_sharing(
    problem: CodedProblem, refill: Refill, coded: CodedNetwork, multicast: bool = True
) -> Floats:
    return choose_holders(problem, coded.clusters, multicast, refill)[0]


def _equal_in_cluster(problem: CodedProblem, refill: Refill, coded: CodedNetwork) -> Floats:
    return equal_in_cluster(problem, coded.clusters, refill, coded.packets)


# The two baselines, then the paper's problems by their numbers.
UNIFORM = partial(Coded, _uniform, whole_catalog=True)
POPULARITY = partial(Coded, _most_popular)
UNICAST = partial(Coded, _unicast, multicast=False)  # (6)
MULTICAST = partial(Coded, _without_sharing)  # (19)
COOPERATIVE = partial(Coded, partial(_with_sharing, multicast=False), multicast=False)  # (25)
MULTICAST_COOPERATIVE = partial(Coded, _with_sharing)  # (29)
CLUSTER_DIRECT = partial(Coded, _with_sharing, clustered=True)  # (31)
CLUSTER = partial(Coded, _equal_in_cluster, clustered=True)  # (39)
WHOLE = partial(Coded, _with_sharing, whole_items=True)  # (29) without coding
