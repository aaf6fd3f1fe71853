"""The closed loop of a coded scheme."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Phase
from cellcache.demand import Demand
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.coded.planning import Planner
from cellcache.evaluation.coded.scheme import Arrangement, CodedScheme
from cellcache.evaluation.coded.serving import new_server, serve_packets
from cellcache.evaluation.coded.stock import Stock
from cellcache.evaluation.coded.traffic import Prediction, realise
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.served import ORIGIN, Fills, is_unforecast
from cellcache.evaluation.strategy import Demands, Deployment, Setup, Strategy
from cellcache.evaluation.tables import figures_of, summarise
from cellcache.placement.contents import Contents
from cellcache.progress import progress


def strategy_of(scheme: CodedScheme) -> Strategy:
    deployment = Deployment(partial(_plan_next, scheme), partial(_score_standing, scheme))
    return Strategy(partial(_replay, scheme), "learned", deployment)


def _replay(scheme: CodedScheme, setup: Setup, demands: Demands) -> Outcome:
    trace, network, rows = setup.trace, setup.network, setup.trace.plan_rows.tolist()
    test = slice(trace.start_of(Phase.TEST), trace.start_of(Phase.LIVE))
    planner = Planner(setup, scheme)
    stock = Stock(network, planner.arrangement.packets)
    server = new_server(setup, planner.arrangement, stock)
    unforecast, carried = np.zeros(len(trace), bool), np.zeros_like(server.carried)
    moments, prediction = [], Prediction(planner.arrangement, network.size)
    for index in progress(range(len(rows) - 1), "Replaying slots", len(rows) - 1):
        start, stop, demand = rows[index], rows[index + 1], demands(index)
        moments.append(stock.replace(*planner.plan(demand, stock, start), start))
        server.carried[:] = 0
        serve_packets(server, start, stop)
        if test.start <= start < test.stop:
            carried += server.carried
            unforecast[start:stop] = is_unforecast(trace.item[start:stop], demand)
            prediction.add(demand, stock)
    changes = Changes.joined([moment for moment, _ in moments])
    new_packets = np.concatenate([np.empty(0, np.int64), *(new for _, new in moments)])
    served = replace(server.served(rows[0]), unforecast=unforecast[rows[0] :])
    outcome = summarise(trace, network, served, _fills(changes, new_packets, setup))
    outcome.record.figures.update(realise(planner.arrangement, trace, server, test, unforecast))
    outcome.record.figures.update(
        prediction.figures(), between_cache_bytes=_between_caches(carried)
    )
    outcome.record.choices["sharing_cost"] = planner.arrangement.sharing_cost
    outcome.tables["links"] = _links(outcome.tables["links"], carried, trace.stations)
    held = stock.contents()
    upcoming = _plan_next(scheme, setup, demands(len(rows) - 1), held, {})
    return replace(outcome, changes=changes, held=held, next=upcoming)


def _plan_next(
    scheme: CodedScheme, setup: Setup, demand: Demand | None, held: Contents, _: Mapping[str, Any]
) -> Contents:
    assert demand is not None
    stock, row = Stock.of(held, setup.network, setup.settings.coded.packets), len(setup.trace)
    stock.replace(*Planner(setup, scheme).plan(demand, stock, row), row)
    return stock.contents()


def _score_standing(
    scheme: CodedScheme, setup: Setup, first_row: int, held: Contents
) -> dict[str, float]:
    trace, arrangement = setup.trace, Arrangement.of(setup, scheme)
    server = new_server(setup, arrangement, Stock.of(held, setup.network, arrangement.packets))
    serve_packets(server, int(first_row), len(trace))
    figures = figures_of(trace, setup.network, server.served(first_row), Fills.none(), first_row)
    figures["between_cache_bytes"] = _between_caches(server.carried)
    return figures | realise(arrangement, trace, server, slice(first_row, None), None)


def _fills(changes: Changes, new_packets: Ints, setup: Setup) -> Fills:
    """No cache has held a new packet before, so each comes from the origin."""
    grown = new_packets > 0
    size = (
        new_packets[grown] / setup.settings.coded.packets * setup.network.size[changes.item[grown]]
    )
    return Fills(changes.before[grown], np.full(len(size), ORIGIN), changes.station[grown], size)


def _between_caches(carried: Floats) -> float:
    return float(carried[:-1][~np.eye(carried.shape[1], dtype=bool)].sum())


def _links(table: pd.DataFrame, carried: Floats, stations: tuple[str, ...]) -> pd.DataFrame:
    """The common table books a whole request to its last source; here each link gets its part."""
    source, cache = np.nonzero(carried * (1 - np.eye(len(carried), len(stations))))
    names = np.array([*stations, "origin"])
    parts = {"source": names[source], "cache": names[cache], "served_bytes": carried[source, cache]}
    merged = table.drop(columns="served_bytes").merge(pd.DataFrame(parts), how="outer")
    return merged.fillna(0).astype(table.dtypes)[table.columns]
