"""The coded schemes against HiGHS on the direct linear programmes, and the speed of packets.

python benchmarks/coded.py
"""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from cellcache.pipeline.coding.reed_solomon import sha256_of
from cellcache.pipeline.packets import decode, encode
from cellcache.placement.coded import schemes
from cellcache.placement.coded.clusters import Cluster, Layout
from cellcache.placement.coded.delivery import Delivery
from cellcache.placement.coded.problem import CodedProblem, Solution, Storage, chance_asked
from cellcache.placement.coded.programme import solve_programme

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def instance(cells: int, files: int, share: float = 0.25) -> tuple[CodedProblem, Layout]:
    """Section VI's parameters."""
    random = np.random.default_rng(0)
    sizes = random.uniform(0, 500, files)
    weights = np.array(
        [(random.permutation(files) + 1.0) ** -s for s in random.uniform(0, 2, cells)]
    )
    asked = chance_asked(weights / weights.sum(axis=1)[:, None], random.integers(1, 11, cells))
    spots = 0.4 * np.sqrt(random.random(cells)) * np.exp(2j * np.pi * random.random(cells))
    storage = Storage.shared(share * cells * sizes.sum(), cells)
    return CodedProblem(sizes, asked, storage), Layout(np.column_stack([spots.real, spots.imag]))


def highs_on_19(problem: CodedProblem) -> float:
    """In the sorted fractions g of (19)."""
    cells, files = problem.asked.shape
    asked = np.sort(problem.asked, axis=0)
    gain = (asked * np.cumprod(1 - asked, axis=0) / (1 - asked) * problem.sizes).ravel()
    rising = sparse.kron(np.eye(cells - 1, cells) - np.eye(cells - 1, cells, 1), sparse.eye(files))
    rows = sparse.vstack([rising, np.tile(problem.sizes, cells)[None]])
    limits = np.append(np.zeros(rising.shape[0]), problem.storage.room)
    return gain.sum() + linprog(-gain, rows, limits, bounds=(0, 1)).fun


def highs_on_39(problem: CodedProblem, clusters: list[Cluster]) -> float:
    """In q and lambda."""
    sizes = problem.sizes
    asked = [problem.asked[cluster.cells] for cluster in clusters]
    pairs = list(zip(clusters, asked, strict=True))
    backhaul = np.concatenate([c.macro_cost * (1 - (1 - a).prod(axis=0)) * sizes for c, a in pairs])
    sharing = np.concatenate([c.sharing_cost * a.sum(axis=0) * sizes for c, a in pairs])
    members = np.repeat([float(len(cluster.cells)) for cluster in clusters], len(sizes))
    one, stored = sparse.eye(len(members)), members * np.tile(sizes, len(clusters))
    rows = sparse.bmat([[one, -one], [sparse.diags(-members), one], [stored[None], None]])
    limits = np.append(np.zeros(2 * len(members)), problem.storage.room)
    costs = np.concatenate([-sharing, sharing - backhaul])
    return backhaul.sum() + linprog(costs, rows, limits, bounds=(0, 1)).fun


def highs_on_31(problem: CodedProblem, clusters: list[Cluster]) -> float:
    empty = np.zeros(problem.asked.shape)
    return solve_programme(problem, Delivery.of_clusters(clusters), empty).objective


def report(
    name: str, ours: Callable[[], Solution], peer: Callable[[], float] | None = None
) -> None:
    solution, seconds = timed(ours)
    line = f"{name:<42}{seconds:>9.3f}{solution.gap:>9.0e}"
    if peer:
        objective, peer_seconds = timed(peer)
        difference = solution.objective / objective - 1
        line += f"{peer_seconds:>9.2f}{peer_seconds / seconds:>8.0f}x{difference:>12.0e}"
    print(line, flush=True)


def closed_forms(cells: int, files: int, with_peers: bool) -> None:
    problem, layout = instance(cells, files)
    clusters = layout.clusters(annuli=4, largest=3)
    fixed = CodedProblem(problem.sizes, problem.asked, Storage.fixed(problem.storage.even_split()))
    cases: list[tuple[str, Callable[[], Solution], Callable[[], float] | None]] = [
        ("(19)", lambda: schemes.solve_multicast(problem), lambda: highs_on_19(problem)),
        (
            "(39)",
            lambda: schemes.solve_cluster(problem, clusters),
            lambda: highs_on_39(problem, clusters),
        ),
        (
            "(31)",
            lambda: schemes.solve_cluster_direct(problem, clusters),
            lambda: highs_on_31(problem, clusters),
        ),
        ("(19), fixed caches", lambda: schemes.solve_multicast(fixed, time_limit=60), None),
    ]
    for name, ours, peer in cases:
        report(f"{name}, {cells} x {files:,}", ours, peer if with_peers else None)


def cutting_planes(cells: int, with_peer: bool) -> None:
    problem, layout = instance(cells, 100, share=0.05)
    given = problem, layout.macro_cost, layout.sharing_cost

    def listed() -> float:
        return schemes.solve_multicast_cooperative(*given, method="enumeration").objective

    name = f"(29), {cells} x 100"
    report(name, lambda: schemes.solve_multicast_cooperative(*given), listed if with_peer else None)


def packets(megabytes: int = 200) -> None:
    with TemporaryDirectory() as scratch:
        folder, size = Path(scratch), megabytes * 10**6
        (folder / "film").write_bytes(np.random.default_rng(0).bytes(size))
        rows = "".join(f"cell{cell},film,0.5,{size},fill\n" for cell in (1, 2, 3))
        (folder / "plan.csv").write_text("cache,item,fraction,size,action\n" + rows)
        cells = [folder / "out/cell1", folder / "out/cell3"]
        for name, work in {
            "SHA-256 alone": lambda: sha256_of(folder / "film"),
            "encode, half a file for each of 3 cells": lambda: encode(
                folder, folder, folder / "out"
            ),
            "decode, from 2 cells": lambda: decode(cells, folder / "rebuilt"),
        }.items():
            print(f"{name:<42}{megabytes / timed(work)[1]:>9.0f} MB/s")


def main() -> None:
    small, _ = instance(3, 10)  # compiles the kernels, or loads them
    schemes.solve_multicast(small)
    schemes.solve_multicast(CodedProblem(small.sizes, small.asked, Storage.fixed(np.ones(3))))
    print(
        f"{'cells x files':<42}{'CPU s':>9}{'gap':>9}{'HiGHS s':>9}{'ratio':>9}{'difference':>12}"
    )
    closed_forms(28, 1000, with_peers=True)
    closed_forms(100, 100_000, with_peers=False)
    cutting_planes(10, with_peer=True)
    cutting_planes(28, with_peer=False)
    packets()


if __name__ == "__main__":
    main()
