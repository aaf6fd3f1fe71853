"""A rolling backtest: every forecaster on the test phase, and what each signal adds."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from cellcache import plugins
from cellcache.arrays import Bools, Floats, Ints, locate
from cellcache.datasets.trace import Phase, Trace
from cellcache.demand import Outlook
from cellcache.errors import InputError
from cellcache.intervals import difference
from cellcache.models.counting.counts import Tail
from cellcache.models.forecasting import needs_training, one_thread, start, walk
from cellcache.models.settings import SIGNALS, ModelSettings, Signal
from cellcache.models.training import train
from cellcache.records import Record
from cellcache.sparse_demand import as_dense

_RATIOS = {"hits": "hit_ratio", "edge_hits": "edge_hit_ratio", "fills": "fills"}
_QUALITY = ("deviance", "log_loss", "calibration", "calibration_error")


def backtest(
    trace: Trace,
    settings: ModelSettings,
    cache_share: float,
    forecasters: Sequence[str] | None = None,
    ablations: bool | Sequence[Signal] = True,
) -> pd.DataFrame:
    """One row per forecaster and, with `ablations`, per signal that `learned` goes `without`.

    Each walks the log as in a run, retraining as it goes. `hit_ratio` is that of one cache with
    `cache_share` of the catalogue's bytes, refilled for free before each slot, and `fills` counts
    those items per request. `edge_hit_ratio` divides the same bytes equally among the cells.
    In an ablation's row, `gain` and `edge_gain` are what the signal adds to these two hit ratios,
    with 95% intervals. `ablations` may also name the signals.
    """
    if not 0 < cache_share <= 1:
        raise InputError(
            f"The cache share must be above 0% and at most 100%, not {cache_share:.0%}"
        )
    if trace.start_of(Phase.TEST) == len(trace):
        raise InputError("The log has no test phase; move split.test_from earlier")
    names = plugins.names("forecaster") if forecasters is None else list(dict.fromkeys(forecasters))
    wants_training = [needs_training(name) for name in names]
    capacity = int(cache_share * int(trace.catalog.size.sum()) * (1 + 1e-12))
    rows = []
    with TemporaryDirectory() as folder:
        if any(wants_training):
            train(trace, settings, Path(folder))
        for name, variant in _variants(names, settings, ablations):
            forecaster = start(name, trace, Path(folder), variant)
            without = ", ".join(variant.forecast.without) if name == "learned" else ""
            label = f"backtest {name} without {without}" if without else f"backtest {name}"
            record = Record()
            with one_thread():
                slots = top_item_hits(walk(forecaster, trace, record, label), trace, capacity)
            hits = (slots[list(_RATIOS)].sum() / slots["requests"].sum()).rename(_RATIOS).to_dict()
            if variant is settings:
                whole = slots
            else:
                hits |= _gains(whole, slots, settings.seed)
            quality = {metric: record.metrics.get(metric, np.nan) for metric in _QUALITY}
            rows.append({"forecaster": name, "without": without, **quality, **hits})
    return pd.DataFrame(rows)


def _gains(whole: pd.DataFrame, ablated: pd.DataFrame, seed: int) -> dict[str, float | None]:
    gains: dict[str, float | None] = {}
    for name, column in (("gain", "hits"), ("edge_gain", "edge_hits")):
        gap = (whole[column] - ablated[column]).to_numpy(float)
        found = difference(gap, whole["requests"].to_numpy(float), seed)
        gains |= {name: found.estimate, f"{name}_low": found.low, f"{name}_high": found.high}
    return gains


def _variants(
    names: list[str], settings: ModelSettings, ablations: bool | Sequence[Signal]
) -> Iterator[tuple[str, ModelSettings]]:
    for name in names:
        yield name, settings
        if name != "learned" or not ablations:
            continue
        for signal in SIGNALS if isinstance(ablations, bool) else ablations:
            if signal not in settings.forecast.without:
                without = (*settings.forecast.without, signal)
                forecast = settings.forecast.model_copy(update={"without": without})
                yield name, settings.model_copy(update={"forecast": forecast})


def top_item_hits(outlooks: Iterator[Outlook], trace: Trace, capacity: int) -> pd.DataFrame:
    """By test slot, the counts of caches that hold the items with the most demand per byte."""
    test, cells = trace.start_of(Phase.TEST), len(trace.stations) - len(trace.macro_stations)
    tail, rows = Tail(capacity), trace.plan_rows
    slots = []
    held: Ints | None = None
    for outlook, first, end in zip(outlooks, rows, [*rows[1:], len(trace)], strict=True):
        if first < test or first == end:
            continue
        outlook = tail.extend(as_dense(outlook), trace.head(first))
        size = trace.catalog.size[outlook.items]
        place = locate(outlook.items, trace.item[first:end])
        place, station = place[place >= 0], trace.station[first:end][place >= 0]
        pooled = _best_per_byte(outlook.requests.sum(axis=0), size, capacity)
        edge_hits = 0
        for cell in np.setdiff1d(station, trace.macro_stations):
            own = _best_per_byte(outlook.requests[cell], size, capacity // cells)
            edge_hits += int(own[place[station == cell]].sum())
        fills = 0 if held is None else (locate(held, outlook.items[pooled]) < 0).sum()
        held = outlook.items[pooled]
        slots.append((end - first, pooled[place].sum(), edge_hits, fills))
    return pd.DataFrame(slots, columns=["requests", *_RATIOS])


def _best_per_byte(requests: Floats, size: Ints, capacity: int) -> Bools:
    order = np.argsort(-requests / np.maximum(size, 1), kind="stable")
    order = order[size[order] <= capacity]
    chosen = np.zeros(len(size), dtype=bool)
    chosen[order[np.cumsum(size[order]) <= capacity]] = True
    return chosen
