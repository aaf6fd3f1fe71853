"""Logs drawn from Liao et al.'s model, and replays of them with the true demand."""

from dataclasses import replace

import numpy as np
from traces import trace_from

from cellcache.demand import Demand
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import build_network, resolve_capacity
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.settings import SimulationSettings

WINDOW, WINDOWS_A_SLOT = 60, 60


def model_log(seed=0, slots=20, cells=4, files=12, busy=0.5):
    """A trace of Poisson requests, macro users' too, and each station's rate per window."""
    random = np.random.default_rng(seed)
    rates = busy * random.random((cells + 1, files)) ** 2 * random.random(files)
    counts = random.poisson(rates, (slots * WINDOWS_A_SLOT, *rates.shape))
    window, station, file = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0).T
    time = (window + random.random(len(window))) * WINDOW
    order, sizes = np.argsort(time), 2048 * random.integers(1, 9, files)
    log = {"time": time[order] + 3600 * 400_000, "size": sizes[file[order]]}
    log |= {"user": station[order].astype(str), "item": file[order].astype(str)}
    split = {"validation_from": "10%", "test_from": "30%"}
    trace = trace_from(log, cells=cells, every="1h", split=split)
    by_code = [int(name) for name in trace.catalog.ids.to_pylist()]
    return replace(trace, station=station[order].astype(np.int32)), rates[:, by_code]


def demand_of(rates):
    return Demand(np.arange(rates.shape[1]), rates * WINDOWS_A_SLOT, WINDOW * WINDOWS_A_SLOT)


def setup_of(trace, network=(), **settings):
    network = {"cell_cache": "15%", "macro_cache": "10%", **dict(network)}
    settings = SimulationSettings(network=network, **settings)
    return Scenario(
        trace, settings, build_network(trace, settings, resolve_capacity(trace, settings))
    )


def replay(name, setup, rates):
    """`rates` may be a function of the slot."""
    rates_in = rates if callable(rates) else lambda _: rates
    return resolve_strategy(name).replay(setup, lambda slot: demand_of(rates_in(slot)))
