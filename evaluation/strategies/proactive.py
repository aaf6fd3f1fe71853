"""The product's own strategy: the planner, tuned on the validation phase."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from cellcache.arrays import Ints
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand
from cellcache.evaluation.changes import Changes
from cellcache.evaluation.network import catalog_bytes
from cellcache.evaluation.outcome import Outcome
from cellcache.evaluation.playback import play, score_contents
from cellcache.evaluation.served import is_unforecast
from cellcache.evaluation.strategy import Demands, Deployment, Setup, Strategy
from cellcache.evaluation.tables import summarise
from cellcache.evaluation.tuning import first_guess, tune
from cellcache.models.outlook import Outlook
from cellcache.placement.contents import Contents
from cellcache.placement.planner.interest import Prospect, Tuning
from cellcache.placement.planner.planner import Planner, Terms
from cellcache.progress import progress
from cellcache.units import is_share, resolve_bytes


def _replay(setup: Setup, demands: Demands) -> Outcome:
    terms = _terms(setup, {})
    start = _first_guess(demands(0), terms)
    tuning = tune(setup.trace, setup.network, terms, lambda index: _prospect(demands(index)), start)
    return replay_tuned(setup, demands, tuning)


def replay_tuned(setup: Setup, demands: Demands, tuning: Tuning) -> Outcome:
    trace, terms, rows = setup.trace, _terms(setup, {}), setup.trace.plan_rows.tolist()
    planner = Planner(setup.network, terms, tuning, _requests(trace, 0, rows[0]))
    unforecast = np.zeros(len(trace), bool)
    for index in progress(range(len(rows) - 1), "Replaying slots", len(rows) - 1):
        start, stop, demand = rows[index], rows[index + 1], demands(index)
        planner.plan(_prospect(demand))
        planner.follow(_requests(trace, start, stop))
        unforecast[start:stop] = is_unforecast(trace.item[start:stop], demand)
    changes, held = Changes.net_of(planner.journal()), planner.contents()
    served, fills = play(trace, setup.network, changes, rows[0])
    outcome = summarise(
        trace, setup.network, replace(served, unforecast=unforecast[rows[0] :]), fills
    )
    outcome.record.choices.update(asdict(tuning))
    if is_share(setup.settings.fill.budget):
        outcome.record.choices["catalog_bytes"] = catalog_bytes(trace)
    upcoming = _plan_next(setup, demands(len(rows) - 1), held, outcome.record.choices)
    return replace(outcome, changes=changes, held=held, next=upcoming)


def _terms(setup: Setup, choices: Mapping[str, Any]) -> Terms:
    fill, budget = setup.settings.fill, math.inf
    if fill.budget is not None:
        whole = choices.get("catalog_bytes") or catalog_bytes(setup.trace)
        budget = resolve_bytes(fill.budget, whole)
    return Terms(setup.settings.objective, fill.price, fill.cache_price, budget)


def _plan_next(
    setup: Setup, demand: Demand | None, held: Contents, choices: Mapping[str, Any]
) -> Contents:
    assert demand is not None
    terms = _terms(setup, choices)
    tuned = {field.name: choices[field.name] for field in fields(Tuning) if field.name in choices}
    guess = _first_guess(demand, terms)
    tuning = replace(guess, **tuned)
    if tuning.caution is not None:
        # That stay counts on keeping items between plans. A deployed plan has only its fills.
        tuning = replace(tuning, stay=max(tuning.stay, guess.stay))
    planner = Planner(setup.network, terms, tuning, _requests(setup.trace, 0, len(setup.trace)))
    planner.resume(held)
    planner.plan(_prospect(demand))
    return planner.contents()


def _requests(trace: Trace, start: int, stop: int) -> Ints:
    return np.array([trace.station[start:stop], trace.item[start:stop]], np.int64)


def _outlook(demand: Demand) -> Outlook:
    assert isinstance(demand, Outlook), "the planner needs to know how demand goes on"
    return demand


def _first_guess(demand: Demand, terms: Terms) -> Tuning:
    slot_requests = float(_prospect(demand).requests.sum())
    return first_guess(_outlook(demand).memory, slot_requests, terms.price)


def _prospect(demand: Demand) -> Prospect:
    outlook = _outlook(demand)
    typical = outlook.steady.sum(axis=1) + outlook.steady_unlisted
    return Prospect(
        items=np.array(outlook.items, np.int64),
        coming=np.array(outlook.requests.T, np.float32, order="C"),
        steady=np.array(outlook.steady.T / (typical.sum() or 1), np.float32, order="C"),
        requests=typical,
        seconds=outlook.seconds,
    )


STRATEGY = Strategy(_replay, "learned", Deployment(_plan_next, score_contents), needs_tail=False)
