"""The coded schemes against HiGHS on the direct linear programmes, and the speed of packets.

python benchmarks/coded.py
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from cellcache.pipeline.packets.commands import decode, encode
from cellcache.pipeline.packets.reed_solomon import sha256_of
from cellcache.placement.coded import schemes
from cellcache.placement.coded.clusters import Cluster, Layout
from cellcache.placement.coded.delivery import Delivery
from cellcache.placement.coded.problem import CodedProblem, CodedSolution, Storage, chance_asked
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
    name: str, ours: Callable[[], CodedSolution], peer: Callable[[], float] | None = None
) -> None:
    solution, seconds = timed(ours)
    line = f"{name:<42}{seconds:>9.3f}{solution.gap:>9.0e}"
    if peer:
        objective, peer_seconds = timed(peer)
        difference = solution.objective / objective - 1
        line += f"{peer_seconds:>9.2f}{peer_seconds / seconds:>8.0f}x{difference:>12.0e}"
    print(line, flush=True)


def closed_forms(cells: int, files: int, peers: tuple[str, ...], fixed: bool = False) -> None:
    problem, layout = instance(cells, files)
    clusters = layout.clusters(annuli=4, largest=3)
    for name, ours, peer, given in (
        ("(19)", schemes.solve_multicast, highs_on_19, [problem]),
        ("(39)", schemes.solve_cluster, highs_on_39, [problem, clusters]),
        ("(31)", schemes.solve_cluster_direct, highs_on_31, [problem, clusters]),
    ):
        label = f"{name}, {cells} x {files:,}"
        report(label, partial(ours, *given), partial(peer, *given) if name in peers else None)
    if fixed:
        apart = replace(problem, storage=Storage.fixed(problem.storage.even_split()))
        report(f"(19), fixed caches, {cells} x {files:,}", partial(schemes.solve_multicast, apart))


def cutting_planes(cells: int, with_peer: bool) -> None:
    problem, layout = instance(cells, 100, share=0.05)
    costs = layout.macro_cost, layout.sharing_cost
    solve = partial(schemes.solve_multicast_cooperative, problem, *costs)
    listed = (lambda: solve(method="enumeration").objective) if with_peer else None
    report(f"(29), {cells} x 100", solve, listed)


def packets(megabytes: int = 100) -> None:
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
    closed_forms(28, 100, peers=("(31)",))  # HiGHS needs minutes for (31) at 1,000 files
    closed_forms(28, 1000, peers=("(19)", "(39)"), fixed=True)
    closed_forms(100, 100_000, peers=())
    cutting_planes(7, with_peer=True)
    cutting_planes(28, with_peer=False)
    packets()


if __name__ == "__main__":
    main()
