"""Features and evidence, against slow recounts."""

import numpy as np
import pytest
from traces import START, make_trace, trace_from

from cellcache.datasets.genres import narrow_genres
from cellcache.models.forecasters.learned import Learned
from cellcache.models.learned.items import release_times
from cellcache.models.learned.recent import RecentRequests
from cellcache.models.learned.sequence import (
    EVIDENCE,
    REACH,
    REACH_SECONDS,
    SHORTEST_WAIT,
    followers_of,
    waits,
)
from cellcache.models.learned.tables import CountTable
from cellcache.models.rating.model import RatingModel
from cellcache.models.settings import ModelSettings


def latest_snapshot(trace):
    forecaster = Learned(trace, ModelSettings(), RatingModel.blank(20).weights())
    forecaster._features(trace)
    vectors = forecaster._item_vectors(forecaster.model, RatingModel.blank(20))
    return forecaster._forecast(forecaster.model, vectors).snapshot


def test_a_persons_candidates_are_led_by_what_followed_for_others():
    log = {"time": START + 9000 * np.arange(9), "user": "aaaabbbcc", "item": "wxyzpqrwx"}
    choices = latest_snapshot(trace_from(log, every="1 requests")).choices
    own = (choices.asker == 2) & (choices.item >= 0)
    names = ["wxyzpqr"[item] for item in choices.item[own]]
    rough = dict(zip(names, choices.cases.guess[own], strict=True))
    assert rough["y"] > rough["z"] > max(rough[name] for name in "pqr")


def test_a_year_in_a_title_stands_in_for_the_release_time():
    films = [("a", "Up (2009) ", "x"), ("b", "2012", "x"), ("c", None, "x")]
    log = {"time": START + 9000 * np.arange(6), "user": "uvuvuv", "item": "abcabc", "films": films}
    times = release_times(trace_from(log, every="1 requests").catalog)
    assert str(np.datetime64(int(times[0]), "s")).startswith("2009-07")
    assert np.isnan(times[1:]).all()


def test_an_item_goes_by_its_rarest_listed_genre_or_else_by_its_folder():
    items = ["a", "b", "c", "/x/1", "/y/1", "/x/2", "d", "e"]
    films = [("a", "", "Rock"), ("b", "", "Rock|Queen"), ("c", "", "Queen")]
    log = {"time": START + 9000 * np.arange(8), "user": "u" * 8, "item": items, "films": films}
    catalog = trace_from(log, every="1 requests").catalog
    found = narrow_genres(catalog.ids, catalog.genres, catalog.genre_names)
    assert found.tolist() == [0, 1, 1, 3, 4, 3, 6, 7]


def test_a_tables_counts_are_decayed_sums_however_they_are_batched():
    random = np.random.default_rng(0)
    keys, weights = random.integers(9, size=200) << 40, random.random(200)
    table, parts = CountTable(64, requests=(-2,)), []
    for first, end in ((0, 1), (1, 70), (70, 200)):
        entry, previous = table.enter(keys[first:end], first)
        idle = np.arange(first, end) - previous
        parts.append(table.count(entry, idle, {"requests": weights[first:end]})[:, 0])
    age = np.arange(200)[:, None] - np.arange(200)
    is_earlier = (keys[:, None] == keys) & (age > 0)
    expected = (is_earlier * 0.5 ** (age / 16)) @ weights
    np.testing.assert_allclose(np.hstack(parts), expected, rtol=1e-5)
    asked = np.array([keys[0], 5])
    now = ((keys == asked[:, None]) * 0.5 ** ((230 - np.arange(200)) / 16)) @ weights
    np.testing.assert_allclose(table.at(table.find(asked), 230)[:, 0], now, rtol=1e-5)


def test_the_recent_requests_stay_within_twice_the_history():
    trace, recent = make_trace(3000, items=2000, web=True), RecentRequests(256, 200, (), True)
    for rows in range(1, 3000, 130):
        recent.observe(trace.head(rows))
        assert min(rows, 200) <= recent.rows < 400
        assert max(table.entries for table in recent.tables.values()) <= 400


def test_followers_and_their_waits_agree_with_a_walk_through_each_history():
    trace = make_trace(600, users=8, items=15, days=1, web=True, every="1h")
    recent = RecentRequests(1024, 10**6, (), False)
    recent.observe(trace)

    def following(row, until):
        own = [r for r in range(row + 1, until) if trace.user[r] == trace.user[row]][:REACH]
        waits = {trace.item[r]: trace.time[r] - trace.time[row] for r in reversed(own)}
        return {item: wait for item, wait in waits.items() if wait <= REACH_SECONDS}

    found = followers_of(recent.log, np.arange(500, 600), np.zeros(15, np.int32))
    assert len(found.row) > 200
    for row, item, evidence, wait in zip(*found, waits(recent.log, found), strict=True):
        earlier = np.flatnonzero(trace.item[:row] == trace.item[row])[::-1][:24]
        weights = 0.93 ** np.arange(len(earlier))
        came = [item in following(before, row + 1) for before in earlier]
        assert evidence[0] == pytest.approx(weights @ came / (weights.sum() + 0.5), rel=1e-5)
        earlier_waits = [following(before, row + 1)[item] for before in earlier[came]]
        log_waits = np.log(np.maximum(earlier_waits, SHORTEST_WAIT))
        usual = np.exp(np.average(log_waits, weights=weights[came]))
        assert evidence[EVIDENCE.index("usual_wait")] == pytest.approx(usual, rel=1e-5)
        assert wait == following(row, len(trace)).get(item, np.inf)


def test_the_pairs_that_are_described_do_not_grow_with_cells_or_catalogue():
    def pairs(**shape):
        choices = latest_snapshot(make_trace(4000, every="100 requests", web=True, **shape)).choices
        return np.count_nonzero(choices.item >= 0)

    assert pairs(items=3000, cells=50) <= 100 * 30 >= pairs(items=300, cells=2) > 300
