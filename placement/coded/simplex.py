"""A simplex method for "which cells hold each piece of a file", under a few storage limits.

Each piece mixes sets of holders. One set per piece is its *key*; only as many other sets as there
are pools of storage can be in use (Dantzig and Van Slyke, "Generalized Upper Bounding Techniques").
The basis is thus tiny, the 2^K sets are never listed, and a replan starts from what is held.
Amounts are in units of size, so the basis is a matrix of small integers.
"""

from typing import NamedTuple

import numpy as np

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel

_SLACK = -1
_SMALLEST_PIVOT = 1e-7
_PASSES_OVER_MOVED = 200


class Pieces(NamedTuple):
    """Parts of files, each within one cluster. A member is a place for a cell in that cluster."""

    size: Floats
    asked: Floats
    """`[piece, member]`, as are the next three."""
    rate: Floats
    surcharge: Floats
    """The cost of storing a unit at the member, besides the room that it takes."""
    pool: Ints
    macro_cost: Floats
    sharing_cost: Floats
    multicast: bool


class Basis(NamedTuple):
    key: Bools
    """`[piece, member]`."""
    piece: Ints
    """Per row of the basis: the piece whose further set stands there, or a pool's slack."""
    holders: Bools
    amount: Floats
    extra_cost: Floats
    """Of the row's set, over its piece's key."""
    inverse: Floats
    price: Floats
    """Per pool: what a unit of room is worth."""


class Scratch(NamedTuple):
    """Working arrays, since compiled code allocates nothing."""

    best: Bools
    """`[member]`, as are the next two."""
    order: Ints
    prices: Floats
    direction: Floats
    """`[row]`."""
    moved: Bools
    """`[piece]`."""


def slack_basis(key: Bools, free_room: Floats) -> tuple[Basis, Scratch]:
    rows, (count, members) = len(free_room), key.shape
    basis = Basis(
        key=key,
        piece=np.full(rows, _SLACK),
        holders=np.zeros((rows, members), bool),
        amount=free_room,
        extra_cost=np.zeros(rows),
        inverse=np.eye(rows),
        price=np.zeros(rows),
    )
    per_seat = np.empty(members, bool), np.empty(members, np.int64), np.empty(members)
    return basis, Scratch(*per_seat, np.empty(rows), np.zeros(count, bool))


@kernel
def improve(pieces: Pieces, basis: Basis, scratch: Scratch, tolerance: float) -> tuple[int, float]:
    """Try every piece once, then those that have moved until they rest.

    Returns the pivots made and the sum of each piece's least cost at the prices of room. If there
    were no pivots, that sum less the price of all room is the Lagrangian bound.
    """
    best, order, prices, direction, moved = scratch
    count, pivots, least_costs = len(moved), 0, 0.0
    for turn in range(_PASSES_OVER_MOVED):
        before = pivots
        for index in range(count + len(direction)):
            if index >= count:
                entering = _SLACK
                if basis.price[index - count] >= -tolerance:
                    continue
                for row in range(len(direction)):
                    direction[row] = basis.inverse[row, index - count]
            elif turn == 0 or moved[index]:
                entering, least = index, _cheapest(pieces, basis, index, best, order, prices)
                least_costs += least * pieces.size[index]
                if _cost(pieces, index, basis.key[index], prices) - least <= tolerance:
                    continue
                _column(pieces, basis, index, best, direction)
                moved[index] = True
            else:
                continue
            _pivot(pieces, basis, entering, best, direction)
            pivots += 1
        if pivots == before:
            break
    return pivots, least_costs


@helper
def _cost(pieces: Pieces, piece: int, holders: Bools, prices: Floats) -> float:
    """Of delivery to the members that are not `holders`, and of `prices` at those that are."""
    askers, rate, paid, held = 0.0, 0.0, 0.0, False
    for member in range(len(holders)):
        if holders[member]:
            paid, held = paid + prices[member], True
        else:
            askers, rate = askers + pieces.asked[piece, member], rate + pieces.rate[piece, member]
    delivery = pieces.macro_cost[piece] * (-np.expm1(-rate) if pieces.multicast else askers)
    if held and pieces.sharing_cost[piece] < np.inf:
        delivery = min(delivery, pieces.sharing_cost[piece] * askers)
    return delivery + paid


@helper
def _cheapest(
    pieces: Pieces, basis: Basis, piece: int, best: Bools, order: Ints, prices: Floats
) -> float:
    """Put the cheapest set at today's prices into `best`; return its cost."""
    for member in range(len(best)):
        prices[member] = pieces.surcharge[piece, member] + basis.price[pieces.pool[piece, member]]
    lowest = _best_by_backhaul(pieces, piece, best, order, prices)
    unit = pieces.sharing_cost[piece]
    if unit < np.inf:
        # By sharing, each member decides alone, but one of them must hold the piece.
        cost, keenest, least = 0.0, 0, np.inf
        for member in range(len(best)):
            fetching = unit * pieces.asked[piece, member]
            cost += min(fetching, prices[member])
            if prices[member] - fetching < least:
                keenest, least = member, prices[member] - fetching
        if cost + max(least, 0.0) < lowest:
            lowest = cost + max(least, 0.0)
            for member in range(len(best)):
                best[member] = (
                    member == keenest or prices[member] < unit * pieces.asked[piece, member]
                )
    return lowest


@helper
def _best_by_backhaul(
    pieces: Pieces, piece: int, best: Bools, order: Ints, prices: Floats
) -> float:
    """Without sharing. A multicast's cost is concave in the rate left unserved, so the best set
    is a prefix in order of price per rate."""
    unit, rates = pieces.macro_cost[piece], pieces.rate[piece]
    count, unserved, askers, paid = 0, 0.0, 0.0, 0.0
    for member in range(len(best)):
        best[member] = prices[member] < unit * pieces.asked[piece, member]
        if not best[member]:
            unserved, askers = unserved + rates[member], askers + pieces.asked[piece, member]
            continue
        paid += prices[member]
        if pieces.multicast and prices[member] > 0:
            at = count
            while (
                at and prices[order[at - 1]] * rates[member] < prices[member] * rates[order[at - 1]]
            ):
                order[at] = order[at - 1]
                at -= 1
            order[at] = member
            count += 1
    if not pieces.multicast:
        return paid + unit * askers
    lowest, dropped = paid - unit * np.expm1(-unserved), 0
    for at in range(count):
        unserved, paid = unserved + rates[order[at]], paid - prices[order[at]]
        cost = paid - unit * np.expm1(-unserved)
        if cost < lowest:
            lowest, dropped = cost, at + 1
    for at in range(dropped):
        best[order[at]] = False
    return lowest


@helper
def _column(pieces: Pieces, basis: Basis, piece: int, holders: Bools, direction: Floats) -> None:
    """How much of each row a unit moved from the piece's key to `holders` uses up."""
    for row in range(len(direction)):
        direction[row] = 0.0
    for member in range(len(holders)):
        if holders[member] != basis.key[piece, member]:
            sign = 1.0 if holders[member] else -1.0
            for row in range(len(direction)):
                direction[row] += sign * basis.inverse[row, pieces.pool[piece, member]]


@helper
def _pivot(pieces: Pieces, basis: Basis, piece: int, holders: Bools, direction: Floats) -> None:
    """Move as much of `piece` to `holders` as can go, and drop the set that runs out."""
    step, leaving, key_amount = _longest_step(pieces, basis, piece, direction)
    if key_amount >= 0:
        _exchange_key(basis, leaving, key_amount, piece, direction)
    for row in range(len(direction)):
        basis.amount[row] -= step * direction[row]
    if leaving < 0:
        for member in range(len(holders)):
            basis.key[piece, member] = holders[member]
        return
    basis.piece[leaving], basis.amount[leaving], basis.extra_cost[leaving] = piece, step, 0.0
    if piece != _SLACK:
        for member in range(len(holders)):
            basis.holders[leaving, member] = holders[member]
        basis.extra_cost[leaving] = _extra_cost(pieces, piece, holders, basis.key[piece])
    for pool in range(len(direction)):
        basis.inverse[leaving, pool] /= direction[leaving]
        basis.price[pool] = 0.0
    for row in range(len(direction)):
        factor = 0.0 if row == leaving else direction[row]
        for pool in range(len(direction)):
            basis.inverse[row, pool] -= factor * basis.inverse[leaving, pool]
            basis.price[pool] -= basis.extra_cost[row] * basis.inverse[row, pool]


@helper
def _extra_cost(pieces: Pieces, piece: int, holders: Bools, key: Bools) -> float:
    surcharge = pieces.surcharge[piece]
    return _cost(pieces, piece, holders, surcharge) - _cost(pieces, piece, key, surcharge)


@helper
def _longest_step(
    pieces: Pieces, basis: Basis, piece: int, direction: Floats
) -> tuple[float, int, float]:
    """The step, the row that it stops at (-1 if the whole piece moves) and, if it is the key of
    that row's piece that runs out, the key's amount before the step (else -1)."""
    step, leaving, key_amount = np.inf, -1, -1.0
    alone = piece != _SLACK
    for row in range(len(direction)):
        if direction[row] > _SMALLEST_PIVOT and basis.amount[row] < step * direction[row]:
            step, leaving, key_amount = max(basis.amount[row], 0.0) / direction[row], row, -1.0
        owner = basis.piece[row]
        if owner == _SLACK:
            continue
        alone = alone and owner != piece
        left, use = pieces.size[owner], 1.0 if owner == piece else 0.0
        for other in range(len(direction)):
            if basis.piece[other] == owner:
                left, use = left - basis.amount[other], use - direction[other]
        if use > _SMALLEST_PIVOT and left < step * use:
            step, leaving, key_amount = max(left, 0.0) / use, row, max(left, 0.0)
    if alone and pieces.size[piece] <= step:
        return pieces.size[piece], -1, -1.0
    return step, leaving, key_amount


@helper
def _exchange_key(
    basis: Basis, row: int, key_amount: float, entering: int, direction: Floats
) -> None:
    """Make the set in `row` its piece's key, and put the old key into the row."""
    piece = basis.piece[row]
    for member in range(basis.key.shape[1]):
        was_key = basis.key[piece, member]
        basis.key[piece, member] = basis.holders[row, member]
        basis.holders[row, member] = was_key
    for other in range(len(direction)):
        if other != row and basis.piece[other] == piece:
            basis.extra_cost[other] -= basis.extra_cost[row]
            direction[row] += direction[other]
            for pool in range(len(direction)):
                basis.inverse[row, pool] += basis.inverse[other, pool]
    for pool in range(len(direction)):
        basis.inverse[row, pool] = -basis.inverse[row, pool]
    direction[row] = (1.0 if piece == entering else 0.0) - direction[row]
    basis.amount[row], basis.extra_cost[row] = key_amount, -basis.extra_cost[row]
