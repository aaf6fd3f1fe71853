"""The networks that forecast at every request."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from traces import START, chained_log, trace_from

from cellcache.models.next_requests import NextRequests
from cellcache.models.per_request import refitting_on
from cellcache.models.reuse import Reuse

FIRST = 3000


def lead(station, item):
    return np.full(len(item), 0.5)


MODELS = {
    "reuse": lambda trace: (model := Reuse(trace.head(FIRST), 0), model.hazards),
    "next": lambda trace: (model := NextRequests(trace.head(FIRST), lead, 0), model.chances),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_forecast_depends_neither_on_later_requests_nor_on_batches(name):
    log, other, same = chained_log(), chained_log(seed=1), 3500
    trace = trace_from(log, every="1h")
    changed = trace_from({k: [*log[k][:same], *other[k][same:]] for k in log}, every="1h")
    (whole, of_whole), (stepwise, of_stepwise) = MODELS[name](trace), MODELS[name](changed)
    whole.catch_up(trace)
    for rows in range(FIRST, len(changed), 37):
        stepwise.catch_up(changed.head(rows))
    np.testing.assert_equal(
        of_whole(trace.head(same), FIRST), of_stepwise(changed.head(same), FIRST)
    )
    assert not np.array_equal(of_whole(trace, same)[-1], of_stepwise(changed, same)[-1])


def test_hazards_are_the_rates_at_which_items_come_back():
    """Half the requests are for 20 items, each in one cell. The others never come back."""
    random = np.random.default_rng(0)
    item = np.where(random.random(6000) < 0.5, random.integers(20, size=6000), 20 + np.arange(6000))
    trace = trace_from(
        {"time": START + 600 * np.arange(6000), "user": "u" * 6000, "item": map(str, item)}
    )
    trace.station[:] = 1 + item % 2
    model = Reuse(trace.head(5000), 0)
    own, others = (model.hazards(trace, slice(5000, len(trace))) @ np.exp(-20 / model.lifetimes)).T
    is_popular = item[5000:] < 20
    assert own[is_popular].mean() == pytest.approx(0.5 / 20, rel=0.2)
    assert max(own[~is_popular].mean(), others.mean()) < 0.001


def test_chances_are_calibrated():
    trace = trace_from(chained_log(), every="1h")
    row, item, chance = NextRequests(trace.head(FIRST), lead, 0).chances(trace, FIRST)
    came = []
    for at, wanted in zip(row, item, strict=True):
        later = at + 1 + np.flatnonzero(trace.user[at + 1 :] == trace.user[at])[:6]
        came.append(wanted in trace.item[later])
    for low, high in ((0.05, 0.3), (0.3, 0.6), (0.6, 1)):
        band = (chance >= low) & (chance < high)
        assert band.sum() > 100
        assert np.mean(np.array(came)[band]) == pytest.approx(chance[band].mean(), abs=0.06)


def test_a_network_that_is_refitted_aside_forecasts_meanwhile_and_is_then_replaced():
    trace = trace_from(chained_log(), every="1h")
    waited, aside = (
        NextRequests(trace.head(1000), lambda _, item: np.ones(len(item)), 0) for _ in range(2)
    )
    held_up = threading.Event()
    with ThreadPoolExecutor(1) as thread, refitting_on(thread):
        thread.submit(held_up.wait, 60)
        meanwhile = aside.chances(trace.head(1200), 1150)[2]
        aside.chances(trace.head(1210), 1200)
        held_up.set()
    assert not np.allclose(meanwhile, waited.chances(trace.head(1200), 1150)[2], atol=1e-3)
    later = [model.chances(trace.head(1250), 1210)[2] for model in (waited, aside)]
    np.testing.assert_allclose(*later, atol=0.03)
