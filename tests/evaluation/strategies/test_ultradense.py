"""`comp`, `d2d` and `cross-tier` on small logs, and the study."""

from collections import Counter
from dataclasses import replace
from math import log2

import numpy as np
import pytest
from traces import START, draw_requests, make_trace, trace_from

from cellcache.datasets.trace import Phase
from cellcache.demand import Demand
from cellcache.evaluation.plots import Plot
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.devices import MODES, Devices, user_positions
from cellcache.evaluation.replay.network import build_network, resolve_capacity
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.settings import SimulationSettings
from cellcache.evaluation.strategies.ultradense import Stations
from cellcache.evaluation.studies.comp import STUDY
from cellcache.evaluation.study import Trial
from cellcache.placement.d2d.cell import Answer

TRACE = make_trace(web=True)
CACHES = {"cell_cache": "8%", "macro_cache": "4%"}
CROWDED = {"cell_radius_m": 15, "device_cache": "3%"}


def setup_of(trace=TRACE, **given):
    settings = SimulationSettings(**{"network": CACHES, "d2d": CROWDED} | given)
    return Scenario(
        trace, settings, build_network(trace, settings, resolve_capacity(trace, settings))
    )


def counted(trace, index):
    past = trace.head(trace.plan_rows[index])
    items, column = np.unique(past.item, return_inverse=True)
    requests = np.zeros((len(trace.stations), len(items)))
    np.add.at(requests, (past.station, column), 0.1)
    return Demand(items, requests, 86400)


def replay(name, setup):
    return resolve_strategy(name).replay(setup, lambda index: counted(setup.trace, index))


def test_modes_and_delays_recounted_from_the_plan():
    setup = setup_of(comp={"bandwidth_mhz": 1, "joint_cells": 2, "edge_sinr": (2, 2)})
    outcome, cluster = replay("comp", setup), Stations(setup).radio.cluster
    at_edge = np.abs(user_positions(TRACE, 0)) ** 2 >= 1 / 1.8
    changes, held, modes, delay, uncached = outcome.changes, set(), Counter(), 0, 0
    for row in range(TRACE.plan_rows[0], len(TRACE)):
        now = changes.before == row
        held ^= set(zip(changes.station[now], changes.item[now], strict=True))
        if TRACE.phase[row] != Phase.TEST:
            continue
        item, cell, edge = TRACE.item[row], TRACE.station[row], at_edge[TRACE.user[row]]
        air = 1 / log2(3 if edge else 10)
        if edge and all((member, item) in held for member in np.flatnonzero(cluster[cell])):
            mode, time = "joint", 1 / log2(5)
        elif (cell, item) in held:
            mode, time = "single", air
        elif any((other, item) in held for other in range(4)):
            mode, time = "single after X2", air + 1 / 35
        else:
            mode, time = "single after backhaul", air + 1 / 7.5
        modes[mode] += 1
        delay += TRACE.catalog.size[item] * time
        uncached += TRACE.catalog.size[item] * (air + 1 / 7.5)
    assert len(modes) == 4
    assert outcome.tables["modes"]["requests"].tolist() == [modes[mode] for mode in MODES]
    assert outcome.record.metrics["normalised_delay"] == pytest.approx(delay / uncached)
    assert "network" not in outcome.record.choices


@pytest.mark.parametrize("name", ["d2d", "cross-tier"])
def test_devices_that_store_nothing_change_nothing(name):
    setup = setup_of(d2d={"device_cache": 0})
    alone, with_devices = (replay(n, setup).record.metrics for n in ("comp", name))
    assert with_devices == alone | {"d2d_share": 0, "own_device_share": 0, "d2d_blocked_share": 0}


@pytest.mark.parametrize("scheme", ["clustered", "unclustered", "lwcc"])
def test_without_station_caches_every_hit_is_a_devices(scheme):
    setup = setup_of(network={"cell_cache": 0, "macro_cache": 0}, d2d=CROWDED | {"scheme": scheme})
    record = replay("d2d", setup).record
    figures = record.metrics
    assert figures["d2d_share"] > 0.05
    assert figures["hit_ratio"] == pytest.approx(figures["d2d_share"] + figures["own_device_share"])
    assert figures["origin_fill_bytes"] == 0
    assert "device" in record.choices["network"]


def test_feedback_moves_stations_off_what_devices_hold():
    setup = setup_of(make_trace(6000, web=True))  # in fewer, a few large items decide
    blind, informed = (replay(name, setup).record.metrics for name in ("d2d", "cross-tier"))
    assert informed["d2d_share"] == blind["d2d_share"]
    assert informed["normalised_delay"] < blind["normalised_delay"]


@pytest.mark.parametrize("solver", ["fast", "genetic"])
def test_stations_keep_to_capacity_and_deploy_the_same_plan(solver):
    setup = setup_of(comp={"solver": solver, "genetic": {"population": 6, "generations": 3}})
    outcome, network = replay("cross-tier", setup), setup.network
    changes, used = outcome.changes, np.zeros(network.stations)
    for row in np.unique(changes.before):
        now = changes.before == row
        step = network.size[changes.item[now]] * (2 * changes.fraction[now] - 1)
        used += np.bincount(changes.station[now], step, network.stations)
        assert (used <= network.capacity).all()
    deployed = resolve_strategy("cross-tier").plan_next(
        setup, counted(TRACE, -1), outcome.held, outcome.record.choices
    )
    assert len(deployed.item)
    assert np.array_equal(deployed.item, outcome.next.item)


def test_a_position_depends_on_seed_and_id_alone():
    log = draw_requests(users=400, web=True)
    traces = TRACE, trace_from(log), trace_from(log | {"user": log["user"][::-1]})
    first, *others = (
        dict(zip(trace.user_ids.to_pylist(), user_positions(trace, 0), strict=True))
        for trace in traces
    )
    assert all(other.get(user, first[user]) == first[user] for other in others for user in first)
    assert others[0] == others[1]
    assert np.mean(np.abs(list(others[0].values())) ** 2) == pytest.approx(0.5, abs=0.05)
    assert not np.isin(user_positions(TRACE, 1), user_positions(TRACE, 0)).any()


@pytest.mark.parametrize(
    ("leave_after", "stations", "second"),
    [
        (None, [1, 1, 1, 1], Answer.D2D),
        ("1min", [1, 1, 1, 1], Answer.ABSENT),
        (None, [1, 2, 1, 1], Answer.ABSENT),
    ],
)
def test_a_holder_that_left_or_moved_serves_nobody_but_keeps_its_items(
    leave_after, stations, second
):
    columns = {"user": [0, 0, 1, 0], "item": [0, 1, 0, 1], "station": stations}
    time = START + np.array([0.0, 1, 100, 101])
    setup = setup_of(d2d={"cell_radius_m": 1, "leave_after": leave_after})
    trace = replace(TRACE, time=time, **{name: np.array(x) for name, x in columns.items()})
    devices = Devices(replace(setup, trace=trace), setup.settings.d2d, 10**9)
    devices.rank_by(counted(TRACE, 0))
    assert devices.serve(trace, slice(4))[2:] == [second, Answer.OWN]


def test_devices_need_users():
    nameless = trace_from(draw_requests(web=True) | {"user": ["anonymous"] * 2000})
    assert "users" in resolve_strategy("d2d").unmet_precondition(nameless)
    assert resolve_strategy("comp").unmet_precondition(nameless) is None


def test_the_study_measures_every_figure():
    figures = {r.name: r.points for r in STUDY.run(Trial(0, quick=True)) if isinstance(r, Plot)}
    assert {name[:4] for name in figures} == {"fig5", "fig6", "fig7"}
    assert all(0 < point.y < 1 for points in figures.values() for point in points)
    delay = {point.series: point.y for point in figures["fig5-cache-size"] if point.x == 30}
    assert delay["Joint, fast"] < delay["CTC"] < delay["MPC-ST"]
