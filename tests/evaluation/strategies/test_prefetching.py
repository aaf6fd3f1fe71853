"""`prefetching`, on a log in which each page leads to the next."""

import numpy as np
import pandas as pd
import pytest
from replays import Bench, recount
from traces import chained_log, trace_from

from cellcache.errors import InputError
from cellcache.pipeline.params import load_params

NETWORK = {"cell_cache": 20_000, "macro_cache": 0, "cooperate": False}
DATES = {"validation_from": "2023-11-15T06:00", "test_from": "2023-11-15T08:00"}


def bench_of(log, folder):
    return Bench(trace_from(log, cells=1, every="1h", split=DATES), folder, "learned")


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return bench_of(chained_log(), tmp_path_factory.mktemp("log"))


@pytest.fixture(scope="module")
def plain(bench):
    return bench.run("proactive", network=NETWORK)


def run(bench, lead="1s", overhead="20%"):
    return bench.run("prefetching", network=NETWORK, prefetch={"lead": lead, "overhead": overhead})


@pytest.fixture(scope="module")
def outcome(bench):
    return run(bench)


def test_it_finds_the_sequence_and_the_plan_accounts_for_it(bench, outcome, plain):
    metrics = outcome.record.metrics
    assert metrics["hit_ratio"] > 4 * plain.record.metrics["hit_ratio"]
    counted = recount(bench.trace, bench.plan(outcome), bench.setup(network=NETWORK)[1])
    assert {name: metrics[name] for name in counted} == pytest.approx(counted)
    assert metrics["used_prefetch_share"] == pytest.approx(
        metrics["expected_prefetch_share"], abs=0.06
    )


def test_the_waste_is_what_was_filled_and_then_not_asked_for(bench, outcome):
    trace, changes, waiting, filled, used = bench.trace, outcome.changes, set(), 0, 0
    plan_rows = set(trace.plan_rows.tolist())
    for row in range(trace.start_of(2), len(trace)):
        for k in np.flatnonzero(changes.before == row):
            item = changes.item[k]
            waiting.discard(item)
            if changes.fraction[k] and item != trace.item[row - 1] and row not in plan_rows:
                waiting.add(item)
                filled += trace.catalog.size[item]
        used += trace.catalog.size[trace.item[row]] * (trace.item[row] in waiting)
        waiting.discard(trace.item[row])
    assert outcome.record.metrics["prefetched_bytes"] == pytest.approx(filled, rel=0.03)
    assert outcome.record.metrics["wasted_prefetch_bytes"] == pytest.approx(filled - used, rel=0.05)


@pytest.mark.parametrize("overhead", [0, 0.04, 0.2])
def test_it_keeps_to_the_overhead(bench, plain, overhead):
    ours, theirs = run(bench, overhead=overhead).record.metrics, plain.record.metrics
    assert ours["origin_bytes"] <= theirs["origin_bytes"] * (1 + overhead)
    assert (ours["hit_ratio"] > theirs["hit_ratio"]) == (overhead > 0)


def test_a_prefetch_is_a_hit_only_once_the_lead_has_passed(bench, outcome, plain):
    """With requests 10 s apart, a lead of 25 s can reach no earlier than the third next one."""
    slow, trace = run(bench, lead="25s"), bench.trace
    arrived = slow.changes.before[
        (slow.changes.fraction > 0) & ~np.isin(slow.changes.before, trace.plan_rows)
    ]
    items = slow.changes.item[
        (slow.changes.fraction > 0) & ~np.isin(slow.changes.before, trace.plan_rows)
    ]
    fetched = items != trace.item[arrived - 1]
    page = np.array([int(name[4:]) for name in trace.catalog.ids.to_pylist()])
    ahead = (page[items] - page[trace.item[arrived - 3]])[fetched] % 200
    assert len(ahead) > 50 and ((ahead >= 1) & (ahead <= 6)).all()
    assert slow.record.metrics["hit_ratio"] < 0.8 * outcome.record.metrics["hit_ratio"]
    assert (
        run(bench, lead="1h").record.metrics["hit_ratio"]
        <= plain.record.metrics["hit_ratio"] + 0.02
    )


def test_later_requests_change_no_earlier_prefetch(bench, outcome, tmp_path):
    log, other, same = chained_log(), chained_log(seed=1), 3500
    changed = bench_of({name: [*log[name][:same], *other[name][same:]] for name in log}, tmp_path)
    plans = bench.plan(outcome), changed.plan(run(changed))
    assert not plans[0].equals(plans[1])
    pd.testing.assert_frame_equal(*(plan.query(f"before <= {same}") for plan in plans))


@pytest.mark.parametrize("setting", [{"prefetch.overhead": 4}, {"prefetch.lead": "soon"}])
def test_a_mistaken_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        load_params(None, setting, "sample")
