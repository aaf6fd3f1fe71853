"""The first screen, for hits that are set by hand."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reports import facts_of, rendered, text_of, write_log

import cellcache
from cellcache.evaluation.metrics.comparison import compare
from cellcache.pipeline.report.assumptions import assumptions
from cellcache.pipeline.report.cautions import warnings
from cellcache.pipeline.report.stock_verdict import stock_settings
from cellcache.pipeline.report.verdict import leading_verdict, verdict
from cellcache.pipeline.report.wording import points, signed
from cellcache.records import Record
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
        ([55] * 8, "gains 5.0 points of hit ratio over lru", "is +5.0 to +5.0 points."),
        ([47] * 8, "loses 3.0 points of hit ratio to lru", "\u22123.0 to \u22123.0"),
        ([50] * 8, "no clear gain over lru", "0.0 to 0.0"),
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
    fetched = verdict(facts).tiles[-1]
    assert fetched.value == format_bytes(facts.metrics["popular"]["origin_fill_bytes"])
    assert format_bytes(facts.metrics["popular"]["cache_fill_bytes"]) in fetched.lines[-1]


def test_no_reactive_policy(finished_run):
    found = verdict(contest(finished_run, popular=[55] * 8, infinite=[90] * 8))
    assert found.headline.startswith("No reactive policy was run")


def test_a_reactive_deployment_is_not_called_proactive(finished_run):
    facts = contest(finished_run, popular=[45] * 8, lru=[50] * 8, fifo=[40] * 8)
    facts.manifest.deploy = "lru"
    assert "loses 5.0 points" in verdict(facts).headline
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


def test_weak_opponents_are_warned_of(finished_run):
    facts = facts_of(finished_run)
    assert [text[:18] for text in warnings(facts)] == ["No strong opponent"]
    facts.metrics["s3fifo-pooled"], facts.outcomes["s3fifo-pooled"] = (
        facts.metrics["lru"],
        facts.outcomes["lru"],
    )
    facts.manifest.kinds["s3fifo-pooled"] = "pooled"
    assert warnings(facts) == []


def test_a_shortfall_in_the_latest_update_is_warned_of(finished_run):
    facts = facts_of(finished_run)
    promised = {"promised_hit_ratio": 0.5, "logged_requests": 10_000}
    facts.updates[2] = Record(promised | {"logged_hit_ratio": 0.3}, choices={"synthetic": False})
    assert "logged 30.0% hits, where the plan promised 50.0%" in warnings(facts)[0]
    facts.updates[3] = Record(promised | {"logged_hit_ratio": 0.5}, choices={"synthetic": False})
    assert "fall short" not in " ".join(warnings(facts))


def test_hits_that_are_bought_with_bytes_say_so_in_the_headline(finished_run):
    facts = contest(finished_run, popular=[55] * 8, lru=[50] * 8)
    facts.metrics["popular"]["origin_bytes"] = 1.5 * facts.metrics["lru"]["origin_bytes"]
    assert verdict(facts).headline.endswith("over lru, for 50.0% more origin traffic")


def test_a_run_for_fewest_bytes_is_judged_by_bytes(finished_run):
    facts = contest(finished_run, popular=[55] * 8, lru=[50] * 8, fifo=[40] * 8)
    facts.manifest.params["objective"] = "bytes"
    for name, sent in {"popular": 120, "lru": 110, "fifo": 100}.items():
        facts.table(name, "slots")["origin_bytes"] = sent
        facts.metrics[name]["origin_bytes"] = 8 * sent
    found = verdict(facts)
    assert found.standing == "worse"
    assert found.headline.endswith("takes 20.0% more from the origin than fifo")


def test_cells_that_stand_alone_meet_no_pooled_cache(finished_run):
    facts = contest(finished_run, popular=[55] * 8, lru=[50] * 8, lru_pooled=[90] * 8)
    facts.network["cooperate"] = False
    assert facts.opponent == "lru-pooled"
    facts.network["caches"][0]["capacity"] = 0
    assert facts.opponent == "lru"
    assert "may fill one from another" in " ".join(assumptions(facts))


def test_popular_is_the_opponent_where_it_beats_the_reactive_policies(finished_run):
    hits = {"collaborative:decayed": [8] * 8, "popular": [5] * 8, "lru": [1] * 8}
    facts = contest(finished_run, **hits)
    facts.manifest.deploy = "collaborative:decayed"
    assert "gains 3.0 points of hit ratio over popular" in verdict(facts).headline


def test_the_first_screen_names_one_opponent_and_what_was_assumed(finished_run):
    first = text_of(finished_run).partition("Proactive caching")[2].partition("The chain")[0]
    named = set(re.findall(r"[\w:-]+", first)) & set(facts_of(finished_run).metrics)
    assert named == {"popular", facts_of(finished_run).opponent}
    assert "each item is taken as 1 GB" in first and "20s for a miss" in first
    assert "at random" not in first and "Squid" not in first


def test_real_sizes_and_drawn_cells_are_told_from_the_others(run):
    facts = facts_of(run)
    facts.stages["ingest"].choices["assign"] = "hash"
    catalog = pd.read_parquet(run / "trace/catalog.parquet").head(100)
    catalog.loc[:74, "size"] = 1234
    catalog.to_parquet(run / "trace/catalog.parquet")
    sizes, cells, _ = assumptions(facts)
    assert sizes.startswith("About 25% of the items have no size") and "at random" in cells
    catalog.assign(size=1234).to_parquet(run / "trace/catalog.parquet")
    assert len(assumptions(facts_of(run))) == 1


def test_stock_caches_lead_for_a_web_log_or_where_they_are_deployed(tmp_path):
    rivals = ["lru", "lfuda", "gdsf", *(f"lru-min-uses-{uses}" for uses in (2, 3, 5, 8))]
    network = {"cells": 2, "assign": "hash", "cell_cache": "5%", "macro_cache": "5%"}
    overrides = {"strategies": ["popular", "steered:decayed", *rivals], "network": network}
    log = write_log(tmp_path / "log.csv", slice(None), requests=6000)
    run = tmp_path / "run"
    metrics = cellcache.run(log, out=run, overrides=overrides | {"tracking.enabled": False})
    traffic = {name: metrics[name]["origin_bytes"] for name in rivals}
    saved = 1 - metrics["steered:decayed"]["origin_bytes"] / min(traffic.values())
    headline = f"stock caches take {saved:.1%} less from the origin"
    first, _, rest = text_of(run).partition("The chain")
    assert "when popular plans them" in first and "nginx" not in first
    assert headline in rest

    facts = facts_of(run)
    assert {each.policy: each.origin_bytes for each in stock_settings(facts)} == traffic
    facts.manifest.deploy = "steered:decayed"
    assert headline in leading_verdict(facts).headline
    assert "cellcache rules" in leading_verdict(facts).next_step
    facts.manifest.params["reading"]["logformat"] = "$remote_addr $request"
    assert "Squid" not in " ".join(each.name for each in stock_settings(facts))
    facts.stages["ingest"].choices["format"] = "squid"
    assert "nginx" not in " ".join(each.name for each in stock_settings(facts))

    catalog = pd.read_parquet(run / "trace/catalog.parquet")
    catalog.assign(item="/" + catalog["item"]).to_parquet(run / "trace/catalog.parquet")
    first, _, rest = rendered(run).partition("The chain")
    assert headline in first and "deploy set to steered:decayed" in first
    assert "given full control" in rest
