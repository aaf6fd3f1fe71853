"""The origin's traffic in intervals of five minutes, by which transit is usually billed."""

import numpy as np
import pandas as pd

from cellcache.arrays import Floats, Ints
from cellcache.columns import partitions
from cellcache.datasets.trace import Trace
from cellcache.units import BYTES_PER_MEGABIT

INTERVAL_SECONDS = 300


def origin_rates(
    trace: Trace, rows: slice, missed: Floats, before: Ints, filled: Ints | Floats
) -> pd.DataFrame:
    """`interval`, its start in Unix seconds, and `origin_bytes`, for intervals with any activity.

    `missed` is the bytes that each of `rows` took from the origin, and `filled` those of the fills
    `before` some of them. A plan's fills all count at the start of its slot.
    """
    fill_time = trace.time[before]
    if trace.slots.seconds is not None:
        is_planned = trace.slot[before] != trace.slot[np.maximum(before - 1, 0)]
        fill_time[is_planned] = trace.slots.starts(trace.slot[before[is_planned]])
    times, amounts = [fill_time], [filled.astype(float)]
    for part in partitions(rows.start, rows.stop):
        starts = _interval_starts(trace.time[part])
        times.append(trace.time[part][starts])
        amounts.append(
            np.add.reduceat(missed[part.start - rows.start : part.stop - rows.start], starts)
        )
    number = (np.concatenate(times) // INTERVAL_SECONDS).astype(np.int64)
    numbers, place = np.unique(number, return_inverse=True)
    total = np.bincount(place, np.concatenate(amounts), len(numbers))
    return pd.DataFrame(
        {"interval": numbers * INTERVAL_SECONDS, "origin_bytes": total.astype(float)}
    )


def _interval_starts(time: Floats) -> Ints:
    """The first row of each interval that has one. It looks up intervals or rows, the fewer."""
    first, last = time[[0, -1]] // INTERVAL_SECONDS
    numbers = np.arange(first, last + 1) if last - first < len(time) else time // INTERVAL_SECONDS
    return np.unique(np.searchsorted(time, numbers * INTERVAL_SECONDS))


def rate_metrics(rates: pd.DataFrame, prefix: str = "") -> dict[str, float]:
    """The 95th percentile and the peak, over all intervals from the first to the last."""
    interval = rates["interval"].to_numpy()
    count = int(np.ptp(interval)) // INTERVAL_SECONDS + 1 if len(interval) else 0
    mbps = np.sort(rates["origin_bytes"].to_numpy())[::-1] / (INTERVAL_SECONDS * BYTES_PER_MEGABIT)
    ranks = {"origin_p95_mbps": count // 20, "origin_peak_mbps": 0}
    return {prefix + name: float(mbps[at]) if at < len(mbps) else 0.0 for name, at in ranks.items()}
