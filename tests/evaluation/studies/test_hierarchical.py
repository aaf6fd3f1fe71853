import numpy as np
import pandas as pd
import pytest
from traces import make_trace, write_movielens, write_squid_log

from cellcache.errors import InputError
from cellcache.evaluation.studies.collaborative import RequestCounts
from cellcache.evaluation.studies.preference import nine_users
from cellcache.evaluation.study import run_study


def curves(path):
    return pd.read_csv(path).pivot(index="x", columns="series", values="mean")


def test_the_stand_in_log_has_the_papers_counts_and_association():
    random = np.random.default_rng(0)
    log = RequestCounts.like_the_papers(random)
    requests = log.by_station(10, random)
    assert requests.shape == (11, 50_000) and requests.sum() == 516_135
    assert requests.any(axis=0).all() and len(np.unique(log.user)) == 4_298
    assert requests[0].sum() / requests.sum() == pytest.approx(0.25770, abs=0.02)


def test_the_collaborative_study_reads_a_log(tmp_path):
    source = write_squid_log(tmp_path / "access.log")
    record = run_study("collaborative", tmp_path, seeds=1, source=str(source), quick=True)
    offload = curves(tmp_path / "fig6-traffic-by-cells.csv")
    assert (offload["our solver, φ = 1"] >= offload["paper, φ = 1"]).all()
    assert (offload["paper, φ = 1"] > offload["Algorithm 1, no macro cache"]).all()
    assert len(list(tmp_path.glob("fig*.png"))) == 5
    narrow, wide = curves(tmp_path / "traffic-by-link-capacity.csv")["paper, φ = 1"]
    assert narrow < wide
    assert record.metrics["links_of_0_01_links_that_bind"] > 50


def test_nine_users_keep_their_ratings_in_order():
    log = make_trace()
    trace = nine_users(log, 20, seed=3)

    def history(trace, name):
        rows = trace.user == trace.user_ids.index(name).as_py()
        return trace.catalog.ids.take(trace.item[rows]).to_pylist(), trace.rating[rows].tolist()

    assert all(history(trace, name) == history(log, name) for name in trace.user_ids.to_pylist())
    assert [len(set(trace.user[trace.station == station])) for station in range(4)] == [0, 3, 3, 3]
    assert trace.catalog.genres.sum(axis=1).all()


@pytest.mark.parametrize("shape", [{"web": True}, {"users": 8, "requests": 200}])
def test_the_preference_study_needs_nine_raters(shape):
    with pytest.raises(InputError, match="nine users"):
        nine_users(make_trace(**shape), 20, seed=0)


def test_the_preference_study_runs_the_pipeline(tmp_path):
    source = write_movielens(tmp_path / "films", users=12, items=400, requests=1200)
    run_study("preference", tmp_path, seeds=1, source=str(source), quick=True)
    hits = curves(tmp_path / "fig6-hits-by-cell-cache.csv")
    assert (hits["infinite"] >= hits.max(axis=1)).all() and (hits["preference"] > 0).all()
    delay = curves(tmp_path / "fig4-delay-by-cell-cache.csv")
    np.testing.assert_allclose(delay, 20 * (1 - hits), atol=0.02)
