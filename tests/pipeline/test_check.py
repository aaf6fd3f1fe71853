"""The replay of the user's own cache, held against the hits that it logged."""

import json
from pathlib import Path

import pytest
from commands import cli
from expiring_logs import CAPACITY, nginx_lines, overrides, small_site, trace_of_lines, write_log
from reports import text_of

import cellcache
from cellcache.evaluation.check import check_replay
from cellcache.pipeline.params import load_params
from cellcache.pipeline.report.terminal import summary_text
from cellcache.pipeline.runs.check import describe_check
from cellcache.pipeline.sweep import results

SITE = small_site(videos=0)
LINES, _ = nginx_lines(*SITE, headers=False)
TOO_LARGE = {"network.cell_cache": 2 * CAPACITY}


def checked(lines, **changes):
    return check_replay(
        trace_of_lines(Path(), lines, **changes), load_params(None, overrides(**changes))
    )


@pytest.mark.parametrize(("changes", "agrees"), [({}, True), (TOO_LARGE, False)])
def test_the_report_opens_with_both_hit_ratios(changes, agrees):
    given = overrides(strategies=["lru"], deploy="lru", **changes)
    metrics = cellcache.run(
        write_log(Path("log.csv"), LINES), out="run", overrides=given, workers=1
    )
    tested = LINES[-int(metrics["lru"]["requests"]) :]
    logged = sum(",HIT," in line or ",REVALIDATED," in line for line in tested) / len(tested)
    page = text_of(Path("run"))
    for text in (page.partition("Next step")[0], " ".join(summary_text(Path("run")).split())):
        assert f"logged {logged:.1%} hits" in text
        assert f"has {metrics['lru']['hit_ratio']:.1%}" in text
        assert ("no figure here is a promise" in text) != agrees
    assert "Origin requests" in page


def test_it_names_the_size_or_the_setting_that_would_fit():
    assert checked(LINES, **TOO_LARGE).metrics["fitting_bytes"] == pytest.approx(CAPACITY, rel=0.15)
    counting = checked(nginx_lines(*SITE, min_uses=8)[0], **{"network.cell_cache": CAPACITY})
    assert "proxy_cache_min_uses" in describe_check(counting)
    spread = checked(LINES, **{"network.cells": 3})
    assert "network.cells=1" in describe_check(spread)
    assert spread.metrics["fitting_bytes"] == pytest.approx(CAPACITY, rel=0.15)
    assert "expire sooner" in describe_check(checked(LINES, **{"expiry.enabled": False}))


def test_a_log_without_a_hit_has_nothing_to_check():
    for word in ("MISS", ""):
        lines = [",".join([*line.split(",")[:6], word, "\n"]) for line in LINES]
        assert checked(lines) is None


@pytest.mark.parametrize(("changes", "agrees"), [({}, True), (TOO_LARGE, False)])
def test_a_sweep_checks_before_it_names_a_size(changes, agrees, monkeypatch):
    monkeypatch.setattr(results, "draw", lambda *_: None)
    Path("p.yaml").write_text(json.dumps(overrides(strategies=["lru"], deploy="lru", **changes)))
    options = "--params p.yaml --out s --workers 1 --grid network.cell_cache=2MB,20MB --target 0.6"
    done = cli("sweep", write_log(Path("log.csv"), LINES), *options.split())
    assert done.status == 0 and done.out.startswith("Your cache logged")
    assert ("no figure here is a promise" in " ".join(done.out.split())) != agrees
    assert "a larger cache may hit less" in " ".join(done.out.split())
