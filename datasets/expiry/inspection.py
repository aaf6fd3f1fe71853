"""What `inspect` says of a log's lifetimes."""

from typing import Any

import numpy as np

from cellcache.arrays import Bools, Ints
from cellcache.datasets.expiry.estimating import Estimator, with_statements
from cellcache.datasets.expiry.items import Expiry, Source
from cellcache.datasets.expiry.knowledge import MOST_ROWS_JUDGED
from cellcache.datasets.expiry.requests import observations_in
from cellcache.datasets.expiry.settings import ExpirySettings
from cellcache.datasets.expiry.spelling import UNSTORABLE, format_lifetime
from cellcache.datasets.readers.reading import Log

_SOURCES = {
    Source.CATALOGUE: "the catalogue",
    Source.RULES: "expiry.rules",
    Source.HEADERS: "logged headers",
    Source.RESULTS: "logged results",
    Source.NEIGHBOURS: "their folder or file type",
    Source.DEFAULT: "expiry.default",
}
# Lifetimes are listed in groups around a minute, ten minutes, an hour, a day and a week.
_GROUP_STARTS = (0, 1, 180, 1500, 6 * 3600, 3 * 86400, 30 * 86400, np.inf)


def describe_expiry(found: Log, settings: ExpirySettings) -> dict[str, Any]:
    """Plain values. Each group of lifetimes is named after that of its median request."""
    if not found.expires:
        return {"expiry": False}
    rows, counts = found.rows, found.rows.item.counts()
    estimator = Estimator(rows.item.names, found.listing, settings)
    estimator.warn_of_idle_rules()
    told = with_statements(Expiry.empty().grown(len(counts)), rows.item.codes, rows.lifetime)
    seen = observations_in(rows[slice(-MOST_ROWS_JUDGED, None)], found.software)
    expiry = estimator.estimate(seen, told)
    group = np.searchsorted(_GROUP_STARTS, expiry.lifetime, side="right")
    sources = np.bincount(expiry.source[counts > 0], minlength=len(Source)).tolist()
    return {
        "expiry": True,
        "conditional_requests": found.conditional_requests,
        "lifetimes": [
            _group(expiry, counts, (group == number) & (counts > 0))
            for number in np.unique(group[counts > 0])
        ],
        "lifetime_sources": {name: sources[at] for at, name in _SOURCES.items() if sources[at]},
    }


def _group(expiry: Expiry, counts: Ints, chosen: Bools) -> dict[str, Any]:
    lifetime, rate = (
        float(np.quantile(values[chosen], 0.5, weights=counts[chosen], method="inverted_cdf"))
        for values in (expiry.lifetime, expiry.change_rate)
    )
    changes = lifetime != UNSTORABLE and np.isfinite(lifetime) and rate > 0
    return {
        "lifetime": format_lifetime(lifetime),
        "changes_every": format_lifetime(1 / rate) if changes else None,
        "items": int(np.count_nonzero(chosen)),
        "request_share": float(counts[chosen].sum() / counts.sum()),
    }
