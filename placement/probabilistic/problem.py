"""Proposition 1, the chance that a helper serves a request, and Problem 1, which maximises it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import beta, betainc

from cellcache.arrays import Floats, Ints
from cellcache.placement.settings import RadioSettings

_CELL_SHAPE = 3.5  # of the gamma law that approximates the area of a Voronoi cell
_NO_MACRO_TIER = 1e-15  # keeps q / (pull + q) defined at q = 0


def from_decibels(decibels: float) -> float:
    return 10 ** (decibels / 10)


class Curve(NamedTuple):
    """`q / (base + crowding * q)`: the shape of every per-file term in the paper."""

    base: float
    crowding: float

    def __call__(self, chance: Floats) -> Floats:
        return chance / (self.base + self.crowding * chance)

    def slope(self, chance: Floats) -> Floats:
        return self.base / (self.base + self.crowding * chance) ** 2

    @property
    def knee(self) -> float:
        """The chance at which the curve reaches half of its limit."""
        return self.base / max(self.crowding, 1e-30)


@dataclass(frozen=True)
class ClosedForm:
    """The constants of (4) and (5). `chance` is the paper's q, and `popularity` its p."""

    c1: float
    c2: float
    c3: float
    association: Curve
    """The chance that a request goes to a helper, whatever its SINR: a term of the sum in (5)."""
    users_per_helper: float

    @classmethod
    def of(cls, radio: RadioSettings) -> Self:
        exponent = 2 / radio.path_loss_exponent
        threshold = from_decibels(radio.sinr_threshold_db)
        bias = from_decibels(radio.macro_bias_db - radio.small_station_bias_db)
        power = from_decibels(radio.macro_power_dbm - radio.small_station_power_dbm)
        density = radio.macro_density / radio.small_station_density
        macro_pull = density * (power * bias) ** exponent or _NO_MACRO_TIER
        antennas = radio.macro_antennas
        c1 = macro_pull * _hypergeometric(exponent, antennas, threshold / (antennas * bias))
        c2 = float(beta(1 - exponent, 1 + exponent)) * threshold**exponent
        c3 = min(max(_hypergeometric(exponent, 1, threshold) - c2 - 1, -1), 0)
        users = radio.user_density / radio.small_station_density
        return cls(c1, c2, c3, Curve(macro_pull, 1), users)

    def success(self, active: float) -> Curve:
        """A file's term of (4), when a helper is active with probability `active`."""
        return Curve(self.c1 + self.c2 * active, 1 + self.c3 * active)

    def share(self, popularity: Floats, chance: Floats) -> float:
        """The share of requests that go to helpers: the sum in (5)."""
        return float(popularity @ self.association(chance))

    def active_at(self, share: float) -> float:
        """Eq. (5)."""
        return 1 - (1 + self.users_per_helper * share / _CELL_SHAPE) ** -_CELL_SHAPE

    def active(self, popularity: Floats, chance: Floats) -> float:
        return self.active_at(self.share(popularity, chance))

    def offloading(self, popularity: Floats, chance: Floats) -> float:
        """Eq. (4)."""
        return float(popularity @ self.success(self.active(popularity, chance))(chance))

    def linearised(self, popularity: Floats, chance: Floats) -> tuple[Curve, float]:
        """The success curve at `chance`, and what (4) loses per unit of the helpers' share.

        A larger share wakes more helpers, which interfere with every transmission.
        """
        share = self.share(popularity, chance)
        success = self.success(self.active_at(share))
        harm = success.slope(chance) / success.base * chance * (self.c2 + self.c3 * chance)
        load = 1 + self.users_per_helper * share / _CELL_SHAPE
        waking = self.users_per_helper * load ** -(_CELL_SHAPE + 1)
        return success, float(popularity @ harm) * waking

    def gradient(self, popularity: Floats, chance: Floats) -> Floats:
        """Of (4), by each chance."""
        success, share_price = self.linearised(popularity, chance)
        return popularity * (success.slope(chance) - share_price * self.association.slope(chance))


def _hypergeometric(exponent: float, antennas: int, ratio: float) -> float:
    """2F1(-exponent, antennas; 1 - exponent; -ratio), in a form that is stable at any ratio."""
    shape = (1 - exponent, antennas + exponent)
    # Near 1, the argument of the incomplete beta function keeps its digits only as a complement.
    part = (
        betainc(*shape, ratio / (1 + ratio))
        if ratio < 1
        else 1 - betainc(*shape[::-1], 1 / (1 + ratio))
    )
    return float((1 + ratio) ** -antennas + ratio**exponent * antennas * beta(*shape) * part)


@dataclass(frozen=True)
class ProbabilisticProblem:
    """The files that are asked for, by falling popularity per unit of size.

    With unequal sizes, (6a) bounds the expected size of what a helper stores.
    """

    form: ClosedForm
    popularity: Floats
    """May sum to less than 1: other requests go to the macro station."""
    size: Floats
    capacity: float
    position: Ints
    """Where each file stands in the caller's order."""

    @classmethod
    def of(cls, form: ClosedForm, popularity: Floats, size: Floats, capacity: float) -> Self:
        worth = popularity / size
        asked = np.flatnonzero(worth > 1e-100)  # which keeps ratios of worths finite
        order = asked[np.argsort(-worth[asked], kind="stable")]
        return cls(form, popularity[order], size[order], capacity, order)

    def __len__(self) -> int:
        return len(self.popularity)

    @cached_property
    def worth(self) -> Floats:
        return self.popularity / self.size

    @cached_property
    def cost(self) -> Floats:
        """Size per unit of popularity. It rises, as `numpy.searchsorted` needs."""
        return 1 / self.worth

    @cached_property
    def size_before(self) -> Floats:
        """The size of the first 0, 1, ..., all files."""
        return np.concatenate([[0], np.cumsum(self.size)])

    @cached_property
    def popularity_before(self) -> Floats:
        return np.concatenate([[0], np.cumsum(self.popularity)])

    @property
    def is_trivial(self) -> bool:
        """Whether there is no room or nothing to store."""
        return self.capacity == 0 or len(self) == 0

    def offloading(self, chance: Floats) -> float:
        return self.form.offloading(self.popularity, chance)

    def head(self, files: int) -> Self:
        kept = {name: getattr(self, name)[:files] for name in ("popularity", "size", "position")}
        return replace(self, **kept)

    def in_given_order(self, chance: Floats, files: int) -> Floats:
        spread = np.zeros(files)
        spread[self.position] = chance
        return spread
