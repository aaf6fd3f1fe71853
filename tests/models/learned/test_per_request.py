"""The heads that forecast at every request."""

import numpy as np
import pytest
from traces import START, chained_log, trace_from

from cellcache.models.forecasters.learned import Learned
from cellcache.models.learned.per_request import HeadForecasts
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings

FIRST = 3000


def lead(station, item):
    return np.full(len(item), 0.5)


def heads_after(past):
    settings = ModelSettings(forecast={"without": ["ratings", "active-users"]})
    forecaster = Learned(past, settings, RatingModel.blank(20).weights())
    forecaster.learn(0)
    return forecaster.request_heads()


@pytest.fixture(scope="module")
def heads():
    """By the row from which they stand."""
    trace = trace_from(chained_log(), every="1h")
    return {row: heads_after(trace.head(row)) for row in (FIRST, FIRST + 200)}


FORECASTS = {
    "reuse": lambda model, past, first: [model.hazards(past, slice(first, len(past)))],
    "next": lambda model, past, first: list(model.guesses(past, first, lead)),
}


@pytest.mark.parametrize("name", FORECASTS)
def test_a_forecast_depends_neither_on_later_requests_nor_on_batches(name, heads):
    log, other, same = chained_log(), chained_log(seed=1), 3500
    trace = trace_from(log, every="1h")
    changed = trace_from({k: [*log[k][:same], *other[k][same:]] for k in log}, every="1h")
    ask, whole, stepwise = FORECASTS[name], HeadForecasts(heads), HeadForecasts(heads)
    ask(whole, trace, FIRST)
    for rows in range(FIRST + 1, len(changed), 37):
        ask(stepwise, changed.head(rows), FIRST)
    np.testing.assert_equal(
        ask(whole, trace.head(same), FIRST), ask(stepwise, changed.head(same), FIRST)
    )
    assert not np.array_equal(ask(whole, trace, same)[-1], ask(stepwise, changed, same)[-1])


@pytest.mark.parametrize("name", FORECASTS)
def test_retrained_heads_that_are_adopted_stand_from_their_row_on(name, heads):
    trace, ask, later = trace_from(chained_log(), every="1h"), FORECASTS[name], FIRST + 200
    adopting, first_alone = (HeadForecasts({FIRST: heads[FIRST]}) for _ in range(2))
    before = ask(adopting, trace.head(later), FIRST)
    adopting.adopt(heads[later], later)
    np.testing.assert_equal(ask(adopting, trace, FIRST), ask(HeadForecasts(heads), trace, FIRST))
    np.testing.assert_equal(before, ask(first_alone, trace.head(later), FIRST))
    assert not np.array_equal(ask(adopting, trace, later)[-1], ask(first_alone, trace, later)[-1])


def test_hazards_are_the_rates_at_which_items_come_back():
    """Half the requests are for 20 items, each in one cell. The others never come back."""
    random = np.random.default_rng(0)
    item = np.where(random.random(6000) < 0.5, random.integers(20, size=6000), 20 + np.arange(6000))
    trace = trace_from(
        {"time": START + 600 * np.arange(6000), "user": "u" * 6000, "item": map(str, item)}
    )
    trace.station[:] = 1 + item % 2
    model = HeadForecasts({0: heads_after(trace.head(5000))})
    own, others = (model.hazards(trace, slice(5000, len(trace))) @ np.exp(-20 / model.lifetimes)).T
    is_popular = item[5000:] < 20
    assert own[is_popular].mean() == pytest.approx(0.5 / 20, rel=0.2)
    assert max(own[~is_popular].mean(), others.mean()) < 0.001


def test_chances_are_calibrated(heads):
    trace = trace_from(chained_log(), every="1h")
    row, item, chance = HeadForecasts(heads).guesses(trace, FIRST, lead)
    came = []
    for at, wanted in zip(row, item, strict=True):
        later = at + 1 + np.flatnonzero(trace.user[at + 1 :] == trace.user[at])[:6]
        came.append(wanted in trace.item[later])
    for low, high in ((0.05, 0.3), (0.3, 0.6), (0.6, 1)):
        band = (chance >= low) & (chance < high)
        assert band.sum() > 100
        assert np.mean(np.array(came)[band]) == pytest.approx(chance[band].mean(), abs=0.06)
