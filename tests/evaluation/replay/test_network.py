"""Capacities, delays, routing and the traffic of fills."""

import numpy as np
import pytest
from replays import Bench, trace_of

from cellcache.errors import InputError
from cellcache.evaluation.metrics.tables import summarise
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.network import build_network, byte_delays, resolve_capacity
from cellcache.evaluation.replay.routing import play
from cellcache.evaluation.settings import DelaySettings, SimulationSettings
from cellcache.placement.network import ORIGIN

MEASURED = {"access_mbps": 8, "hop_mbps": 4, "origin": "20s"}


def network_of(trace, **network):
    settings = SimulationSettings(network={"cell_cache": "100%", "macro_cache": "100%"} | network)
    return build_network(trace, settings, resolve_capacity(trace, settings))


def changes_of(*rows):
    before, station, item, fraction = np.array(rows).T
    return Changes(before, station, item, fraction.astype(float))


@pytest.mark.parametrize(
    ("given", "capacity"),
    [
        ("10%", [100] * 3),
        ([1, "2kB", "50%"], [1, 2000, 500]),
        ({"cell3": 3, "cell1": 1, "cell2": 2}, [1, 2, 3]),
    ],
)
def test_cell_caches_are_alike_listed_or_named(given, capacity):
    settings = SimulationSettings(network={"cell_cache": given})
    assert resolve_capacity(trace_of(range(200), size=5), settings).tolist() == [20, *capacity]


@pytest.mark.parametrize(
    ("given", "message"), [([1, 2], "2 sizes for 3 cells"), ({"cel1": 1}, "Did you mean 'cell1'")]
)
def test_cell_caches_must_match_the_cells(given, message):
    with pytest.raises(InputError, match=message):
        resolve_capacity(trace_of(range(200)), SimulationSettings(network={"cell_cache": given}))


def test_the_radio_delay_is_shannons_at_a_known_distance():
    delays = byte_delays(2, DelaySettings(cell_radius_m=1, macro_radius_m=1, shadowing_db=0), 0)
    # At a high ratio, Rayleigh fading costs Euler's constant in nats.
    bits = {
        dbm: 1e10 * (np.log2(10) * (dbm + 114) / 10 - np.euler_gamma / np.log(2))
        for dbm in (23, 43)
    }
    assert delays[1, 1] * bits[23] == pytest.approx(8, rel=1e-3)
    assert (delays[0, 1] - delays[1, 1]) * bits[43] == pytest.approx(8, rel=1e-3)


def test_adding_a_cell_moves_no_other():
    few, more = (byte_delays(stations, DelaySettings(), 3) for stations in (3, 5))
    np.testing.assert_array_equal(few[:3], more[:3, :3])


def test_delays_follow_the_four_cases_of_wu_et_al():
    trace = trace_of([0, 1, 2, 3] * 30, cells=1, size="1MB")
    network = network_of(trace, delay=MEASURED)
    changes = changes_of((0, 1, 0, 1), (0, 0, 1, 1), (0, 2, 2, 1))
    outcome = summarise(trace, network, *play(trace, network, changes, 0))
    tiers, figures = outcome.tables["tiers"], outcome.record.metrics
    assert (tiers["delay_s"] / tiers["requests"]).tolist() == pytest.approx([1, 3, 5, 23])
    delays = [figures[name] for name in ("mean_delay_s", "delay_p50_s", "delay_p99_s")]
    assert delays == pytest.approx([8, 3, 23])
    assert figures["between_cache_bytes"] == figures["requests"] / 2 * 10**6
    assert outcome.tables["links"]["source"].tolist() == ["macro", "cell2", "origin"]


@pytest.mark.parametrize(
    ("cooperate", "cells_first", "sources"),
    [
        (True, False, [0, 2, 0, ORIGIN]),
        (True, True, [2, 2, 0, ORIGIN]),
        (False, True, [0, ORIGIN, 0, ORIGIN]),
    ],
)
def test_routing_order_and_macro_users(cooperate, cells_first, sources):
    trace = trace_of([0, 1, 0, 1] * 30, cells=[1, 1, 0, 0] * 30)
    changes = changes_of((0, 0, 0, 1), (0, 2, 0, 1), (0, 2, 1, 1))
    served, _ = play(
        trace, network_of(trace, cooperate=cooperate), changes, 0, cells_first=cells_first
    )
    assert served.source[:4].tolist() == sources


@pytest.mark.parametrize("every", ["1d", "24 requests"])
def test_a_full_link_passes_requests_on_until_its_slot_ends(every):
    trace = trace_of([0] * 240, cells=1, size=10_800_000, every=every)
    network = network_of(trace, links={"macro_mbps": 0.0035, "cell_mbps": 0.0025})
    served, fills = play(trace, network, changes_of((0, 0, 0, 1), (0, 2, 0, 1)), 0)
    assert served.source[:29].tolist() == [0] * 3 + [2] * 2 + [ORIGIN] * 19 + [0] * 3 + [2] * 2
    misses = (
        summarise(trace, network, served, fills).tables["misses"].set_index("cause")["requests"]
    )
    assert misses["link full"] == misses.sum() > 0


@pytest.mark.parametrize(("planned", "hits"), [(True, 23), (False, 21)])
def test_planned_routes_keep_a_link_for_the_item_that_needs_it(planned, hits, tmp_path):
    """Item 1 can reach cell 1 from cells 2 and 3, and item 0 from cell 2 alone.

    A link carries four items a day, so item 1 must leave cell 2's link to item 0. Item 3 is
    held nowhere.
    """
    day = [(1, 1)] * 2 + [(1, 0)] * 4 + [(1, 2)] * 5 + [(2, 0), (2, 1), (3, 1)] * 4 + [(1, 3)]
    cells, items = np.array(day * 30).T
    bench = Bench(trace_of(items, cells=cells, size=10_800_000), tmp_path)
    network = {"cell_cache": [10_800_000, 21_600_000, 10_800_000], "macro_cache": 0}
    network |= {"links": {"cell_mbps": 0.0045}, "delay": {"access_mbps": 100, "hop_mbps": 100}}
    options = {"collaborative": {"planned_routes": planned}}
    outcome = bench.run("collaborative", network=network, options=options)
    assert outcome.record.metrics["hit_ratio"] == pytest.approx(hits / 24)


def test_fills_come_from_a_neighbour_before_the_origin_and_passing_items_are_free():
    trace = trace_of([0, 1, 2] * 40, cells=1, size=1)
    changes = changes_of(
        *[(0, 1, 2, 1), (0, 2, 2, 1)],  # once from the origin, then handed on
        *[(1, 0, 0, 1), (1, 1, 0, 1), (1, 3, 0, 1)],  # just served to cell 1, through the macro
        *[(2, 1, 2, 0), (2, 2, 2, 0), (2, 0, 2, 1)],  # moved within one moment
    )
    _, fills = play(trace, network_of(trace), changes, 0)
    transfers = list(zip(fills.before, fills.source, fills.station, strict=True))
    assert transfers == [(0, ORIGIN, 1), (0, 1, 2), (1, 0, 3), (2, 1, 0)]
