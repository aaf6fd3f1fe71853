from collections import Counter

import numpy as np
import pytest
from commands import cli, contents
from served_sites import HISTORY, LINES, OVERRIDES, append, make_run

import cellcache
from cellcache.datasets.extension import extend_trace
from cellcache.datasets.store import load_trace
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.replay.changes import Changes
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.models.forecasting import load_forecaster
from cellcache.models.learned.per_request import HeadForecasts
from cellcache.models.storage.store import with_tail
from cellcache.pipeline.params import params_from
from cellcache.pipeline.runs.folder import RunFolder, read_manifest
from cellcache.pipeline.runs.next_plan import read_standing
from cellcache.pipeline.serve import following, window
from cellcache.pipeline.serve.driver import Driver
from cellcache.placement.contents import Contents


def named(changes, ids):
    return [((row, at, ids[item]), step) for row, at, item, step in changes.journal().tolist()]


def net(steps):
    total = Counter()
    for copy, step in steps:
        total[copy] += step
    return {copy: step for copy, step in total.items() if step}


def replayed(site, log):
    """The changes and the hits of the replay, on the trace that `update` makes of the log."""
    run, manifest = RunFolder(site), read_manifest(site)
    params, old = params_from(manifest.params, {}), load_trace(run.trace)
    trace, _ = extend_trace(old, [str(log)], params, HISTORY, [HISTORY])
    heads = HeadForecasts({0: load_forecaster(run.model, old).request_heads()})
    network = build_network(trace, params, run.capacity())
    scenario = Scenario(trace, params, network, per_request=heads)
    strategy = resolve_strategy(manifest.deploy, params.options)
    choices, held = run.outcome(manifest.deploy).record.choices, read_standing(site, trace)
    strategy.start(scenario, choices, trace.head(HISTORY), held)
    strategy.take_changes()
    loaded = Changes.between(Contents.empty(), strategy.contents(), HISTORY)
    starts = HISTORY + 1 + np.flatnonzero(np.diff(trace.slot[HISTORY:]))
    for stop in [*starts, len(trace)]:
        past, cover = strategy.past, int(run.capacity().sum()) * strategy.needs_tail
        strategy.plan(with_tail(load_forecaster(run.model, past).predict(), past, cover))
        strategy.observe(trace.head(stop))
    changes = strategy.take_changes()
    served, _ = strategy.serve(Changes.joined([loaded, changes]), HISTORY)
    hits = np.count_nonzero(served.source == trace.station[HISTORY:])
    return named(changes, trace.catalog.ids.to_pylist()), hits


@pytest.mark.parametrize("strategy", ["prefetching", "steered"])
def test_serve_and_the_replay_decide_the_same(strategy, site, tmp_path, monkeypatch):
    if strategy == "steered":
        (tmp_path / "other").mkdir()
        network = {"cells": 2, "cell_cache": "20kB", "macro_cache": "30kB"}
        site = make_run(tmp_path / "other", strategy, network=network)
    append(log := tmp_path / "access.log", LINES[HISTORY:])
    decided, decide = [], Driver._decisions

    def record(driver, *arguments):
        decisions = decide(driver, *arguments)
        decided.extend(named(decisions.changes, driver.window.ids))
        return decisions

    monkeypatch.setattr(Driver, "_decisions", record)
    monkeypatch.setattr(following, "MOST_BYTES_AT_ONCE", 3000)
    counts = cellcache.serve(site, follow=log, dry_run=True, once=True, metrics="none")
    changes, hits = replayed(site, log)
    assert counts["plans"] == 5
    assert len(changes) > 100
    assert net(decided) == net(changes)
    assert counts["promised_hits"] == hits


def test_a_dry_run_reports_the_gain_and_leaves_all_as_it_was(site, tmp_path):
    append(tmp_path / "access.log", LINES[HISTORY - 50 :])
    before = contents(tmp_path)
    result = cli("serve", site, "--follow", "access.log", "--dry-run", "--once", "--metrics=none")
    assert result.status == 0, result.err
    assert f"among {len(LINES) - HISTORY:,} requests" in result.out
    promised, _, stock = (float(x.split()[-1][:-1]) for x in result.out.splitlines()[1:4])
    assert promised > 2 * stock > 0
    assert contents(tmp_path) == before


def test_each_macro_cell_has_a_strategy_of_its_own(quick_learning, tmp_path):
    network = {"cells": 4, "macros": 2, "cell_cache": "20kB", "macro_cache": "30kB"}
    site = make_run(tmp_path, "proactive", network=network)
    more = {"network": network, "strategies": ["proactive"]}
    append(log := tmp_path / "access.log", LINES[HISTORY:])
    counts = cellcache.serve(site, follow=log, dry_run=True, once=True, metrics="none")
    promised = cellcache.run(
        [tmp_path / "history.log", log], out="whole", overrides=OVERRIDES | more, workers=1
    )["proactive"]["edge_hit_ratio"]
    assert counts["requests"] == len(LINES) - HISTORY
    assert counts["promised_hits"] / counts["requests"] == pytest.approx(promised, abs=0.03)


def test_a_full_window_is_cut_back_and_the_hits_go_on(site, tmp_path, monkeypatch):
    append(log := tmp_path / "access.log", LINES[HISTORY:])
    options = {"follow": log, "dry_run": True, "once": True, "metrics": "none"}
    monkeypatch.setattr(following, "MOST_BYTES_AT_ONCE", 10_000)
    whole = cellcache.serve(site, **options)
    lengths, renew = [], window.Window.renewed
    monkeypatch.setattr(window, "ROWS_KEPT", 2500)
    monkeypatch.setattr(window, "SPARE_ROWS", 600)
    monkeypatch.setattr(
        window.Window, "renewed", lambda x, held: lengths.append(x.rows) or renew(x, held)
    )
    cut = cellcache.serve(site, **options)
    assert len(lengths) >= 2
    assert max(lengths) <= 3100
    assert cut["requests"] == whole["requests"]
    assert cut["promised_hits"] > 0.85 * whole["promised_hits"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--follow", "access.log"], "--caches"),
        (["--follow", "access.log", "--caches", "caches.yaml"], "--allow-host"),
        (["--follow", "no/access.log", "--dry-run"], "is no log"),
        (["--follow", "cel1=access.log", "--dry-run"], "cell1"),
    ],
)
def test_bad_arguments_are_named(site, arguments, cause):
    result = cli("serve", site, *arguments, "--metrics=none")
    assert result.status == 2
    assert cause in result.err


def test_a_coded_strategy_is_refused_even_where_it_holds_whole_items_alone(tmp_path):
    network = {"cells": 1, "cell_cache": "100%", "macro_cache": 0}
    site = make_run(tmp_path, "mds-multicast:decayed", network=network)
    assert set(read_standing(site, load_trace(RunFolder(site).trace)).fraction) == {1}
    append(tmp_path / "access.log", LINES[HISTORY:])
    result = cli("serve", site, "--follow", "access.log", "--dry-run", "--once", "--metrics=none")
    assert result.status == 2
    assert "coded packets" in result.err
