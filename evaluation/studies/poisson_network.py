"""A Monte Carlo of Liu and Yang's network. It uses none of their analysis.

Stations and users are Poisson points on a torus. Every helper draws its cache, every user asks
for a file and picks a station, and helpers that nobody picked stay silent.

Macro stations send zero-forcing beams computed from random channels, where the paper assumes a
gamma law. Stations over half the torus away interfere by their mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import poisson

from cellcache.arrays import Bools, Floats, Ints
from cellcache.errors import InputError
from cellcache.placement.probabilistic.drawing import draw_caches
from cellcache.placement.settings import RadioSettings

_DISC_M2 = np.pi * 250**2  # densities count points in this area
_LEAST_MACROS, _LEAST_HELPERS = 16, 200
_PROBES = 300
_MOST_PAIRS = 30_000_000


class Estimate(NamedTuple):
    offloading: float
    standard_error: float
    """Of `offloading`, from its spread over the drops."""
    active: float
    """The share of helpers that have a user."""


def simulate_offloading(
    radio: RadioSettings,
    popularity: Floats,
    chance: Floats,
    drops: int = 100,
    noise_dbm: float = -95,
    seed: int = 0,
) -> Estimate:
    """Eq. (3) over `drops` networks in which helpers store files with `chance`."""
    popularity, chance = np.asarray(popularity, float), np.asarray(chance, float)
    if popularity.shape != chance.shape or not popularity.sum() > 0 or popularity.min() < 0:
        raise InputError("Give a popularity from 0 up, not all 0, and a chance for each file.")
    if drops < 2:
        raise InputError(f"drops is {drops}; a standard error needs at least 2.")
    random = np.random.default_rng(seed)
    discs = _discs(radio, len(chance))
    torus = _Torus(radio, np.sqrt(discs * _DISC_M2), random)
    densities = (radio.macro_density, radio.small_station_density, radio.user_density)
    counts = np.array([_poisson_counts(discs * density, drops, random) for density in densities])
    share = popularity / popularity.sum()
    offloaded, active = np.transpose(
        [_drop(torus, count, share, chance, _milliwatts(noise_dbm)) for count in counts.T]
    )
    error = offloaded.std(ddof=1) / np.sqrt(drops)
    return Estimate(float(offloaded.mean()), float(error), float(active.sum() / counts[1].sum()))


def _discs(radio: RadioSettings, files: int) -> float:
    """An area with enough stations of both tiers."""
    if not radio.macro_density:
        raise InputError("The simulation needs macro stations; give a macro_density above 0.")
    discs = max(_LEAST_MACROS / radio.macro_density, _LEAST_HELPERS / radio.small_station_density)
    stations = discs * (radio.macro_density + radio.small_station_density)
    if (
        stations * max(discs * radio.user_density, _PROBES * radio.macro_antennas, files)
        > _MOST_PAIRS
    ):
        raise InputError("The network is too large to simulate; lower its densities or its files.")
    return discs


def _poisson_counts(mean: float, drops: int, random: np.random.Generator) -> Ints:
    """One from each of `drops` equally likely ranges, which steadies the mean over drops."""
    quantile = (random.permutation(drops) + random.random(drops)) / drops
    return np.maximum(poisson.ppf(quantile, mean), 0).astype(np.int64)


def _milliwatts(dbm: float) -> float:
    return 10 ** (dbm / 10)


@dataclass(frozen=True)
class _Torus:
    radio: RadioSettings
    side_m: float
    random: np.random.Generator

    def points(self, count: int) -> Floats:
        return self.random.random((2, count), np.float32)

    def gain(self, users: Floats, stations: Floats) -> Floats:
        """`[user, station]`: path gain, or 0 beyond half the side, where `far_gain` takes over."""
        squared = np.full((users.shape[1], stations.shape[1]), 1e-12, np.float32)
        for here, there in zip(users, stations, strict=True):
            apart = here[:, None] - there
            apart -= np.rint(apart)
            squared += np.square(apart, out=apart)
        near = squared < 0.25
        return near * (squared.astype(float) * self.side_m**2) ** (
            -self.radio.path_loss_exponent / 2
        )

    def far_gain(self, stations: int) -> float:
        """The mean gain from all stations of the plane that are over half the side away."""
        decay = self.radio.path_loss_exponent - 2
        return 2 * np.pi * stations / self.side_m**2 * (self.side_m / 2) ** -decay / decay

    def pick(self, to_macros: Floats, to_helpers: Floats, holds: Bools) -> Ints:
        """The helper with the file and the highest biased power, or -1 for a macro station."""
        radio = self.radio
        macro = _milliwatts(radio.macro_power_dbm + radio.macro_bias_db)
        helper = _milliwatts(radio.small_station_power_dbm + radio.small_station_bias_db)
        offers = to_helpers * holds
        wins = offers.max(axis=1) > macro / helper * to_macros.max(axis=1, initial=0)
        return np.where(wins, offers.argmax(axis=1), -1)

    def beam_fading(self, users: int, macros: int) -> Floats:
        """`[user, macro]`: what leaks from zero-forcing beams to as many others as antennas."""
        antennas = self.radio.macro_antennas
        beams = np.linalg.inv(self._rayleigh(macros, antennas, antennas))
        beams /= np.linalg.norm(beams, axis=1, keepdims=True)
        return (np.abs(self._rayleigh(macros, users, antennas) @ beams) ** 2).mean(axis=2).T

    def _rayleigh(self, *shape: int) -> NDArray[np.complex128]:
        return self.random.normal(0, np.sqrt(0.5), (*shape, 2)).view(complex)[..., 0]


def _drop(
    torus: _Torus, counts: Ints, popularity: Floats, chance: Floats, noise_mw: float
) -> tuple[float, int]:
    """The share of typical users offloaded in one network, and its number of active helpers.

    A typical user is a probe added to the network: it wakes its own helper and no other.
    """
    radio, random, (macros, helpers, users) = torus.radio, torus.random, counts.tolist()
    macro_at, helper_at = torus.points(macros), torus.points(helpers)
    stored = draw_caches(chance, len(chance), random.random(helpers)).T

    def arrive(count: int) -> tuple[Floats, Floats, Ints]:
        at, wanted = torus.points(count), random.choice(len(popularity), count, p=popularity)
        to_macros, to_helpers = torus.gain(at, macro_at), torus.gain(at, helper_at)
        return to_macros, to_helpers, torus.pick(to_macros, to_helpers, stored[wanted])

    active = np.isin(np.arange(helpers), arrive(users)[2])
    to_macros, to_helpers, picked = arrive(_PROBES)
    helped = picked >= 0
    to_macros, to_helpers, picked = to_macros[helped], to_helpers[helped], picked[helped]
    faded = to_helpers * random.exponential(size=to_helpers.shape)
    own = np.arange(helpers) == picked[:, None]
    from_helpers = (faded * (active & ~own)).sum(axis=1) + torus.far_gain(int(active.sum()))
    leaked = to_macros * torus.beam_fading(len(picked), macros)
    from_macros = leaked.sum(axis=1) + torus.far_gain(macros)
    power = _milliwatts(radio.small_station_power_dbm)
    unwanted = power * from_helpers + _milliwatts(radio.macro_power_dbm) * from_macros + noise_mw
    sinr = power * faded[own] / unwanted
    return np.sum(sinr > 10 ** (radio.sinr_threshold_db / 10)) / _PROBES, int(active.sum())
