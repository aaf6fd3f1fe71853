"""`proactive` against the best of libCacheSim's policies, with fill traffic counted.

    python benchmarks/hit_ratio.py [SOURCE...] [--strategy NAME] [--edge]

By default the network is the default one, and libCacheSim gets one cache of its whole capacity.
With --edge the cells stand alone, fills are free, plans are made every 50 requests, and
libCacheSim runs in each cell. It is warmed from the start of the log, and its best policy is
picked on the test phase itself.
"""

import argparse
import multiprocessing
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import libcachesim
import numpy as np

from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.trace import Phase
from cellcache.evaluation.export import export_oracle_general
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import resolve_capacity
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate
from cellcache.models.forecasting import forecast, needs_training
from cellcache.models.settings import ModelSettings
from cellcache.models.training import train

PEERS = (
    *("ARC", "Cacheus", "Clock", "Clock2QPlus", "ClockPro", "FIFO", "GDSF", "Hyperbolic"),
    *("LeCaR", "LFU", "LFUDA", "LHD", "LIRS", "LRU", "LRUK", "MQ", "Random", "S3FIFO"),
    *("Sieve", "Size", "SLRU", "TwoQ", "WTinyLFU"),
)
PEER_SECONDS = 60
EDGE = {"network": {"macro_cache": 0, "cooperate": False}, "fill": {"price": 0}}


def peer_misses(policy, path, capacity, warm_up):
    """The shares of requests and of bytes that are missed after `warm_up` requests."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    cache = getattr(libcachesim, policy)(capacity, hashpower=16, default_ttl=0)
    cache.process_trace(reader, 0, warm_up)
    return cache.process_trace(reader, warm_up)


def apart(*arguments):
    """`peer_misses` in a process of its own, since some policies abort or hang on some logs."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    fork = multiprocessing.get_context("fork")
    process = fork.Process(target=lambda: sender.send(peer_misses(*arguments)))
    process.start()
    process.join(PEER_SECONDS)
    process.kill()
    return receiver.recv() if receiver.poll() else None


def peer_figures(trace, caches, unit, folder):
    """Policy -> (hit ratio, origin bytes). `caches` maps a cell, or None for all, to bytes."""
    in_test = trace.phase == Phase.TEST
    missed = {policy: np.zeros(2) for policy in PEERS}
    for cell, capacity in caches.items():
        export_oracle_general(trace, folder / "log", cell=cell, size_unit=unit)
        here = trace.station == trace.stations.index(cell) if cell else np.full(len(trace), True)
        asked = [np.sum(here & in_test), trace.catalog.size[trace.item[here & in_test]].sum()]
        for policy in list(missed):
            shares = apart(policy, folder / "log", capacity // unit, int(np.sum(here & ~in_test)))
            if shares is None:
                print(f"  ({policy} failed with sizes in units of {unit} bytes)")
                del missed[policy]
            else:
                missed[policy] += np.multiply(shares, asked)
    return {policy: (1 - count / in_test.sum(), size) for policy, (count, size) in missed.items()}


def best_peer(trace, caches, folder):
    """Some policies depend on the unit of size, so equal sizes are tried as 1 and as 1,000."""
    sizes = np.unique(trace.catalog.size[trace.item]).tolist()
    units = [sizes[0], max(sizes[0] // 1000, 1)] if len(sizes) == 1 else [1]
    results = [item for unit in units for item in peer_figures(trace, caches, unit, folder).items()]
    return max(results, key=lambda result: result[1][0])


def own_metrics(name, trace, settings, capacity, folder):
    forecaster = resolve_strategy(name).forecaster
    if forecaster and not (folder / forecaster).exists():
        trained = folder / "trained" if needs_training(forecaster) else None
        if trained and not trained.exists():
            train(trace, ModelSettings(), trained)
        forecast(forecaster, trace, trained, ModelSettings(), folder / forecaster)
    forecasts = folder / forecaster if forecaster else None
    return simulate(name, trace, forecasts, settings, capacity).record.metrics


def measure(source, strategies, edge, folder):
    every = "50 requests" if edge else "auto"
    trace, _ = ingest(TraceSettings(source=source, update={"every": every}))
    settings = SimulationSettings(**EDGE if edge else {})
    capacity = resolve_capacity(trace, settings)
    cells = dict(zip(trace.stations[1:], capacity[1:].tolist(), strict=True))
    print(source)
    peer, (hit_ratio, size) = best_peer(
        trace, cells if edge else {None: int(capacity.sum())}, folder
    )
    print(f"  {'libCacheSim ' + peer:24} hit ratio {hit_ratio:.4f}")
    for name in strategies:
        figures = own_metrics(name, trace, settings, capacity, folder)
        print(
            f"  {name:24} hit ratio {figures['hit_ratio']:.4f} "
            f"({figures['hit_ratio'] / hit_ratio:.3f} times), "
            f"origin bytes {figures['origin_bytes'] / size:.3f} times"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sources", nargs="*", default=["sample"])
    parser.add_argument("--strategy", action="append")
    parser.add_argument("--edge", action="store_true")
    given = parser.parse_args()
    for source in given.sources:
        with TemporaryDirectory() as folder:
            measure(source, given.strategy or ["proactive", "popular"], given.edge, Path(folder))


if __name__ == "__main__":
    main()
