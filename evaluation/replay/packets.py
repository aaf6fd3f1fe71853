"""Coded packets in the caches, and their delivery from the own cell, neighbours and beyond."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.evaluation.metrics.tables import Served
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.routing import new_router
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.placement.coded.clusters import Cluster, form_clusters
from cellcache.placement.coded.delivery import Delivery
from cellcache.placement.contents import Contents
from cellcache.placement.lookup import Router, spent_on_link
from cellcache.placement.network import MACRO, ORIGIN, Network
from cellcache.units import parse_seconds


@dataclass(frozen=True)
class CodedNetwork:
    """Cells are numbered from 0 here, so cell k is station k + 1. A backhaul byte costs 1."""

    clusters: list[Cluster]
    delivery: Delivery
    sharing_cost: float
    """Of a byte from a neighbour: the delay that it adds, over that of a byte from the origin."""
    packets: int
    window: float
    """Seconds."""

    @classmethod
    def of(cls, scenario: Scenario, *, multicast: bool, clustered: bool) -> Self:
        network, settings = scenario.network, scenario.settings.coded
        cells = np.arange(network.stations - 1)
        added_delay = network.byte_delay - network.byte_delay.diagonal()
        between = added_delay[1:-1, 1:]
        # The origin's delay is per request; it is spread over the mean request before any plan.
        early = scenario.trace.item[: max(scenario.trace.plan_rows[0], 1)]
        from_origin = (
            added_delay[ORIGIN, 1:].mean() + network.origin_delay / network.size[early].mean()
        )
        sharing_cost = float(between.sum() / max(len(cells) * (len(cells) - 1), 1) / from_origin)
        clusters = [Cluster(cells, 1.0)]
        if clustered:
            # Scaled below the macro cost, so that nearness alone decides.
            clusters = form_clusters(
                cells, 1.0, between / (2 * between.max() or 1), settings.cluster_size
            )
        linked = network.cooperate and network.link_rate[1, -1] > 0
        clusters = [
            replace(cluster, macro_cost=1.0, sharing_cost=sharing_cost if linked else np.inf)
            for cluster in clusters
        ]
        delivery = Delivery.of_clusters(clusters, multicast)
        return cls(
            clusters, delivery, sharing_cost, settings.packets, parse_seconds(settings.window)
        )

    def windows_in(self, seconds: float) -> float:
        """A new plan starts a new window, so a slot has at least one."""
        return max(seconds / self.window, 1.0)


class PacketStore:
    """No two caches hold the same packet of an item, so their counts add up."""

    def __init__(self, network: Network, packets: int) -> None:
        self.packets = packets
        self.counts = np.zeros((len(network.size), network.stations), np.uint16)
        """`[item, station]`."""
        self.is_held = np.zeros(len(network.size), bool)

    @classmethod
    def of(cls, contents: Contents, network: Network, packets: int) -> Self:
        store = cls(network, packets)
        store.counts[contents.item, contents.station] = np.floor(contents.fraction * packets + 1e-6)
        store.is_held[contents.item] = True
        return store

    def of_items(self, items: Ints) -> Ints:
        """`[station, index]`."""
        return np.ascontiguousarray(self.counts.take(items, axis=0).T)

    def contents(self) -> Contents:
        station, item = np.nonzero(self.counts.T)
        fraction = self.counts[item, station] / self.packets
        return Contents(station.astype(np.int32), item.astype(np.int32), fraction)

    def replace(self, items: Ints, counts: Ints, before: int) -> tuple[Changes, Ints]:
        """Hold `counts[station, index]` of `items`. Returns the changes, and their growth."""
        growth = counts - self.of_items(items)
        station, index = np.divmod(np.flatnonzero(growth), max(len(items), 1))
        now = counts[station, index]
        self.counts[items[index], station] = now
        self.is_held[items] = counts.any(axis=0)
        changes = Changes(np.full(len(index), before), station, items[index], now / self.packets)
        return changes, np.maximum(growth[station, index], 0)


class PacketRouter(NamedTuple):
    router: Router
    """Its routes and link budgets apply. What it holds does not: `counts` says that."""
    counts: Ints
    packets: int
    byte_delay: Floats
    origin_delay: float
    shared: Ints
    """Per request, as are the next three: the packets that came from neighbours."""
    backhaul: Ints
    """Those that came from the macro station to a cell, out of its cache or not."""
    missed: Ints
    """Those that came from the origin."""
    delay: Floats
    carried: Floats
    """`[source, station]`: bytes sent so far. The last source is the origin."""

    def served(self, first_row: int) -> Served:
        rows = slice(first_row, None)
        return Served(
            first_row,
            self.router.source[rows],
            self.delay[rows],
            cached_share=1 - self.missed[rows] / self.packets,
            link_full=self.router.link_full[rows],
        )


def new_packet_router(scenario: Scenario, coded: CodedNetwork, store: PacketStore) -> PacketRouter:
    """A router that sees every later change to `store`."""
    network = scenario.network
    router = new_router(scenario.trace, network, cells_first=True)
    for cell, route in enumerate(router.holdings.routes[1:]):
        near = np.isfinite(coded.delivery.sharing_cost[cell])
        kept = [cell + 1, *(s for s in route[1:] if s > MACRO and near[s - 1]), MACRO]
        route[:] = kept + [-1] * (len(route) - len(kept))
    shared, backhaul, missed = np.zeros((3, len(scenario.trace)), np.uint16)
    return PacketRouter(
        router,
        store.counts,
        store.packets,
        np.ascontiguousarray(network.byte_delay),
        float(network.origin_delay),
        shared,
        backhaul,
        missed,
        delay=np.zeros(len(scenario.trace)),
        carried=np.zeros(network.byte_delay.shape),
    )


@helper
def _within_link(coded_router: PacketRouter, row: int, source: int, wanted: int) -> int:
    """How many of the `wanted` packets the link still has capacity for; they are charged to it."""
    router, station = coded_router.router, coded_router.router.station[row]
    if not len(router.window):
        return wanted
    packet_size = router.size[router.item[row]] / coded_router.packets
    room = (router.budget[source, station] - spent_on_link(router, row, source)) / packet_size
    allowed = wanted if room >= wanted else int(room)
    router.spent[source, station] += allowed * packet_size
    router.link_full[row] |= allowed < wanted
    return allowed


@kernel
def serve_packets(coded_router: PacketRouter, start: int, stop: int) -> None:
    router = coded_router.router
    for row in range(start, stop):
        item, station = router.item[row], router.station[row]
        lacking, packet_size = coded_router.packets, router.size[item] / coded_router.packets
        for step in range(router.holdings.routes.shape[1]):
            source = router.holdings.routes[station, step]
            if source < 0 or lacking == 0:
                break
            if source == MACRO and station != MACRO:
                coded_router.backhaul[row] = lacking
            taken = min(lacking, coded_router.counts[item, source])
            if taken and source != station:
                taken = _within_link(coded_router, row, source, taken)
                coded_router.shared[row] += taken if source != MACRO else 0
            lacking -= taken
            router.source[row] = source
            coded_router.carried[source, station] += taken * packet_size
            coded_router.delay[row] += (
                taken * packet_size * coded_router.byte_delay[source, station]
            )
        router.link_full[row] &= lacking > 0
        if lacking:
            router.source[row], coded_router.missed[row] = ORIGIN, lacking
            coded_router.carried[ORIGIN, station] += lacking * packet_size
            transfer = lacking * packet_size * coded_router.byte_delay[ORIGIN, station]
            coded_router.delay[row] += transfer + coded_router.origin_delay
