"""Bytes on the backhaul and between cells, when a window's requests share transmissions."""

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.replay.packets import CodedNetwork, PacketRouter, PacketStore
from cellcache.placement.coded.delivery import file_costs

_BATCH_ITEMS, _BATCH_SLOTS = 10_000, 200


class ExpectedTraffic:
    """Sums the paper's formulas over slots. Items that are not forecast add nothing."""

    def __init__(self, coded: CodedNetwork, size: Ints) -> None:
        self._coded, self._size = coded, size
        self._routes = coded.delivery.as_load()
        self._backhaul = self._uncoded = self._shared = 0.0
        self._in_part: list[tuple[Floats, Floats, Floats]] = []

    def add(self, demand: Demand, store: PacketStore) -> None:
        windows = self._coded.windows_in(demand.seconds)
        rates, sizes = demand.requests[1:] / windows, self._size[demand.items] * windows
        held = np.flatnonzero(store.is_held[demand.items])
        fractions = store.of_items(demand.items[held])[1:] / store.packets
        held_rates, reach = rates.take(held, axis=1), self._routes.most_reach(fractions)
        asked = -np.expm1(-held_rates)
        self._shared += float((asked * (reach - fractions)).sum(axis=0) @ sizes[held])
        # Only items that are stored in part need the general formula, which is quicker in bulk.
        in_part = ((fractions > 0) & (fractions < 1)).any(axis=0)
        self._in_part.append((asked[:, in_part], fractions[:, in_part], sizes[held[in_part]]))
        if len(self._in_part) * in_part.sum() > _BATCH_ITEMS or len(self._in_part) > _BATCH_SLOTS:
            self._add_parts()
        rates[:, held] = held_rates * ((reach == 0) & ~in_part)
        whole = sum(-np.expm1(-rates[cells].sum(axis=0)) @ sizes for cells in self._routes.groups)
        self._backhaul += float(whole)
        self._uncoded += float(whole)

    def metrics(self) -> dict[str, float]:
        self._add_parts()
        cost = self._backhaul + self._coded.sharing_cost * self._shared
        return {
            "predicted_backhaul_bytes": self._backhaul,
            "predicted_shared_bytes": self._shared,
            "predicted_delivery_cost": cost,
            "predicted_uncoded_backhaul_bytes": self._uncoded,
        }

    def _add_parts(self) -> None:
        if not self._in_part:
            return
        asked, fractions, sizes = (np.hstack(part) for part in zip(*self._in_part, strict=True))
        reach = self._routes.most_reach(fractions)
        self._backhaul += float(file_costs(self._routes, asked, fractions, reach) @ sizes)
        self._uncoded += float(file_costs(self._routes, asked, fractions, reach, False) @ sizes)
        self._in_part.clear()


def realised_traffic(
    coded: CodedNetwork,
    trace: Trace,
    coded_router: PacketRouter,
    rows: slice,
    unforecast: Bools | None,
) -> dict[str, float]:
    """The same of the requests in `rows`, which have been served."""
    tick = np.floor(trace.time[rows] / coded.window)
    is_new = (np.diff(tick, prepend=tick[:1]) != 0) | (
        np.diff(trace.slot[rows], prepend=trace.slot[rows][:1]) != 0
    )
    occasion = (np.cumsum(is_new) * len(trace.catalog) + trace.item[rows]) * len(trace.stations)
    group = np.zeros(len(trace.stations), np.int64)
    for index, cells in enumerate(coded.delivery.groups):
        group[cells + 1] = index
    station, packet_size = (
        trace.station[rows],
        trace.catalog.size[trace.item[rows]] / coded_router.packets,
    )
    sent, first = _longest(occasion + group[station], coded_router.backhaul[rows] * packet_size)
    shared = float(_longest(occasion + station, coded_router.shared[rows] * packet_size)[0].sum())
    metrics = {
        "backhaul_bytes": float(sent.sum()),
        "shared_bytes": shared,
        "delivery_cost": float(sent.sum()) + coded.sharing_cost * shared,
    }
    if unforecast is not None:
        metrics["unforecast_backhaul_bytes"] = float(sent[unforecast[rows][first]].sum())
    return metrics


def _longest(transmission: Ints, needed: Floats) -> tuple[Floats, Ints]:
    """Each transmission's length, which is the most that a request needs, and one such request."""
    needy = np.flatnonzero(needed)
    order = needy[np.argsort(transmission[needy], kind="stable")]
    starts = np.flatnonzero(np.diff(transmission[order], prepend=-1))
    return np.maximum.reduceat(needed[order], starts), order[starts]
