"""From parameters to the network that a log is replayed in, with Wu et al.'s delays (1) to (4)."""

from dataclasses import replace

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.labels import count_codes
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError, unknown
from cellcache.evaluation.replay.server import server_of
from cellcache.evaluation.settings import DelaySettings, SimulationSettings
from cellcache.placement.network import MACRO, Network, SparseNetwork
from cellcache.units import BYTES_PER_MEGABIT, is_share, parse_seconds, resolve_bytes

_SAMPLES = 256
_NEAREST_M = 1.0
_CELLS_DRAWN = 500
"""A cell's delays take a millisecond to draw, so further cells repeat those of the first."""

_LARGEST = 2**61
_SIZES_SAMPLED = 2_000_000


def resolve_capacity(trace: Trace, settings: SimulationSettings) -> Ints:
    """Bytes per station. Shares are of the catalogue's bytes."""
    macros = [settings.network.macro_cache] * len(trace.macro_stations)
    cells = trace.stations[1 : len(trace.stations) - len(macros) + 1]
    sizes, whole = [macros[0], *_cell_caches(cells, settings), *macros[1:]], catalog_bytes(trace)
    return np.array([bytes_for(trace, size, whole) for size in sizes], np.int64)


def bytes_for(trace: Trace, size: str | int, whole: int) -> int:
    """A size, or a share of `whole`. A quick look has its share of a size, as of the items."""
    resolved, share = resolve_bytes(size, whole), trace.setup.item_share
    return resolved if is_share(size) or share == 1 else int(resolved * share)


def median_size(network: Network, items: Ints) -> float:
    """Of the requests for `items`, or of an even sample of very many."""
    return float(np.median(network.size[items[:: len(items) // _SIZES_SAMPLED + 1]]))


def catalog_bytes(trace: Trace) -> int:
    """The bytes of the items that the log requests."""
    requested = count_codes(trace.item, len(trace.catalog)) > 0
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
        link_rate=link_rate * trace.setup.item_share,
        byte_delay=byte_delays(stations, settings.network.delay, settings.seed),
        origin_delay=parse_seconds(settings.network.delay.origin),
        server=server_of(trace.catalog, settings.stock),
    )


def build_sparse_network(
    trace: Trace, settings: SimulationSettings, capacity: Ints
) -> SparseNetwork:
    """For cells that `stand_alone`."""
    access, hop = _delays_by_station(len(trace.stations), settings.network.delay, settings.seed)
    return SparseNetwork(
        capacity=np.array(capacity, np.int64),
        size=np.array(trace.catalog.size, np.int64),
        cooperate=False,
        link_rate=np.zeros((0, 0)),
        byte_delay=np.array([access + hop, access, access + hop]),
        origin_delay=parse_seconds(settings.network.delay.origin),
        server=server_of(trace.catalog, settings.stock),
    )


def stand_alone(settings: SimulationSettings, macro_capacity: int) -> bool:
    """Whether no cache serves another station's users."""
    return not (settings.network.cooperate or macro_capacity)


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


def byte_delays(stations: int, model: DelaySettings, seed: int) -> Floats:
    """`[source, station]`: seconds per byte by (4a) to (4d), less the origin's fixed delay."""
    access, hop = _delays_by_station(stations, model, seed)
    delays = access + hop + np.append(hop, 0.0)[:, None]
    delays[np.arange(stations), np.arange(stations)] = access
    return delays


def _delays_by_station(stations: int, model: DelaySettings, seed: int) -> Floats:
    drawn = [_station_delays(at, model, seed) for at in range(min(stations, _CELLS_DRAWN + 1))]
    return np.array(drawn)[np.append(MACRO, 1 + np.arange(stations - 1) % _CELLS_DRAWN)].T


def _station_delays(station: int, model: DelaySettings, seed: int) -> tuple[float, float]:
    """Seconds per byte from the station to its mean user, and between it and the macro station."""
    # A stream per station, so that adding a cell moves no other.
    rng = np.random.default_rng([seed, station])
    if station == MACRO:
        access = _radio_delay(model.macro_power_dbm, model.macro_radius_m, _SAMPLES, model, rng)
        return _measured(model.access_mbps) or access, 0.0
    access = _radio_delay(model.cell_power_dbm, model.cell_radius_m, _SAMPLES, model, rng)
    hop = _radio_delay(model.macro_power_dbm, model.macro_radius_m, 1, model, rng)
    return _measured(model.access_mbps) or access, _measured(model.hop_mbps) or hop


def _measured(mbps: float | None) -> float | None:
    return None if mbps is None else 1 / (mbps * BYTES_PER_MEGABIT)


def _radio_delay(
    power_dbm: float,
    radius_m: float,
    receivers: int,
    model: DelaySettings,
    rng: np.random.Generator,
) -> float:
    """Mean seconds per byte, by (1) and (2), to receivers spread evenly over a disc."""
    distance = np.maximum(radius_m * np.sqrt(rng.random(receivers)), _NEAREST_M)
    slow_fading_db = rng.normal(0, model.shadowing_db, receivers)
    signal_to_noise = 10 ** ((power_dbm + slow_fading_db - model.noise_dbm) / 10)
    signal_to_noise *= distance**-model.path_loss_exponent
    # A transfer outlasts many Rayleigh fades, so it sees their mean rate.
    fast_fading = -np.log((np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    bits_per_hertz = np.log1p(np.outer(signal_to_noise, fast_fading)).mean(axis=1) / np.log(2)
    return float(np.mean(1 / (model.bandwidth_mhz * bits_per_hertz * BYTES_PER_MEGABIT)))


def pooled_network(network: Network) -> Network:
    """All capacity at the macro station, behind links with no limit."""
    capacity = np.zeros_like(network.capacity)
    capacity[MACRO] = min(sum(network.capacity.tolist()), _LARGEST)
    unlimited = np.full_like(network.link_rate, np.inf)
    return replace(network, capacity=capacity, cooperate=False, link_rate=unlimited)
