"""Runs a reactive policy in every cache of a network.

It is the loop, not the policy, that keeps to capacity and routes requests. For short logs it is
compiled once and calls a policy's steps by their address; for long ones, once per policy.
"""

from functools import cache
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Bools, Ints
from cellcache.columns import grown, partitions
from cellcache.compiled import callback, helper, kernel, prefetch, specialised
from cellcache.evaluation.policies.policy import (
    CACHE,
    NODE,
    QUEUES,
    Hook,
    Nodes,
    Policy,
    ignore,
    unlink,
)
from cellcache.evaluation.policies.recency import LRU, MIN_USES
from cellcache.evaluation.replay.changes import ChangeLog, Changes
from cellcache.heap import PLACE, Heap, most_items, pop, push
from cellcache.placement.lookup import (
    ADMITTED,
    DECLINED,
    Router,
    is_held,
    place_of,
    serve,
    serve_from_one_cache,
    set_held,
)
from cellcache.placement.network import MACRO

_ARGUMENTS = (
    numba.from_dtype(CACHE),
    numba.from_dtype(NODE)[::1],
    numba.from_dtype(PLACE)[::1],
    numba.int64,
)
# Two caches may store a request's item, and all that is stored may be evicted.
CHANGES_PER_REQUEST = 4
_REQUESTS_WORTH_INLINING = 1_000_000
_ROWS_AHEAD = 16


class PolicyState(NamedTuple):
    caches: NDArray[Any]
    nodes: Nodes
    heaps: Heap
    heap_start: Ints
    first_node: int
    """Item 0's node at the macro cache. The other items' follow by code."""
    cell_entry: Ints
    """Per request, the node at the user's own cell."""
    journal: Ints
    """Rows of `(before, station, item, +1 or -1)`. Empty if none is kept."""
    admits: Bools
    """`[request, tier]`: whether its own cache, and the macro cache, may store. Empty: always."""
    deadlines: Heap
    """When copies go stale, for a server that then gives them up. Place 0 has their number."""
    first_tick: int = 0
    """The caches' clock at the first request."""


class Caches:
    """A policy's state in every cache, which serves one batch of requests after another."""

    def __init__(
        self, policy: Policy, router: Router, capacity: Ints, seed: int, copy_down: bool = False
    ) -> None:
        """For a `router` with many requests, the loop is compiled for the policy."""
        self._policy, self._copy_down = policy, copy_down
        self._is_inlined = len(router.item) >= _REQUESTS_WORTH_INLINING
        self._has_cells = bool(capacity[1:].any())
        self.state = _new_state(router.size, capacity, seed)
        self._nodes_used = len(self.state.nodes)
        self._node_of = np.zeros(router.holdings.table.shape if self._has_cells else (0, 0), "i4")
        """Like the table of holdings. A cell gets a node for an item when first asked for it."""

    def serve(self, batch: Router, admits: Bools | None = None, audit: bool = False) -> Ints:
        """Returns the changes, with rows counted within the batch; none without `audit`."""
        rows, first_tick = len(batch.item), self.state.first_tick
        most_changes = CHANGES_PER_REQUEST * rows + int(self.state.caches["items"].sum())
        entries = self._entries(batch)
        if self._policy not in MIN_USES:  # Only then does nginx know ahead that it will not store.
            batch = batch._replace(terms=batch.terms._replace(admission=batch.terms.admission[:0]))
        if len(batch.terms.stale_at) and self._policy is LRU:  # The one policy of Varnish
            waiting = self.state.deadlines["entry"][:1].sum()
            self.state = self.state._replace(
                deadlines=grown(self.state.deadlines, 1 + waiting + 2 * rows)
            )
        state = self.state._replace(
            cell_entry=entries, journal=np.empty((most_changes * audit, 4), np.int32)
        )
        state = state if admits is None else state._replace(admits=admits)
        if self._is_inlined:
            template = _plain_template if self._has_cells else _one_cache_template
            has_terms = any(map(len, batch.terms)) or len(batch.holdings.places)
            if has_terms or len(batch.window) or audit or admits is not None:
                template = _run_template
            written = _inlined_run(self._policy, template)(batch, state, self._copy_down)
        else:
            written = _run_by_address(batch, state, self._copy_down, *_steps(self._policy))
        self.state = self.state._replace(first_tick=first_tick + rows)
        return state.journal[:written] - np.array([first_tick, 0, 0, 0], np.int32)

    def purge(self, router: Router, station: int, items: Ints) -> None:
        """Take held items out of a cache whose policy keeps one queue or the heap."""
        entries = (
            self.state.first_node + items if station == MACRO else self._node_of[items, station]
        )
        _purge(router, self.state, station, entries.astype(np.int64))

    def _entries(self, batch: Router) -> Ints:
        entries = np.empty(len(batch.item) * self._has_cells, np.int64)
        if (most := self._nodes_used + len(entries)) > len(self.state.nodes):
            nodes = np.zeros(2 * most, NODE)  # Pages that are never written cost nothing.
            nodes[: self._nodes_used] = self.state.nodes[: self._nodes_used]
            self.state = self.state._replace(nodes=nodes)
        if self._has_cells:
            given = self._node_of, self.state.nodes, self._nodes_used, entries
            self._nodes_used = _assign_nodes(batch, *given)
        return entries


def run_policy(
    policy: Policy, router: Router, capacity: Ints, *, copy_down: bool, seed: int, audit: bool
) -> Changes:
    """Serve all of the router's requests. Returns the changes, or none without `audit`."""
    caches, changes = Caches(policy, router, capacity, seed, copy_down), ChangeLog()
    for rows in partitions(0, len(router.item)):
        journal = caches.serve(router.part(rows), audit=audit)
        journal[:, 0] += rows.start
        changes.add(Changes.net_of(journal))
    return changes.all()


@kernel
def _assign_nodes(router: Router, node_of: Ints, nodes: Nodes, used: int, entries: Ints) -> int:
    """Write each request's node at its own station. Returns how many nodes are then in use."""
    for row, item in enumerate(router.item):
        prefetch(node_of, router.item[min(row + _ROWS_AHEAD, len(router.item) - 1)])
        place = place_of(router.holdings, router.station[row], item)
        if not node_of[place]:
            node_of[place] = used
            nodes[used]["item"], nodes[used]["size"] = item, router.size[item]
            used += 1
        entries[row] = node_of[place]
    return used


@kernel
def _purge(router: Router, state: PolicyState, station: int, entries: Ints) -> None:
    heap, held = state.heaps[state.heap_start[station] :], state.caches[station]["items"]
    for number, entry in enumerate(entries):
        if state.nodes[entry]["queue"]:
            unlink(state.nodes, entry)
        _change(router, state, number, station, entry)
    kept = 0
    for place in range(held):
        entry = heap[place]["entry"]
        if entry and is_held(router.holdings, station, state.nodes[entry]["item"]):
            push(heap, kept, heap[place]["key"], heap[place]["tie"], entry)
            kept += 1


@cache
def _compiled(step: Hook, result: Any) -> Any:
    return callback(step, result(*_ARGUMENTS))


def _steps(policy: Policy) -> list[Any]:
    steps = (policy.hit, policy.admit, policy.evict, policy.insert)
    return list(map(_compiled, steps, (numba.void, numba.int64, numba.int64, numba.void)))


@cache
def _inlined_run(policy: Policy, template: Any) -> Any:
    steps = {f"_{name}": step for name, step in vars(policy).items()}
    return specialised(template, **steps)


def _new_state(size: Ints, capacity: Ints, seed: int) -> PolicyState:
    stations = len(capacity)
    first_node = 1 + QUEUES * stations  # Node 0 stands for "none".
    nodes = np.zeros(first_node + len(size), NODE)
    nodes["older"][:first_node] = nodes["newer"][:first_node] = np.arange(first_node)
    nodes["item"][first_node:], nodes["size"][first_node:] = np.arange(len(size)), size
    caches = np.zeros(stations, CACHE)
    caches["capacity"] = capacity
    caches["queues"] = 1 + QUEUES * np.arange(stations)
    caches["seed"] = np.random.SeedSequence(seed).generate_state(stations, np.uint64)
    heap_start = np.cumsum([0, *most_items(capacity, size)])
    heaps = np.zeros(heap_start[-1], PLACE)
    unused = np.empty(0, np.int64), np.empty((0, 4), np.int32), np.empty((0, 2), bool)
    return PolicyState(caches, nodes, heaps, heap_start, first_node, *unused, np.zeros(0, PLACE))


_hit = _admit = _evict = _insert = cast(Any, ignore)  # `specialised` puts in a policy's steps.


def _run_template(router: Router, state: PolicyState, copy_down: bool) -> int:
    return _run(router, state, copy_down, _hit, _admit, _evict, _insert)


def _plain_template(router: Router, state: PolicyState, copy_down: bool) -> int:
    _assume_plain(router, state)
    return _run(router, state, copy_down, _hit, _admit, _evict, _insert)


@helper
def _assume_plain(router: Router, state: PolicyState) -> None:
    """Once it knows that these are empty, the compiler leaves their tests out of the loop."""
    assert len(router.holdings.places) == 0 and len(router.window) == 0
    assert len(router.terms.storable) == 0 and len(router.terms.admission) == 0
    assert len(router.terms.macro_holds) == 0 and len(state.deadlines) == 0
    assert len(state.journal) == 0 and len(state.admits) == 0


def _one_cache_template(router: Router, state: PolicyState, copy_down: bool) -> int:
    """As `_run`, where only the macro cache has room: it needs no routing."""
    _assume_plain(router, state)
    here, nodes, heap = state.caches[MACRO], state.nodes, state.heaps
    for row in range(len(router.item)):
        _look_ahead(router, state, min(row + _ROWS_AHEAD, len(router.item) - 1))
        # A hit in a queue writes to both neighbours, whose numbers have arrived by now.
        soon = nodes[
            state.first_node + router.item[min(row + _ROWS_AHEAD // 2, len(router.item) - 1)]
        ]
        prefetch(nodes, soon["older"])
        prefetch(nodes, soon["newer"])
        entry, here["clock"] = state.first_node + router.item[row], state.first_tick + row
        size = nodes[entry]["size"]
        if serve_from_one_cache(router, row):
            _hit(here, nodes, heap, entry)
        elif _fits(state, MACRO, size) and _admit(here, nodes, heap, entry):
            while here["used"] + size > here["capacity"]:
                _change(router, state, 0, MACRO, _evict(here, nodes, heap, entry))
            _insert(here, nodes, heap, entry)
            _change(router, state, 0, MACRO, entry)
    return 0


@kernel
def _run_by_address(
    router: Router,
    state: PolicyState,
    copy_down: bool,
    hit: Any,
    admit: Any,
    evict: Any,
    insert: Any,
) -> int:
    return _run(router, state, copy_down, hit, admit, evict, insert)


@helper
def _run(
    router: Router,
    state: PolicyState,
    copy_down: bool,
    hit: Any,
    admit: Any,
    evict: Any,
    insert: Any,
) -> int:
    nodes, terms, changes = state.nodes, router.terms, 0
    for row in range(len(router.item)):
        if len(state.deadlines):
            changes = _give_up_stale(router, state, row, changes)
        item, own, source = router.item[row], router.station[row], serve(router, row)
        size = nodes[state.first_node + item]["size"]
        _look_ahead(router, state, min(row + _ROWS_AHEAD, len(router.item) - 1))
        # Leave-copy-down keeps an item out of the cell until the macro cache has it, if it can.
        skips_cell = (
            copy_down and not is_held(router.holdings, MACRO, item) and _fits(state, MACRO, size)
        )
        for tier in range(1 if own == MACRO or own == source else 2):  # noqa: SIM109
            station = MACRO if tier else own
            if not _fits(state, station, size):
                continue
            here, heap = state.caches[station], state.heaps[state.heap_start[station] :]
            entry = state.first_node + item if station == MACRO else state.cell_entry[row]
            here["clock"] = state.first_tick + row
            if source == station:
                hit(here, nodes, heap, entry)
            if is_held(router.holdings, station, item) or (skips_cell and station != MACRO):
                continue
            if len(state.admits) and not state.admits[row, tier]:
                continue
            if len(terms.storable) and not terms.storable[row]:
                continue
            is_admitted = admit(here, nodes, heap, entry)
            if len(terms.admission):
                terms.admission[row] |= ADMITTED if is_admitted else DECLINED
            if is_admitted:
                while here["used"] + size > here["capacity"]:
                    _change(router, state, changes, station, evict(here, nodes, heap, entry))
                    changes += 1
                insert(here, nodes, heap, entry)
                _change(router, state, changes, station, entry)
                changes += 1
                if len(state.deadlines):
                    _note_deadline(state, station, entry, terms.stale_at[row])
    return changes


@helper
def _note_deadline(state: PolicyState, station: int, entry: int, stale_at: float) -> None:
    state.nodes[entry]["priority"] = stale_at  # LRU has no use for that field.
    if stale_at < np.inf:
        push(state.deadlines[1:], state.deadlines[0]["entry"], stale_at, station, entry)
        state.deadlines[0]["entry"] += 1


@helper
def _give_up_stale(router: Router, state: PolicyState, row: int, changes: int) -> int:
    """Evict what has gone stale before this request. Returns the new number of `changes`."""
    waiting, heap = state.deadlines[0], state.deadlines[1:]
    while waiting["entry"] and heap[0]["key"] < router.terms.time[row]:
        stale_at, station = heap[0]["key"], heap[0]["tie"]
        entry = pop(heap, waiting["entry"])
        waiting["entry"] -= 1
        node = state.nodes[entry]
        if node["priority"] == stale_at and is_held(router.holdings, station, node["item"]):
            state.caches[station]["clock"] = state.first_tick + row - 1
            _change(router, state, changes, station, unlink(state.nodes, entry))
            changes += 1
    return changes


@helper
def _look_ahead(router: Router, state: PolicyState, row: int) -> None:
    """Waiting for memory is most of the loop's time, so ask for it early."""
    prefetch(router.holdings.table, router.item[row])
    # A node may straddle two cache lines; the next one starts in the second.
    prefetch(state.nodes, state.first_node + router.item[row])
    prefetch(state.nodes, state.first_node + router.item[row] + 1)
    if len(state.cell_entry):
        prefetch(state.nodes, state.cell_entry[row])


@helper
def _fits(state: PolicyState, station: int, size: int) -> bool:
    return max(size, 1) <= state.caches[station]["capacity"]


@helper
def _change(router: Router, state: PolicyState, number: int, station: int, entry: int) -> None:
    """Store the entry's item, or evict it if it is held."""
    here, item = state.caches[station], state.nodes[entry]["item"]
    step = -1 if is_held(router.holdings, station, item) else 1
    set_held(router.holdings, station, item, step > 0)
    here["used"] += step * state.nodes[entry]["size"]
    here["items"] += step
    if len(state.journal):
        line = state.journal[number]
        line[0], line[1], line[2], line[3] = here["clock"] + 1, station, item, step
