"""Replays of small traces, and a slow recount of them that shares no code with the product."""

from collections import Counter, defaultdict
from itertools import count

import numpy as np
import pandas as pd
from traces import START, trace_from

from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import resolve_capacity
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate
from cellcache.models.forecasting import forecast, needs_training
from cellcache.models.settings import ModelSettings
from cellcache.models.training import train


class Bench:
    """A trace with its forecast, on which any strategy can be run."""

    def __init__(self, trace, folder, forecaster="decayed"):
        self.trace, self.folder, self._runs = trace, folder, count()
        settings = ModelSettings(rating={"epochs": 3}, forecast={"retrain_growth": 0.2})
        if needs_training(forecaster):
            train(trace, settings, folder / "trained")
        forecast(forecaster, trace, folder / "trained", settings, folder / "forecast")

    def setup(self, **settings):
        settings = SimulationSettings(audit=True, **settings)
        return settings, resolve_capacity(self.trace, settings)

    def run(self, name, **settings):
        return simulate(name, self.trace, self.folder / "forecast", *self.setup(**settings))

    def plan(self, outcome):
        """The outcome's plan as it is saved."""
        folder = self.folder / str(next(self._runs))
        outcome.save(folder, self.trace)
        return pd.read_parquet(folder / "plan.parquet")


def counted(name):
    """The strategy with the `decayed` forecaster, if it takes one."""
    return f"{name}:decayed" if resolve_strategy(name).forecaster else name


def trace_of(items, cells=None, sizes=None, **settings):
    """Requests for `items`, one an hour in slots of a day. `cells` gives each one's station."""
    log = {"time": START + 3600 * np.arange(len(items)), "user": ["someone"] * len(items)}
    log["item"] = [str(item) for item in items]
    if sizes is not None:
        log["size"] = np.asarray(sizes)[items]
    trace = trace_from(log, **settings)
    if cells is not None:
        trace.station[:] = cells
    return trace


def recount(trace, plan, capacity, cooperate=True):
    """The test phase's figures by the rules of docs/files.md, on links with no limit."""
    ids = trace.catalog.ids.to_pylist()
    size = dict(zip(ids, trace.catalog.size.tolist(), strict=True))
    room = dict(zip(trace.stations, capacity.tolist(), strict=True))
    moments, holders, sums, passing = defaultdict(list), defaultdict(set), Counter(), None
    for before, *change in plan.itertuples(index=False):
        moments[before].append(change)
    for row, (code, station, phase) in enumerate(
        zip(trace.item, trace.station, trace.phase, strict=True)
    ):
        fetched = {item for _, item, part in moments[row] if part and not holders[item]} - {passing}
        for cache, item, part in moments[row]:
            assert part == (cache not in holders[item])
            holders[item] ^= {cache}
            room[cache] += -size[item] if part else size[item]
        assert min(room.values()) >= 0
        passing, cell = ids[code], trace.stations[station]
        reach = set(trace.stations) if cooperate and station else {cell, trace.stations[0]}
        hit = bool(holders[passing] & reach)
        if phase == 2:
            sums.update(requests=1, hits=hit, own=cell in holders[passing], bytes=size[passing])
            sums.update(missed=size[passing] * (not hit), filled=sum(map(size.get, fetched)))
    return {
        "requests": sums["requests"],
        "hit_ratio": sums["hits"] / sums["requests"],
        "edge_hit_ratio": sums["own"] / sums["requests"],
        "byte_hit_ratio": 1 - sums["missed"] / sums["bytes"],
        "origin_fill_bytes": sums["filled"],
        "origin_bytes": sums["missed"] + sums["filled"],
    }
