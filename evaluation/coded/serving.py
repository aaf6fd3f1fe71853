"""Serves each request from local packets, then neighbours, then the macro cache and the origin."""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.evaluation.coded.scheme import Arrangement
from cellcache.evaluation.coded.stock import Stock
from cellcache.evaluation.routing import Router, new_router
from cellcache.evaluation.served import ORIGIN, Served
from cellcache.evaluation.strategy import Setup
from cellcache.placement.network import MACRO


class Server(NamedTuple):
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


def new_server(setup: Setup, arrangement: Arrangement, stock: Stock) -> Server:
    """A server that sees every later change to `stock`."""
    network = setup.network
    router = new_router(setup.trace, network, cells_first=True)
    for cell, route in enumerate(router.routes[1:]):
        near = np.isfinite(arrangement.delivery.sharing_cost[cell])
        kept = [cell + 1, *(s for s in route[1:] if s > MACRO and near[s - 1]), MACRO]
        route[:] = kept + [-1] * (len(route) - len(kept))
    shared, backhaul, missed = np.zeros((3, len(setup.trace)), np.uint16)
    return Server(
        router,
        stock.counts,
        stock.packets,
        np.ascontiguousarray(network.byte_delay),
        float(network.origin_delay),
        shared,
        backhaul,
        missed,
        delay=np.zeros(len(setup.trace)),
        carried=np.zeros(network.byte_delay.shape),
    )


@helper
def _within_link(server: Server, row: int, source: int, wanted: int) -> int:
    """How many of the `wanted` packets the link still has capacity for; they are charged to it."""
    router, station = server.router, server.router.station[row]
    if not len(router.window):
        return wanted
    if router.spent_in[source, station] != router.window[row]:
        router.spent_in[source, station] = router.window[row]
        router.spent[source, station] = 0
    packet_size = router.size[router.item[row]] / server.packets
    room = (router.budget[source, station] - router.spent[source, station]) / packet_size
    allowed = wanted if room >= wanted else int(room)
    router.spent[source, station] += allowed * packet_size
    router.link_full[row] |= allowed < wanted
    return allowed


@kernel
def serve_packets(server: Server, start: int, stop: int) -> None:
    router = server.router
    for row in range(start, stop):
        item, station = router.item[row], router.station[row]
        lacking, packet_size = server.packets, router.size[item] / server.packets
        for step in range(router.routes.shape[1]):
            source = router.routes[station, step]
            if source < 0 or lacking == 0:
                break
            if source == MACRO and station != MACRO:
                server.backhaul[row] = lacking
            taken = min(lacking, server.counts[item, source])
            if taken and source != station:
                taken = _within_link(server, row, source, taken)
                server.shared[row] += taken if source != MACRO else 0
            lacking -= taken
            router.source[row] = source
            server.carried[source, station] += taken * packet_size
            server.delay[row] += taken * packet_size * server.byte_delay[source, station]
        router.link_full[row] &= lacking > 0
        if lacking:
            router.source[row], server.missed[row] = ORIGIN, lacking
            server.carried[ORIGIN, station] += lacking * packet_size
            transfer = lacking * packet_size * server.byte_delay[ORIGIN, station]
            server.delay[row] += transfer + server.origin_delay
