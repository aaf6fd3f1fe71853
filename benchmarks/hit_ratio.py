"""`proactive` against the best of libCacheSim's policies, with fill traffic counted.

    python benchmarks/hit_ratio.py [LOG...] [--strategy NAME] [--peer POLICY] [--edge]

A log of `standard_logs.py` runs in its own settings, and any other source in the default ones.
Where cells stand alone, libCacheSim runs in each; otherwise it gets one cache of their whole
capacity. With --edge the cells stand alone, fills are free, and plans are made every 50 requests.
libCacheSim is warmed from the start of the log, and its best policy is picked on the test phase.
"""

import argparse
import multiprocessing
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import libcachesim
import numpy as np
from standard_logs import ALONE, FREE_FILLS, params_of

from cellcache.datasets.ingest import ingest
from cellcache.datasets.trace import Phase
from cellcache.evaluation.export import export_oracle_general
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.network import resolve_capacity
from cellcache.evaluation.simulation import simulate
from cellcache.models.forecasting import forecast, needs_training
from cellcache.models.training import train

PEERS = (
    *("ARC", "Cacheus", "Clock", "Clock2QPlus", "ClockPro", "FIFO", "GDSF", "Hyperbolic"),
    *("LeCaR", "LFU", "LFUDA", "LHD", "LIRS", "LRU", "LRUK", "MQ", "Random", "S3FIFO"),
    *("Sieve", "Size", "SLRU", "TwoQ", "WTinyLFU", "LRB", "ThreeLCache"),
)
PEER_SECONDS = 180
EDGE = ALONE | FREE_FILLS | {"update.every": "50 requests"}


def peer_misses(policy, path, capacity, warm_up):
    """The shares of requests and of bytes that are missed after `warm_up` requests."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    cache = getattr(libcachesim, policy)(capacity, hashpower=16, default_ttl=0)
    if warm_up:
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


def peer_figures(peers, trace, caches, unit, folder):
    """Policy -> (hit ratio, origin bytes). `caches` maps a cell, or None for all, to bytes."""
    in_test = trace.phase == Phase.TEST
    missed = {policy: np.zeros(2) for policy in peers}
    for cell, capacity in caches.items():
        if not export_oracle_general(trace, folder / "log", cell=cell, size_unit=unit):
            continue
        here = trace.station == trace.stations.index(cell) if cell else np.full(len(trace), True)
        asked = [np.sum(here & in_test), trace.catalog.size[trace.item[here & in_test]].sum()]
        for policy in list(missed) if asked[0] else ():
            shares = apart(policy, folder / "log", capacity // unit, int(np.sum(here & ~in_test)))
            if shares is None:
                print(f"  ({policy} failed with sizes in units of {unit} bytes)")
                del missed[policy]
            else:
                missed[policy] += np.multiply(shares, asked)
    return {policy: (1 - count / in_test.sum(), size) for policy, (count, size) in missed.items()}


def best_peer(peers, trace, caches, objective, folder):
    """Some policies depend on the unit of size, so equal sizes are tried as 1 and as 1,000."""
    sizes = np.unique(trace.catalog.size[trace.item]).tolist()
    units = [sizes[0], max(sizes[0] // 1000, 1)] if len(sizes) == 1 else [1]
    results = [
        item for unit in units for item in peer_figures(peers, trace, caches, unit, folder).items()
    ]
    return min(results, key=lambda found: found[1][1] if objective == "bytes" else -found[1][0])


def own_metrics(name, trace, settings, capacity, folder):
    forecaster = resolve_strategy(name).forecaster
    if forecaster and not (folder / forecaster).exists():
        trained = folder / "trained" if needs_training(forecaster) else None
        if trained and not trained.exists():
            train(trace, settings, trained)
        forecast(forecaster, trace, trained, settings, folder / forecaster)
    forecasts = folder / forecaster if forecaster else None
    return simulate(name, trace, forecasts, settings, capacity).record.metrics


def measure(source, strategies, peers, edge, folder):
    settings = params_of(source, **EDGE if edge else {})
    trace, _ = ingest(settings)
    capacity = resolve_capacity(trace, settings)
    caches = {None: int(capacity.sum())}
    if not settings.network.cooperate:
        caches = dict(zip(trace.stations[1:], capacity[1:].tolist(), strict=True))
    print(source)
    peer, (hit_ratio, size) = best_peer(peers, trace, caches, settings.objective, folder)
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
    parser.add_argument("--peer", action="append", choices=PEERS)
    parser.add_argument("--edge", action="store_true")
    given = parser.parse_args()
    for source in given.sources:
        with TemporaryDirectory() as folder:
            strategies = given.strategy or ["proactive", "popular"]
            measure(source, strategies, given.peer or PEERS, given.edge, Path(folder))


if __name__ == "__main__":
    main()
