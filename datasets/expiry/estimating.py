"""Puts the sources of lifetimes together: for the whole log, and as each request found them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.datasets.expiry.evidence import Evidence, Logged, Observations, gather_evidence
from cellcache.datasets.expiry.items import Expiry, Source
from cellcache.datasets.expiry.lending import (
    change_rates,
    groups_of,
    lent_lifetimes,
    once_a_lifetime,
)
from cellcache.datasets.expiry.settings import ExpirySettings, Rule
from cellcache.datasets.expiry.spelling import (
    UNSTORABLE,
    parse_change_rate,
    parse_lifetime,
    pattern_regex,
)
from cellcache.datasets.expiry.variants import VARIANT_MARK
from cellcache.datasets.labels import as_numpy, whole
from cellcache.datasets.readers.results import Result
from cellcache.progress import log

_FEWEST_EXPIRED = 20
"""After so many stale copies without one revalidation, the server is taken to make none."""


class Estimator:
    """Of the items with these `ids`."""

    def __init__(self, ids: pa.Array, listing: pa.Table | None, settings: ExpirySettings) -> None:
        self._settings = settings
        given_default = settings.default
        self._default_lifetime = np.inf if given_default is None else parse_lifetime(given_default)
        urls = pc.replace_substring_regex(ids, f"(?s){VARIANT_MARK}.*", "")
        self._urls = urls
        self.lifetime = _listed(urls, listing, "lifetime")
        """By the catalogue or the rules, and NaN where they give none. So is the next."""
        self.change_rate = _listed(urls, listing, "change_rate")
        self._is_listed = ~np.isnan(self.lifetime)
        self._idle_rules = []
        is_open = np.ones(len(urls), bool)
        for pattern, given in settings.rules.items():
            rule = given if isinstance(given, Rule) else Rule(lifetime=given)
            fits = is_open & as_numpy(pc.match_substring_regex(urls, pattern_regex(pattern)))
            is_open &= ~fits
            self.lifetime[fits & ~self._is_listed] = parse_lifetime(rule.lifetime)
            if rule.changes_every is not None:
                is_unlisted = fits & np.isnan(self.change_rate)
                self.change_rate[is_unlisted] = parse_change_rate(rule.changes_every)
            if not fits.any():
                self._idle_rules.append(pattern)

    @cached_property
    def _groups(self) -> list[Ints]:
        return groups_of(self._urls)

    def warn_of_idle_rules(self) -> None:
        for pattern in self._idle_rules:
            log.warning(
                "No item follows the rule %r in expiry.rules. A pattern covers a whole URL or "
                "path, as in '*.css' and '/news/*', and a regular expression comes after ~.",
                pattern,
            )

    def declared(self) -> Expiry:
        """Of items that no request has shown anything of."""
        is_declared, unknown = ~np.isnan(self.lifetime), np.full(len(self.lifetime), np.nan)
        lifetime = np.where(is_declared, self.lifetime, self._default_lifetime)
        rate = self.change_rates(np.arange(len(lifetime)), lifetime, unknown)
        source = np.select([self._is_listed, is_declared], list(Source)[:2], Source.DEFAULT)
        return Expiry(lifetime, rate, source.astype(np.int8), unknown)

    def estimate(self, seen: Observations, before: Expiry) -> Expiry:
        """For as many items as `before` has. It gives what was stated, and what results showed."""
        items = len(before.lifetime)
        groups = [group[:items] for group in self._groups]
        evidence = gather_evidence(seen, items)
        shown = _shown_lifetimes(evidence)
        # The requests that showed it may have been dropped since.
        is_recalled = (before.source == Source.RESULTS) & np.isnan(shown)
        is_recalled &= np.where(
            before.lifetime == UNSTORABLE,
            ~evidence.is_stored & ~evidence.has_lapsed,
            evidence.oldest_hit <= before.lifetime,
        )
        shown[is_recalled] = before.lifetime[is_recalled]
        is_stated = ~np.isnan(before.stated)
        least = np.where(is_stated, before.stated, evidence.oldest_hit)
        most = np.where(is_stated, before.stated, evidence.youngest_stale)
        own = np.where(is_stated, before.stated, shown)
        is_stored = np.where(is_stated, before.stated != UNSTORABLE, evidence.is_stored)
        lent = lent_lifetimes(groups, own, least, most, is_stored)
        lent[(lent == UNSTORABLE) & evidence.is_in_demand] = np.nan
        # The group's lifetime is a better guess than the middle of wide bounds.
        is_sharpened = np.isfinite(evidence.youngest_stale) & (lent >= 0)
        shown[is_sharpened] = lent[is_sharpened]
        declared = self.lifetime[:items]
        by_source = np.array(
            [
                np.where(self._is_listed[:items], declared, np.nan),
                declared,
                before.stated,
                shown,
                lent,
                np.full(items, self._default_lifetime),
            ]
        )
        source = np.argmax(~np.isnan(by_source), axis=0)
        lifetime = by_source[source, np.arange(items)]
        revalidates = _revalidates(seen.result, before.revalidates)
        rate = np.full(items, np.nan)
        if revalidates:  # Otherwise a copy is fetched again whether or not it has changed.
            is_checked = (seen.result == Result.REVALIDATED) | (seen.result == Result.EXPIRED)
            is_checked &= seen.age > 0
            has_changed = seen.result[is_checked] == Result.EXPIRED
            checked = seen.item[is_checked], seen.age[is_checked]
            rate = change_rates(groups, lifetime, *checked, has_changed)
        return replace(
            before,
            lifetime=lifetime,
            change_rate=self.change_rates(np.arange(items), lifetime, rate),
            source=source.astype(np.int8),
            revalidates=revalidates,
        )

    def change_rates(self, items: Ints, lifetime: Floats, shown: Floats) -> Floats:
        """What the user declared, else what results have `shown`, else the default."""
        given = self._settings.changes_every
        default = once_a_lifetime(lifetime) if given is None else parse_change_rate(given)
        declared = self.change_rate[items]
        return np.select([~np.isnan(declared), ~np.isnan(shown)], [declared, shown], default)


def _listed(urls: pa.Array, listing: pa.Table | None, column: str) -> Floats:
    if listing is None or listing[column].null_count == len(listing):
        return np.full(len(urls), np.nan)
    values = listing[column].take(pc.index_in(urls, value_set=whole(listing["item"])))
    return np.array(values.to_numpy())


def _shown_lifetimes(evidence: Evidence) -> Floats:
    """Midway between the oldest hit and the youngest stale copy; NaN without a stale one.

    If those overlap, the lifetime varies. Hits are spread over it, so their mean age is its half.
    """
    least, most = evidence.oldest_hit, evidence.youngest_stale
    varying = np.clip(2 * evidence.mean_hit_age, most, np.maximum(least, most))
    lifetime = np.where(least <= most, (least + most) / 2, varying)
    lifetime[np.isinf(most)] = np.nan
    lifetime[evidence.is_refused] = UNSTORABLE
    return lifetime


def _revalidates(result: Ints, before: bool | None) -> bool | None:
    if (result == Result.REVALIDATED).any():
        return True
    return False if np.count_nonzero(result == Result.EXPIRED) >= _FEWEST_EXPIRED else before


def with_statements(expiry: Expiry, item: Ints, stated: Floats | None) -> Expiry:
    """After requests for `item` whose answers have `stated` lifetimes. The latest holds."""
    if stated is None:
        return expiry
    rows = np.flatnonzero(~np.isnan(stated))
    last = np.full(len(expiry.stated), -1)
    np.maximum.at(last, item[rows], rows)
    latest = expiry.stated.copy()
    latest[last >= 0] = stated[last[last >= 0]]
    return replace(expiry, stated=latest)


def logged_requests(
    time: Floats,
    item: Ints,
    result: Ints | None,
    cache: Ints | None,
    part: Ints | None,
    is_steered: Bools | None = None,
) -> Logged:
    """From columns, of which a log may lack some."""
    nowhere = np.zeros(len(time), bool)
    return Logged(
        time,
        item,
        np.full(len(time), Result.NONE, np.int8) if result is None else result,
        cache,
        nowhere if part is None else part >= 0,
        nowhere if is_steered is None else is_steered,
    )
