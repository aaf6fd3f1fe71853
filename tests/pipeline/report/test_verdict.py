"""The first screen, for hits that are set by hand."""

from dataclasses import replace

import numpy as np
import pytest
from reports import facts_of, text_of, write_log

import cellcache
from cellcache.evaluation.metrics.comparison import compare
from cellcache.pipeline.report.verdict import verdict, warnings
from cellcache.pipeline.report.wording import points, signed
from cellcache.units import format_bytes


def contest(run, **hits):
    """The run cut down to these strategies, with the given hits in test slots of 100 requests."""
    facts = facts_of(run)
    names = {key.replace("_", "-"): np.array(value) for key, value in hits.items()}
    for name, each in names.items():
        slots = facts.table(name, "slots").iloc[[-1] * len(each)]
        facts.outcomes[name].tables["slots"] = slots.assign(hits=each, requests=100)
        facts.metrics[name]["hit_ratio"] = each.mean() / 100
    return replace(facts, metrics={name: facts.metrics[name] for name in names})


@pytest.mark.parametrize(
    ("ours", "headline", "certainty"),
    [
        ([55] * 8, "gains 5.0 points", "is +5.0 to +5.0 points."),
        ([47] * 8, "gains nothing on this log: it loses 3.0 points", "\u22123.0 to \u22123.0"),
        ([50] * 8, "gains nothing", "0.0 to 0.0"),
        ([80, 80, 80, 80, 22, 22, 22, 22], "no clear gain", "may be chance"),
        ([60, 60], "no clear gain", "too few slots"),
    ],
)
def test_gains_losses_and_doubts(ours, headline, certainty, finished_run):
    found = verdict(contest(finished_run, popular=ours, lru=[50] * len(ours)))
    assert headline in found.headline
    assert certainty in found.answer


def test_the_opponent_is_the_best_reactive_policy_even_if_pooled(finished_run):
    hits = {"popular": 55, "lru": 40, "fifo": 45, "lru_pooled": 60, "infinite": 90}
    found = verdict(contest(finished_run, **{name: [n] * 8 for name, n in hits.items()}))
    assert "loses 5.0 points" in found.headline
    assert "is lru-pooled, which runs as one pooled cache" in found.answer
    assert "Against fifo" in found.notes[0] and "+10.0 points" in found.notes[0]


def test_the_interval_and_the_cost_are_those_of_the_run(finished_run):
    facts = facts_of(finished_run)
    opponent = max(("lru", "fifo", "lru-pooled"), key=lambda name: facts.metrics[name]["hit_ratio"])
    lead = compare(facts.outcomes["popular"], facts.outcomes[opponent])
    answer = verdict(facts).answer
    assert f"{100 * lead.low:+.1f} to {100 * lead.high:+.1f}".replace("-", "\u2212") in answer
    assert f"fetch {format_bytes(facts.metrics['popular']['origin_fill_bytes'])} ahead" in answer


def test_no_reactive_policy(finished_run):
    found = verdict(contest(finished_run, popular=[55] * 8, infinite=[90] * 8))
    assert found.headline.startswith("No reactive policy was run")


def test_a_reactive_deployment_is_not_called_proactive(finished_run):
    facts = contest(finished_run, popular=[45] * 8, lru=[50] * 8, fifo=[40] * 8)
    facts.manifest.deploy = "lru"
    assert "gains nothing" in verdict(facts).headline
    assert "lru, is itself reactive" in verdict(facts).notes[0]
    del facts.metrics["popular"]
    assert verdict(facts).headline.startswith("No planned strategy was run")


def test_a_small_difference_is_not_rounded_to_none():
    assert [signed(points(x)) for x in (0.0003, -0.00004, 0)] == ["+0.03", "\u22120.004", "0.0"]


def test_the_papers_delay_is_not_shown_as_the_operators(finished_run):
    facts = facts_of(finished_run)
    assert "Mean delay" not in [tile.label for tile in verdict(facts).tiles]
    facts.manifest.params["network"]["delay"]["origin"] = "0.2s"
    assert "Mean delay" in [tile.label for tile in verdict(facts).tiles]


def test_weak_opponents_and_plans_for_no_real_cache_are_warned_of(finished_run):
    facts = facts_of(finished_run)
    assert [text[:18] for text in warnings(facts)] == ["Stock Squid, nginx", "No strong opponent"]
    facts.metrics["s3fifo-pooled"], facts.outcomes["s3fifo-pooled"] = (
        facts.metrics["lru"],
        facts.outcomes["lru"],
    )
    facts.manifest.kinds["s3fifo-pooled"] = "pooled"
    assert len(warnings(facts)) == 1


def test_stock_caches_lead_and_full_control_stands_apart(tmp_path):
    rivals = ["lru", "lfuda", "gdsf", *(f"lru-min-uses-{uses}" for uses in (2, 3, 5, 8))]
    network = {"cells": 2, "assign": "hash", "cell_cache": "5%", "macro_cache": "5%"}
    overrides = {"strategies": ["popular", "steered:decayed", *rivals], "network": network}
    log = write_log(tmp_path / "log.csv", slice(None), requests=6000)
    metrics = cellcache.run(
        log, out=tmp_path / "run", overrides=overrides | {"tracking.enabled": False}
    )
    traffic = {name: metrics[name]["origin_bytes"] for name in rivals}
    ours, best = metrics["steered:decayed"]["origin_bytes"], min(traffic, key=traffic.get)
    first, _, second = text_of(tmp_path / "run").partition("With full control")
    assert f"Stock caches take {1 - ours / traffic['lru']:.1%} less from the origin" in first
    assert (
        f"saves {1 - traffic[best] / traffic['lru']:.1%}" in first
        and f"against {best.removeprefix('lru-')}" in first
    )
    assert "With the strategy popular" in second and "popular" not in first
