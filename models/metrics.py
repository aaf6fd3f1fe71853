"""Scores forecasts against the requests that followed."""

from dataclasses import astuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints, locate, pair_keys, split_keys
from cellcache.datasets.trace import Trace
from cellcache.demand import Outlook
from cellcache.intervals import difference
from cellcache.sparse_demand import SparseOutlook

_DOUBT = 1e-3
"""The share of each forecast that is spread evenly, so that a surprise has a finite cost."""
_LOWEST_POWER, _BANDS = -16, 32
_PARTS = 27
"""Runs of consecutive requests, from which an interval is drawn."""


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
        known = trace.catalog.known_before(first)
        foreseeable = trace.item[first:end] < known
        self._unknown += int(np.count_nonzero(~foreseeable))
        if not known:
            return
        pairs = pair_keys(trace.item[first:end], trace.station[first:end])
        pairs, observed = np.unique(pairs[foreseeable], return_counts=True)
        rate, listed = _rates(outlook, known, *split_keys(pairs))
        if not isinstance(outlook, SparseOutlook):  # It would take every cell's every rate.
            every_rate = np.append(outlook.requests, outlook.local.requests)
            self._add_bands(every_rate, rate[listed], observed[listed])

        rate, total = _with_doubt(rate, outlook, known)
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
        metrics = {
            "deviance": self._deviance / self._requests,
            "log_loss": self._log_loss / self._requests,
            "calibration": self._expected / self._requests,
            "unknown_item_share": self._unknown / (self._unknown + self._requests),
        }
        if self._band_expected.any():
            gap = np.abs(self._band_expected - self._band_observed).sum()
            metrics["calibration_error"] = float(gap / max(self._band_observed.sum(), 1))
        return metrics


class SignalGains:
    """How much higher the log loss is when a signal is hidden from a fitted forecaster."""

    def __init__(self) -> None:
        self._gains: dict[str, list[Floats]] = {}

    def add(
        self, outlook: Outlook, without: dict[str, Outlook], trace: Trace, first: int, end: int
    ) -> None:
        whole = chances_of_requests(outlook, trace, first, end)
        for signal, other in without.items():
            gains = np.log(whole / chances_of_requests(other, trace, first, end))
            self._gains.setdefault(signal, []).append(gains)

    def metrics(self) -> dict[str, float]:
        """`gain_SIGNAL` in nats a request, with `_low` and `_high`. Empty with too few requests."""
        metrics = {}
        for signal, slots in self._gains.items():
            if len(gains := np.concatenate(slots)) >= _PARTS:
                parts = np.array(
                    [(part.sum(), len(part)) for part in np.array_split(gains, _PARTS)]
                )
                found = difference(*parts.T)
                for ending, value in zip(("", "_low", "_high"), astuple(found), strict=True):
                    metrics[f"gain_{signal}{ending}"] = value
        return metrics


def chances_of_requests(
    outlook: Outlook, trace: Trace, first: int, end: int, stations: Ints | None = None
) -> Floats:
    """For each of these rows whose item was known, its cell and item's share of the forecast.

    If the outlook's rows are for some `stations` only, the others' requests are left out.
    """
    known = trace.catalog.known_before(first)
    item = trace.item[first:end]
    station = trace.station[first:end]
    if stations is not None:
        station = locate(stations, station)
    counts = (item < known) & (station >= 0)
    rate, _ = _rates(outlook, known, item[counts], station[counts])
    rate, total = _with_doubt(rate, outlook, known)
    return rate / total


def _rates(outlook: Outlook, known: int, item: Ints, station: Ints) -> tuple[Floats, Bools]:
    """The forecast for each request, and whether it was listed. The unlisted share alike."""
    if isinstance(outlook, SparseOutlook):
        return outlook.rates(station, item, known)
    local, place = outlook.local, locate(outlook.items, item)
    own = locate(pair_keys(local.station, local.item), pair_keys(station, item))
    others = (
        known - len(outlook.items) - np.bincount(local.station, minlength=len(outlook.unlisted))
    )
    rate = (outlook.unlisted / np.maximum(others, 1))[station]
    rate[place >= 0] = outlook.requests[station[place >= 0], place[place >= 0]]
    rate[own >= 0] = local.requests[own[own >= 0]]
    return rate, (place >= 0) | (own >= 0)


def _with_doubt(rate: Floats, outlook: Outlook, known: int) -> tuple[Floats, float]:
    """The rates, none of them 0, and the total of all."""
    totals = (
        outlook.cells.totals[0] if isinstance(outlook, SparseOutlook) else outlook.coming_requests
    )
    total = max(float(totals.sum()), _DOUBT)
    return (1 - _DOUBT) * rate + _DOUBT * total / max(known * len(totals), 1), total


def _band(rates: Floats) -> Ints:
    """Rates within a factor of two share a band."""
    powers = np.frexp(np.maximum(rates, 2.0**_LOWEST_POWER))[1]
    return np.minimum(powers - _LOWEST_POWER - 1, _BANDS - 1)
