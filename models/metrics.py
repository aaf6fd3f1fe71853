"""Scores forecasts against the requests that followed."""

import numpy as np

from cellcache.arrays import Floats, Ints, locate
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook

_DOUBT = 1e-3
"""The share of each forecast that is spread evenly, so that a surprise has a finite cost."""
_LOWEST_POWER, _BANDS = -16, 32


class Scorecard:
    """Sums over slots. Items unknown at a slot's start cannot be forecast and are left out."""

    def __init__(self) -> None:
        self._requests = 0
        self._unknown = 0
        self._expected = 0.0
        self._deviance = 0.0
        self._log_loss = 0.0
        self._band_expected = np.zeros(_BANDS)
        self._band_observed = np.zeros(_BANDS)

    def add(self, outlook: Outlook, trace: Trace, first: int, end: int) -> None:
        """Score the outlook made before row `first` on the rows up to `end`."""
        known, stations = trace.catalog.known_before(first), len(trace.stations)
        foreseeable = trace.item[first:end] < known
        self._unknown += int(np.count_nonzero(~foreseeable))
        if not known:
            return
        pairs = trace.item[first:end].astype(np.int64) * stations + trace.station[first:end]
        pairs, observed = np.unique(pairs[foreseeable], return_counts=True)
        item, station = np.divmod(pairs, stations)
        place = locate(outlook.items, item)
        listed = place >= 0
        rate = outlook.unlisted[station] / max(known - len(outlook.items), 1)
        rate[listed] = outlook.requests[station[listed], place[listed]]
        self._add_bands(outlook.requests.ravel(), rate[listed], observed[listed])

        total = max(float(outlook.requests.sum() + outlook.unlisted.sum()), _DOUBT)
        rate = (1 - _DOUBT) * rate + _DOUBT * total / (known * stations)
        requests = int(observed.sum())
        self._requests += requests
        self._expected += total
        self._deviance += 2 * (float(observed @ np.log(observed / rate)) - requests + total)
        self._log_loss -= float(observed @ np.log(rate / total))

    def _add_bands(self, rates: Floats, asked_rates: Floats, observed: Ints) -> None:
        self._band_expected += np.bincount(_band(rates), rates, _BANDS)
        self._band_observed += np.bincount(_band(asked_rates), observed, _BANDS)

    def metrics(self) -> dict[str, float]:
        """Empty if nothing could be scored. docs/forecasting.md defines each metric."""
        if not self._requests:
            return {}
        gap = np.abs(self._band_expected - self._band_observed).sum()
        return {
            "deviance": self._deviance / self._requests,
            "log_loss": self._log_loss / self._requests,
            "calibration": self._expected / self._requests,
            "calibration_error": float(gap / max(self._band_observed.sum(), 1)),
            "unknown_item_share": self._unknown / (self._unknown + self._requests),
        }


def _band(rates: Floats) -> Ints:
    """Rates within a factor of two share a band."""
    powers = np.frexp(np.maximum(rates, 2.0**_LOWEST_POWER))[1]
    return np.minimum(powers - _LOWEST_POWER - 1, _BANDS - 1)
