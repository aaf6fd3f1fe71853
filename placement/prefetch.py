"""Buffers beside the planned contents, for items that users are about to ask for.

What they may spend is measured against the same planner with all the room and no prefetching. The
more of that allowance is unspent, the less likely an item has to be.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Bools, Floats, Ints
from cellcache.compiled import helper, kernel
from cellcache.heap import PLACE, Heap, pop, push
from cellcache.placement.lookup import Holdings, fill_source, nearest_in_reach, set_held
from cellcache.placement.network import MACRO, ORIGIN, Network

_MOST_PER_BUFFER, _MOST_UNDER_WAY = 4096, 2**16
_WASTE_PER_HIT = 0.02
"""The share of the unspent allowance that a prefetch may expect to waste for each hit."""

_ENTRY = np.dtype([("item", "i4"), ("period", "i4"), ("stage", "i4"), ("chance", "f4")])
_BUFFER = np.dtype([(name, "i8") for name in ("capacity", "used", "oldest", "next")])
_ACCOUNT = np.dtype(
    [(name, "i8") for name in ("period", "passing", "under_way", "lines", "issues")]
    + [(name, "f8") for name in ("overhead", "cache_price", "allowance", "reserved")]
)
_TALLY = np.dtype([(name, "f8") for name in ("count", "bytes", "expected", "used", "used_bytes")])
_GONE, _UNDER_WAY, _ARRIVED = range(3)


class Requests(NamedTuple):
    first_row: int
    time: Floats
    station: Ints
    item: Ints
    period: Ints
    """No allowance is carried from one period to the next."""


class Guesses(NamedTuple):
    """What may be asked for after each request, in the order of the rows."""

    row: Ints
    item: Ints
    chance: Floats
    lead: Floats
    """The seconds that fetching it takes."""


class _Caches(NamedTuple):
    holdings: Holdings
    reasons: Ints
    """`[item, station]`: by how many of the plan and the buffer the item is held."""


class _State(NamedTuple):
    account: NDArray[Any]
    size: Ints
    own: _Caches
    plain: _Caches
    buffers: NDArray[Any]
    entries: NDArray[Any]
    """`[station, place]`: a ring in the order of issue."""
    place: Ints
    """`[item, station]`: 1 + the place of its entry, or 0."""
    arrivals: Heap
    tally: NDArray[Any]
    journal: Ints
    issued: Ints


class PrefetchBuffers:
    """Changes come and go as lines of `(requests so far, station, item, +1 or -1)`."""

    def __init__(
        self, network: Network, room: Ints, overhead: float, cache_price: float, periods: int
    ) -> None:
        """Each station's buffer has `room` bytes. One that has none uses the macro station's."""
        shape = len(network.size), network.stations
        account, buffers = np.zeros(1, _ACCOUNT), np.zeros(network.stations, _BUFFER)
        account["overhead"], account["cache_price"], account["passing"] = overhead, cache_price, -1
        buffers["capacity"] = room
        own = _Caches(Holdings.of(network), np.zeros(shape, np.int8))
        plain = _Caches(Holdings.of(network), np.zeros(shape, np.int8))
        self._state = _State(
            account,
            np.require(network.size, np.int64, ["C", "W"]),
            own,
            plain,
            buffers,
            entries=np.zeros((network.stations, _MOST_PER_BUFFER), _ENTRY),
            place=np.zeros(shape, np.int16),
            arrivals=np.zeros(_MOST_UNDER_WAY, PLACE),
            tally=np.zeros(periods, _TALLY),
            journal=np.zeros((0, 4), np.int64),
            issued=np.zeros((0, 3), np.int64),
        )
        self.issued = self._state.issued
        """The prefetches that the last `follow` began: `(requests so far, station, item)`."""

    @property
    def holds(self) -> Bools:
        """`[item, station]`, by the plan or in a buffer."""
        return self._state.own.holdings.table

    @property
    def tally(self) -> NDArray[Any]:
        """Per period, the prefetches that arrived, the sum of their chances, and those used."""
        return self._state.tally

    def follow(self, requests: Requests, guesses: Guesses, planned: Ints, plain: Ints) -> Ints:
        """Go through `requests` with the changes that the two planners made. Returns our own."""
        waiting = int((self._state.buffers["next"] - self._state.buffers["oldest"]).sum())
        most = len(planned) + 2 * (len(guesses.row) + waiting)
        issued = np.empty((len(guesses.row), 3), np.int64)
        state = self._state._replace(journal=np.empty((most, 4), np.int64), issued=issued)
        state.account["lines"] = state.account["issues"] = 0
        _follow(state, requests, guesses, planned, plain)
        self.issued = issued[: state.account["issues"][0]]
        return state.journal[: state.account["lines"][0]].copy()


@kernel
def _follow(
    state: _State, requests: Requests, guesses: Guesses, planned: Ints, plain: Ints
) -> None:
    account, guess = state.account[0], 0
    own_line = _take_in(state, planned, 0, requests.first_row, True)
    plain_line = _take_in(state, plain, 0, requests.first_row, False)
    for k, item in enumerate(requests.item):
        row, station, now = requests.first_row + k, requests.station[k], requests.time[k]
        if account["period"] != requests.period[k]:
            account["period"], account["allowance"] = requests.period[k], 0.0
        while account["under_way"] and state.arrivals[0]["key"] <= now:
            _arrive(state, row)
        account["passing"] = item
        _charge(state, item, True, not _is_in_reach(state.own, station, item))
        _charge(state, item, False, not _is_in_reach(state.plain, station, item))
        own_line = _take_in(state, planned, own_line, row + 1, True)
        plain_line = _take_in(state, plain, plain_line, row + 1, False)
        _use(state, row + 1, station, item)
        while guess < len(guesses.row) and guesses.row[guess] == row:
            arrival = now + guesses.lead[guess]
            _issue(state, row + 1, station, guesses.item[guess], guesses.chance[guess], arrival)
            guess += 1


@helper
def _take_in(state: _State, lines: Ints, first: int, moment: int, is_own: bool) -> int:
    """Apply a planner's changes up to `moment`, new copies first. Returns the next line."""
    end = first
    while end < len(lines) and lines[end, 0] <= moment:
        end += 1
    for step in (1, -1):
        for line in lines[first:end]:
            if line[3] == step:
                _change(state, moment, line[1], line[2], step, is_own)
    return end


@helper
def _change(state: _State, moment: int, station: int, item: int, step: int, is_own: bool) -> None:
    caches, account = state.own if is_own else state.plain, state.account[0]
    caches.reasons[item, station] += step
    if caches.reasons[item, station] != (step > 0):
        return
    if step > 0 and item != account["passing"]:
        _charge(state, item, is_own, fill_source(caches.holdings, station, item) == ORIGIN)
    set_held(caches.holdings, station, item, step > 0)
    if is_own:
        line = state.journal[account["lines"]]
        line[0], line[1], line[2], line[3] = moment, station, item, step
        account["lines"] += 1


@helper
def _charge(state: _State, item: int, is_own: bool, from_origin: bool) -> None:
    account = state.account[0]
    account["allowance"] += (
        from_origin * state.size[item] * (-1 if is_own else 1 + account["overhead"])
    )


@helper
def _is_in_reach(caches: _Caches, station: int, item: int) -> bool:
    return nearest_in_reach(caches.holdings, station, item) != ORIGIN


@helper
def _issue(
    state: _State, moment: int, asker: int, item: int, chance: float, arrival: float
) -> None:
    station = asker if state.buffers[asker]["capacity"] else MACRO
    account, buffer, size = state.account[0], state.buffers[station], state.size[item]
    if size > buffer["capacity"] or account["under_way"] == len(state.arrivals):
        return
    if state.place[item, station] or _is_in_reach(state.own, asker, item):
        return
    unspent = account["allowance"] - account["reserved"]
    is_from_origin = fill_source(state.own.holdings, station, item) == ORIGIN
    cost = size * (1.0 if is_from_origin else account["cache_price"])
    if size > unspent or cost * (1 - chance) > chance * unspent * _WASTE_PER_HIT:
        return
    while (
        buffer["used"] + size > buffer["capacity"]
        or buffer["next"] - buffer["oldest"] == _MOST_PER_BUFFER
    ):
        oldest = buffer["oldest"] % _MOST_PER_BUFFER
        if state.entries[station, oldest]["stage"] == _UNDER_WAY:
            return  # Its bytes are being sent, so it is not given up.
        _release(state, moment, station, oldest)
        buffer["oldest"] += 1
    place = buffer["next"] % _MOST_PER_BUFFER
    entry = state.entries[station, place]
    entry["item"], entry["stage"], entry["chance"] = item, _UNDER_WAY, chance
    state.place[item, station] = place + 1
    push(state.arrivals, account["under_way"], arrival, buffer["next"], station)
    line = state.issued[account["issues"]]
    line[0], line[1], line[2] = moment, station, item
    account["issues"] += 1
    account["under_way"] += 1
    account["reserved"] += size
    buffer["used"] += size
    buffer["next"] += 1


@helper
def _arrive(state: _State, row: int) -> None:
    account, number = state.account[0], state.arrivals[0]["tie"]
    station = pop(state.arrivals, account["under_way"])
    account["under_way"] -= 1
    entry = state.entries[station, number % _MOST_PER_BUFFER]
    if number < state.buffers[station]["oldest"] or entry["stage"] != _UNDER_WAY:
        return
    size, tally = state.size[entry["item"]], state.tally[account["period"]]
    entry["stage"], entry["period"] = _ARRIVED, account["period"]
    account["reserved"] -= size
    _change(state, row, station, entry["item"], 1, True)
    tally["count"] += 1
    tally["bytes"] += size
    tally["expected"] += entry["chance"]


@helper
def _use(state: _State, moment: int, asker: int, item: int) -> None:
    """A request that comes too early is a miss, which takes over the transfer that is under way."""
    for station in state.own.holdings.routes[asker]:
        if station < 0:
            break
        place = state.place[item, station] - 1
        if place >= 0:
            entry = state.entries[station, place]
            if entry["stage"] == _ARRIVED:
                tally = state.tally[entry["period"]]
                tally["used"] += 1
                tally["used_bytes"] += state.size[item]
            _release(state, moment, station, place)


@helper
def _release(state: _State, moment: int, station: int, place: int) -> None:
    entry = state.entries[station, place]
    if entry["stage"] == _GONE:
        return
    if entry["stage"] == _ARRIVED:
        _change(state, moment, station, entry["item"], -1, True)
    else:
        state.account[0]["reserved"] -= state.size[entry["item"]]
    state.buffers[station]["used"] -= state.size[entry["item"]]
    state.place[entry["item"], station], entry["stage"] = 0, _GONE
