"""Features and evidence, against slow recounts."""

import numpy as np
import pytest
from traces import START, make_trace, trace_from

from cellcache.datasets.genres import narrow_genres
from cellcache.models.features import cooccurrence
from cellcache.models.features.items import release_times
from cellcache.models.features.persons import describe_persons
from cellcache.models.features.requests import RunningCounts
from cellcache.models.features.state import FeatureState
from cellcache.models.preferences.genres import GenrePreference
from cellcache.models.rating.model import RatingModel
from cellcache.models.sequence import REACH, REACH_SECONDS, Sequences


def test_evidence_points_to_what_followed_for_others():
    log = {"time": START + 9000 * np.arange(9), "user": "aaaabbbcc", "item": "wxyzpqrwx"}
    items, evidence = FeatureState(
        trace_from(log, every="1 requests"), 1024, 10**6, {}
    ).recent.cooccurrence.evidence(2)
    found = dict(zip(("wxyzpqr"[item] for item in items), evidence, strict=True))
    assert {name for name, row in found.items() if row[cooccurrence.OWN]} == {"w", "x"}
    assert found["y"][cooccurrence.NEXT] > found["z"][cooccurrence.NEXT] > 0
    assert found.keys() == set("wxyz")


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


def test_running_counts_are_decayed_sums_however_they_are_batched():
    random = np.random.default_rng(0)
    keys, weights = random.integers(9, size=200), random.random(200)
    counts = RunningCounts("key", 9, 64, -2)
    parts = [counts.add(a, keys[a:b], weights[a:b]) for a, b in ((0, 1), (1, 70), (70, 200))]
    age = np.arange(200)[:, None] - np.arange(200)
    is_earlier = (keys[:, None] == keys) & (age > 0)
    expected = (is_earlier * 0.5 ** (age / 16)) @ weights
    np.testing.assert_allclose(
        np.hstack([part["key_count_-2"] for part in parts]), expected, rtol=1e-5
    )


def test_followers_and_their_waits_agree_with_a_walk_through_each_history():
    trace = make_trace(600, users=8, items=15, days=1, web=True, every="1h")
    sequences = Sequences(trace)

    def following(row, until):
        own = [r for r in range(row + 1, until) if trace.user[r] == trace.user[row]][:REACH]
        waits = {trace.item[r]: trace.time[r] - trace.time[row] for r in reversed(own)}
        return {item: wait for item, wait in waits.items() if wait <= REACH_SECONDS}

    found = sequences.followers(np.arange(500, 600))
    assert len(found.row) > 200
    for row, item, evidence, wait in zip(*found, sequences.waits(found), strict=True):
        earlier = np.flatnonzero(trace.item[:row] == trace.item[row])[::-1][:24]
        weights = 0.93 ** np.arange(len(earlier))
        came = [item in following(before, row + 1) for before in earlier]
        assert evidence[0] == pytest.approx(weights @ came / (weights.sum() + 0.5), rel=1e-5)
        assert wait == following(row, len(trace)).get(item, np.inf)


def test_the_pairs_that_are_described_do_not_grow_with_cells_or_catalogue():
    def pairs(**shape):
        state = FeatureState(
            make_trace(4000, every="40 requests", web=True, **shape), 4096, 10**6, {}
        )
        return len(describe_persons(state, RatingModel.blank(2), GenrePreference(), ()).pairs)

    assert pairs(items=3000, cells=50) <= 40 * 30 >= pairs(items=300, cells=2) > 300
