"""(19) and (31) with fixed caches, or with a price on fills: cuts files up for the simplex."""

import time
from collections.abc import Sequence

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.placement.coded.clusters import Cluster
from cellcache.placement.coded.knapsack import KEEPING_BONUS
from cellcache.placement.coded.problem import CodedProblem, Refill, request_rate
from cellcache.placement.coded.simplex import Basis, Pieces, Scratch, improve, slack_basis

_MOST_ROUNDS = 300
_TOLERANCE = KEEPING_BONUS / 100
_GOLDEN_RATIO = 0.6180339887


def choose_holders(
    problem: CodedProblem,
    clusters: Sequence[Cluster],
    multicast: bool,
    refill: Refill | None = None,
    time_limit: float = np.inf,
) -> tuple[Floats, float]:
    """The best fractions, `[cell, file]`, and a lower bound on the cost of delivery and fills."""
    deadline = time.monotonic() + time_limit
    fractions, bound = np.zeros(problem.asked.shape), 0.0
    together = [clusters] if problem.storage.is_shared else [[cluster] for cluster in clusters]
    for part in together if len(problem.sizes) else []:
        cut = _Cut(problem, part, multicast, refill)
        basis, scratch = cut.first_basis()
        for _ in range(_MOST_ROUNDS):
            pivots, least = improve(cut.pieces, basis, scratch, _TOLERANCE * cut.scale)
            if not pivots or time.monotonic() > deadline:
                break
        fractions += cut.fractions(basis)
        if pivots:  # Any prices from 0 up give a bound, if a weaker one.
            np.maximum(basis.price, 0, out=basis.price)
            least = improve(cut.pieces, basis, scratch, np.inf)[1]
        bound += least - float(basis.price @ cut.room)
    return fractions, bound


class _Cut:
    """The files of some clusters, cut into pieces that each cell holds wholly or not at all."""

    def __init__(
        self,
        problem: CodedProblem,
        clusters: Sequence[Cluster],
        multicast: bool,
        refill: Refill | None,
    ) -> None:
        self._shape = problem.asked.shape
        members = np.full((len(clusters), max(len(cluster.cells) for cluster in clusters)), -1)
        for row, cluster in zip(members, clusters, strict=True):
            row[: len(cluster.cells)] = cluster.cells
        held = refill.held if refill else np.zeros(self._shape)
        side_by_side = all(cluster.sharing_cost < cluster.macro_cost for cluster in clusters)
        layer, self._share, self._held = _layers(_by_member(held, members), side_by_side)
        asked = _by_member(problem.asked, members).take(layer, axis=0)
        if not self._held.any():
            # From a cold start, the pieces most in demand go first and are seldom evicted.
            order = np.argsort(-asked.sum(axis=1), kind="stable")
            layer, asked, self._share = layer[order], asked[order], self._share[order]
        group, self._file = np.divmod(layer, len(problem.sizes))
        self._cell = members.take(group, axis=0)
        macro_cost = np.array([cluster.macro_cost for cluster in clusters], dtype=float)
        sharing_cost = np.array([cluster.sharing_cost for cluster in clusters], dtype=float)
        self.scale = float(asked.max() * macro_cost.max()) or 1.0
        surcharge = np.where(self._held, -KEEPING_BONUS * self.scale, refill.cost if refill else 0)
        surcharge[self._cell < 0] = np.inf
        pools = np.flatnonzero(np.bincount(problem.storage.pool[members[members >= 0]]))
        self.room = problem.storage.room[pools]
        pool = np.searchsorted(pools, problem.storage.pool[members]) * (members >= 0)
        self.pieces = Pieces(
            size=problem.sizes[self._file] * self._share,
            asked=asked,
            rate=request_rate(asked),
            surcharge=surcharge,
            pool=pool.take(group, axis=0),
            macro_cost=macro_cost[group],
            sharing_cost=sharing_cost[group],
            multicast=multicast,
        )

    def first_basis(self) -> tuple[Basis, Scratch]:
        # A little uneven extra room keeps steps from being of length zero, which could cycle.
        perturbation = 1 + np.arange(1, len(self.room) + 1) ** 2 * _GOLDEN_RATIO % 1
        perturbation *= 1e-12 * (
            min(self.room.max(), self.pieces.size.sum()) or self.pieces.size.max()
        )
        free = self._free_room(self._held) + perturbation
        if (free >= 0).all():
            return slack_basis(self._held, free)
        return slack_basis(np.zeros_like(self._held), self.room + perturbation)

    def fractions(self, basis: Basis) -> Floats:
        holding = basis.key.astype(float)
        amounts = basis.inverse @ self._free_room(basis.key)
        for piece, holders, amount in zip(basis.piece, basis.holders, amounts, strict=True):
            if piece >= 0 and amount > 0 and self.pieces.size[piece] > 0:
                holding[piece] += (
                    amount / self.pieces.size[piece] * (1.0 * holders - basis.key[piece])
                )
        cells, files = self._shape
        entry = np.maximum(self._cell, 0) * files + self._file[:, None]
        stored = np.bincount(entry.ravel(), (holding * self._share[:, None]).ravel(), cells * files)
        return np.clip(stored.reshape(self._shape), 0, 1)

    def _free_room(self, holders: Bools) -> Floats:
        stored = holders * self.pieces.size[:, None]
        return self.room - np.bincount(self.pieces.pool.ravel(), stored.ravel(), len(self.room))


def _by_member(values: Floats, members: Ints) -> Floats:
    """From `[cell, file]` to `[(cluster, file), member]`, with 0 where a cluster is smaller."""
    gathered = values[members] * (members >= 0)[:, :, None]
    return gathered.transpose(0, 2, 1).reshape(-1, members.shape[1])


def _layers(held: Floats, side_by_side: bool) -> tuple[Ints, Floats, Bools]:
    """Cut each row of fractions into layers: their row, their share, and who holds them.

    Cells that share gain from holding different parts of a file, and cells that only hear a
    multicast from holding as much as each other. The cut shows what is held at its best.
    """
    in_part = (held * (1 - held)) @ np.ones(held.shape[1]) > 0
    whole, partial = np.flatnonzero(~in_part), np.flatnonzero(in_part)
    parts = held[partial]
    starts = (np.cumsum(parts, axis=1) - parts) * side_by_side
    tops = np.sort(np.column_stack([(starts + parts) % 1, np.ones(len(parts))]), axis=1)
    shares = np.diff(tops, axis=1, prepend=0)
    row, layer = np.nonzero(shares > 1e-12)
    middle = tops[row, layer] - shares[row, layer] / 2
    holders = (middle[:, None] - starts[row]) % 1 < parts[row]
    return (
        np.concatenate([whole, partial[row]]),
        np.concatenate([np.ones(len(whole)), shares[row, layer]]),
        np.concatenate([held.take(whole, axis=0) > 0, holders]),
    )
