"""Wu et al.'s delay model: equations (1), (2) and (4)."""

import numpy as np

from cellcache.arrays import Floats
from cellcache.evaluation.settings import DelaySettings
from cellcache.placement.network import MACRO

BYTES_PER_MEGABIT = 125_000

_SAMPLES = 256
_NEAREST_M = 1.0


def byte_delays(stations: int, model: DelaySettings, seed: int) -> Floats:
    """`[source, station]`: seconds per byte by (4a) to (4d), less the origin's fixed delay."""
    access, hop = np.array([_station_delays(station, model, seed) for station in range(stations)]).T
    delays = access + hop + np.append(hop, 0.0)[:, None]
    delays[np.arange(stations), np.arange(stations)] = access
    return delays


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
