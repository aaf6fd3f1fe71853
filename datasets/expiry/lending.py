"""Lends what is known of a folder or a file type to those of its items that show little."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints, sums_by
from cellcache.datasets.expiry.spelling import UNSTORABLE
from cellcache.datasets.labels import Labels

_FEWEST_LENDERS = 3
_FEWEST_STALE_COPIES = 10
_TOLERANCE = 1.1
"""Logs give whole seconds, and servers add a few of grace."""
# Rates are searched for between these powers of ten, to within half a percent.
_LEAST_POWER, _MOST_POWER, _HALVINGS = -10.0, 6.0, 13
_SHORTEST_LIFETIME = 60.0
"""An item that is never fresh does not change all the time."""


def groups_of(urls: pa.Array) -> list[Ints]:
    """Each item's group, from the narrowest kind on: type within folder, folder, and type.

    An id that has no folder or no ending is in the group -1.
    """
    paths = pc.replace_substring_regex(urls, r"(?s)\?.*", "")
    folder = Labels.encode(pc.replace_substring_regex(paths, r"[^/]*$", ""))
    endings = pc.extract_regex(paths, r"/[^/]*\.(?P<ending>\w{1,8})$")
    ending = Labels.encode(pc.struct_field(endings, "ending"))
    kinds = (folder.joined("", ending), folder, ending)
    return [np.where(kind.is_blank(), -1, kind.codes) for kind in kinds]


def lent_lifetimes(
    groups: list[Ints], own: Floats, least: Floats, most: Floats, is_stored: Bools
) -> Floats:
    """The lifetime that most of an item's group bear out, if it fits the item too; or NaN.

    Each item's lifetime lies from `least` to `most`, and `own` is its estimate if it has one. The
    narrowest group that has enough to say decides, also if it says that its items differ.
    """
    lent, is_open = np.full(len(own), np.nan), np.ones(len(own), bool)
    is_refused, is_bounded = own == UNSTORABLE, np.isfinite(most) & (own != UNSTORABLE)
    for group in groups:
        typical = _typical(group, own, is_bounded, most <= 2 * least)
        fits = (least <= typical * _TOLERANCE) & (typical <= most * _TOLERANCE)
        agreeing = _count_in_group(group, is_bounded & fits)
        differing = _count_in_group(group, is_refused | (~fits & (is_bounded | (least > 0))))
        refused, stored = _count_in_group(group, is_refused), _count_in_group(group, is_stored)
        expires = (agreeing >= _FEWEST_LENDERS) & (agreeing > differing)
        refuses = (refused >= _FEWEST_LENDERS) & (refused > stored)
        is_due = is_open & (group >= 0)
        lent[is_due & expires & fits] = typical[is_due & expires & fits]
        lent[is_due & refuses & ~is_stored] = UNSTORABLE
        is_open &= (group < 0) | (agreeing + differing < _FEWEST_LENDERS)
    return lent


def _typical(group: Ints, own: Floats, is_bounded: Bools, is_precise: Bools) -> Floats:
    """For each item, the median of its group's precise estimates, or else of all that it has."""
    typical = np.full(group.max(initial=0) + 2, np.nan)
    for chosen in (is_bounded, is_bounded & is_precise):
        medians = pd.Series(own[chosen]).groupby(group[chosen]).quantile(0.5, "lower")
        typical[medians.index.to_numpy()] = medians.to_numpy()
    return typical[group]


def _count_in_group(group: Ints, chosen: Bools) -> Floats:
    return sums_by(group + 1, chosen)[group + 1]


def once_a_lifetime(lifetime: Floats) -> Floats:
    """Changes a second. An origin sets a lifetime about as long as it expects the item to last."""
    return 1 / np.maximum(lifetime, _SHORTEST_LIFETIME)


def change_rates(
    groups: list[Ints], lifetime: Floats, item: Ints, age: Floats, has_changed: Bools
) -> Floats:
    """Changes a second, from the stale copies of `item` that were revalidated at `age`; or NaN.

    A group's items are taken to change equally often in a lifetime. That rate counts as one more
    copy beside an item's own.
    """
    usual = once_a_lifetime(lifetime)
    exposure = age * usual[item]
    per_lifetime = np.full(len(lifetime), np.nan)
    for group in (*groups, np.zeros(len(lifetime), np.int32)):
        is_due = np.isnan(per_lifetime) & (group >= 0)
        if is_due.any():
            of_copy, count = group[item] + 1, int(group.max()) + 2
            is_due &= np.bincount(of_copy, minlength=count)[group + 1] >= _FEWEST_STALE_COPIES
            per_lifetime[is_due] = _rates(of_copy, exposure, has_changed, count)[group[is_due] + 1]
    rate = per_lifetime * usual
    observed, of_copy, copies = np.unique(item, return_inverse=True, return_counts=True)
    mean_age = np.bincount(of_copy, age) / copies
    expected = -np.expm1(-np.where(np.isnan(rate), usual, rate)[observed] * mean_age)
    rate[observed] = _rates(
        np.append(of_copy, np.arange(len(observed))),
        np.append(age, mean_age),
        np.append(has_changed, expected),
        len(observed),
    )
    return rate


def _rates(group: Ints, exposure: Floats, changes: Floats | Bools, groups: int) -> Floats:
    """For each group, the Poisson rate r at which 1 - exp(-r exposure) sums to its changes."""
    wanted = np.bincount(group, changes, groups)
    low, step = np.full(groups, _LEAST_POWER), _MOST_POWER - _LEAST_POWER
    for _ in range(_HALVINGS):
        step /= 2
        chances = -np.expm1(-(10 ** (low + step))[group] * exposure)
        low += step * (np.bincount(group, chances, groups) < wanted)
    return 10 ** (low + step / 2)
