"""From parameters to the network that a log is replayed in."""

import numpy as np

from cellcache.arrays import Ints
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError, unknown
from cellcache.evaluation.delay import BYTES_PER_MEGABIT, byte_delays
from cellcache.evaluation.settings import SimulationSettings
from cellcache.placement.network import MACRO, Network
from cellcache.units import parse_seconds, resolve_bytes


def resolve_capacity(trace: Trace, settings: SimulationSettings) -> Ints:
    """Bytes per station. Shares are of the catalogue's bytes."""
    macros = [settings.network.macro_cache] * len(trace.macro_stations)
    cells = trace.stations[1 : len(trace.stations) - len(macros) + 1]
    sizes, whole = [macros[0], *_cell_caches(cells, settings), *macros[1:]], catalog_bytes(trace)
    return np.array([resolve_bytes(size, whole) for size in sizes], np.int64)


def catalog_bytes(trace: Trace) -> int:
    """The bytes of the items that the log requests."""
    requested = np.bincount(trace.item, minlength=len(trace.catalog)) > 0
    return int(trace.catalog.size[requested].sum())


def build_network(trace: Trace, settings: SimulationSettings, capacity: Ints) -> Network:
    stations, links = len(trace.stations), settings.network.links
    link_rate = np.full((stations, stations), _bytes_a_second(links.cell_mbps))
    link_rate[MACRO] = _bytes_a_second(links.macro_mbps)
    np.fill_diagonal(link_rate, np.inf)
    return Network(
        capacity=np.array(capacity, np.int64),
        size=np.array(trace.catalog.size, np.int64),
        cooperate=settings.network.cooperate,
        link_rate=link_rate,
        byte_delay=byte_delays(stations, settings.network.delay, settings.seed),
        origin_delay=parse_seconds(settings.network.delay.origin),
    )


def _bytes_a_second(mbps: float | None) -> float:
    return np.inf if mbps is None else float(mbps * BYTES_PER_MEGABIT)


def _cell_caches(cells: tuple[str, ...], settings: SimulationSettings) -> list[str | int]:
    given = settings.network.cell_cache
    if isinstance(given, dict):
        for name in given:
            if name not in cells:
                raise unknown("cell in network.cell_cache", name, cells)
        sizes = [given[name] for name in cells if name in given]
    else:
        sizes = given if isinstance(given, list) else [given] * len(cells)
    if len(sizes) != len(cells):
        raise InputError(
            f"network.cell_cache gives {len(sizes)} sizes for {len(cells)} cells. "
            f"Give one size for all, or one for each of: {', '.join(cells)}."
        )
    return sizes
