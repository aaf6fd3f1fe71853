"""Bytes on the backhaul and between cells, when a window's requests share transmissions."""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.coded.scheme import Arrangement
from cellcache.evaluation.coded.serving import Server
from cellcache.evaluation.coded.stock import Stock
from cellcache.placement.coded.delivery import file_costs


def predict(arrangement: Arrangement, demand: Demand, stock: Stock, size: Ints) -> dict[str, float]:
    """One slot's bytes by the paper's formulas. Items that are not forecast add nothing."""
    windows, routes = arrangement.windows_in(demand.seconds), arrangement.delivery.as_load()
    rates, sizes = demand.requests[1:] / windows, size[demand.items] * windows
    held = np.flatnonzero(stock.is_held[demand.items])
    fractions = stock.counts[demand.items[held], 1:].T / stock.packets
    asked, reach = -np.expm1(-rates[:, held]), routes.most_reach(fractions)
    shared = float((asked * (reach - fractions)).sum(axis=0) @ sizes[held])
    # Only items that are stored in part need the general formula.
    in_part = ((fractions > 0) & (fractions < 1)).any(axis=0)
    rates[:, held] *= (reach == 0) & ~in_part
    whole = sum(-np.expm1(-rates[cells].sum(axis=0)) @ sizes for cells in routes.groups)
    parts = (asked[:, in_part], fractions[:, in_part], reach[:, in_part])
    backhaul, uncoded = (
        float(whole + file_costs(routes, *parts, coded) @ sizes[held[in_part]])
        for coded in (True, False)
    )
    return {
        "predicted_backhaul_bytes": backhaul,
        "predicted_shared_bytes": shared,
        "predicted_delivery_cost": backhaul + arrangement.sharing_cost * shared,
        "predicted_uncoded_backhaul_bytes": uncoded,
    }


def realise(
    arrangement: Arrangement, trace: Trace, server: Server, rows: slice, unforecast: Bools | None
) -> dict[str, float]:
    """The same of the requests in `rows`, which have been served."""
    tick = np.floor(trace.time[rows] / arrangement.window)
    is_new = (np.diff(tick, prepend=tick[:1]) != 0) | (
        np.diff(trace.slot[rows], prepend=trace.slot[rows][:1]) != 0
    )
    occasion = (np.cumsum(is_new) * len(trace.catalog) + trace.item[rows]) * len(trace.stations)
    group = np.zeros(len(trace.stations), np.int64)
    for index, cells in enumerate(arrangement.delivery.groups):
        group[cells + 1] = index
    station, packet_size = (
        trace.station[rows],
        trace.catalog.size[trace.item[rows]] / server.packets,
    )
    sent, first = _longest(occasion + group[station], server.backhaul[rows] * packet_size)
    shared = float(_longest(occasion + station, server.shared[rows] * packet_size)[0].sum())
    figures = {
        "backhaul_bytes": float(sent.sum()),
        "shared_bytes": shared,
        "delivery_cost": float(sent.sum()) + arrangement.sharing_cost * shared,
    }
    if unforecast is not None:
        figures["unforecast_backhaul_bytes"] = float(sent[unforecast[rows][first]].sum())
    return figures


def _longest(transmission: Ints, needed: Floats) -> tuple[Floats, Ints]:
    """Each transmission's length, which is the most that a request needs, and one such request."""
    needy = np.flatnonzero(needed)
    order = needy[np.argsort(transmission[needy], kind="stable")]
    starts = np.flatnonzero(np.diff(transmission[order], prepend=-1))
    return np.maximum.reduceat(needed[order], starts), order[starts]
