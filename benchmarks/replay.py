"""The replay's speed against libCacheSim's, on one cache and the same synthetic requests.

    python benchmarks/replay.py [--requests N] [--items N]

`replay` is all from the arrays in memory to each request's source, the policy's state included.
`with tables` is all of `simulate`. libCacheSim reads its binary format from the page cache, and
has a hash table of the right size. Times are CPU time, without compilation.
"""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import libcachesim
import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from cellcache.datasets.trace import Catalog, Slots, Trace
from cellcache.evaluation.export import export_oracle_general
from cellcache.evaluation.policies import arc, recency, s3fifo
from cellcache.evaluation.replay.caches import run_policy
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.routing import new_router
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.simulation import simulate

POLICIES = {"LRU": recency.LRU, "ARC": arc.ARC, "S3FIFO": s3fifo.S3FIFO}
CACHE_SHARE = 0.05
REPEATS = 2


def zipf_trace(requests, items):
    """Items of size 1, asked for by the users of a macro station with no cells."""
    chance = np.cumsum(np.arange(1, items + 1) ** -0.9)
    rank = np.searchsorted(chance, np.random.default_rng(0).random(requests) * chance[-1])
    # As in a real trace, codes follow first requests.
    _, first, item = np.unique(rank, return_index=True, return_inverse=True)
    item = np.argsort(np.argsort(first))[item].astype(np.int32)
    ids = pa.array(np.arange(len(first))).cast(pa.large_string())
    ones = np.ones(len(first), np.int64)
    catalog = Catalog(
        ids, ids, ones, csr_array((len(first), 0)), (), ones * np.nan, np.sort(first) + 1
    )
    slot = np.arange(requests) * 100 // requests
    nobody = np.zeros(requests, np.int32)
    return Trace(
        time=np.arange(requests) / requests * 100,
        user=nobody,
        item=item,
        rating=np.broadcast_to(np.nan, requests),
        station=nobody,
        slot=slot,
        phase=np.searchsorted([55, 70], slot, side="right").astype(np.int8),
        user_ids=ids[:1],
        catalog=catalog,
        stations=("macro",),
        slots=Slots(seconds=1.0),
    )


def timed(action, *arguments):
    """The least CPU time of some calls, and their result."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        result = action(*arguments)
        times.append(time.process_time() - start)
    return min(times), result


def ours(policy, trace, capacity):
    router = new_router(trace, build_network(trace, SimulationSettings(), capacity))
    run_policy(policy, router, capacity, copy_down=False, seed=0, audit=False)
    return np.mean(router.source >= 0)


def theirs(name, path, capacity):
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    cache = getattr(libcachesim, name)(capacity, hashpower=capacity.bit_length() + 2, default_ttl=0)
    return 1 - cache.process_trace(reader)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--requests", type=int, default=10_000_000)
    parser.add_argument("--items", type=int, default=1_000_000)
    given = parser.parse_args()
    trace = zipf_trace(given.requests, given.items)
    capacity = np.array([max(int(len(trace.catalog) * CACHE_SHARE), 10)])
    print(f"{len(trace):,} synthetic requests, {len(trace.catalog):,} items; million a second")
    print(f"{'policy':8}{'libCacheSim':>12}{'replay':>16}{'with tables':>16}  hit ratios")
    with TemporaryDirectory() as folder:
        export_oracle_general(trace, Path(folder) / "log")
        for name, policy in POLICIES.items():
            ours(policy, trace.head(1), capacity)
            peer, peer_hits = timed(theirs, name, Path(folder) / "log", int(capacity[0]))
            own, own_hits = timed(ours, policy, trace, capacity)
            whole, _ = timed(simulate, name.lower(), trace, None, SimulationSettings(), capacity)
            speeds = (
                f"{len(trace) / each / 1e6:.1f} ({peer / each:.1f}x)" for each in (own, whole)
            )
            print(
                f"{name:8}{len(trace) / peer / 1e6:12.1f}{next(speeds):>16}{next(speeds):>16}"
                f"  {peer_hits:.4f} {own_hits:.4f}"
            )


if __name__ == "__main__":
    main()
