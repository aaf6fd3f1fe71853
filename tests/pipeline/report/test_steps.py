"""The five steps, held against the run's own files."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from commands import cli
from reports import facts_of, text_of, write_tastes

import cellcache
from cellcache.models import preference_gain
from cellcache.pipeline.report.contents import cache_contents, packet_table
from cellcache.pipeline.report.payoff import payoff_sentences
from cellcache.pipeline.report.steps import chain, gain_standing, signal_gains
from cellcache.pipeline.report.tastes import cell_tastes, local_titles
from cellcache.pipeline.runs.folder import read_json
from cellcache.records import Record

CODED = "mds-multicast-cooperative"


def figure(step):
    return float(step.finding.figure.replace("\N{MINUS SIGN}", "-").rstrip("%"))


def replayed(run, strategy):
    """What each cache holds after every change in the plan."""
    held = {}
    for change in pd.read_parquet(run / "plans" / f"{strategy}.parquet").itertuples():
        held[change.cache, change.item] = change.fraction
    return {copy: fraction for copy, fraction in held.items() if fraction}


def test_each_figure_follows_from_the_stored_ones(chain_run):
    metrics = read_json(chain_run / "metrics.json")
    train, learned, counts = (
        Record.load(chain_run / "details" / "stages" / f"{stage}.json").metrics
        for stage in ("train", "forecast@learned", "forecast@decayed")
    )
    coded, whole = (
        metrics[name]["delivery_cost"] + metrics[name]["origin_fill_bytes"]
        for name in (CODED, "mds-whole")
    )
    hits = {name: figures["hit_ratio"] for name, figures in metrics.items()}
    expected = [
        train["validation_rmse"] / train["validation_rmse_of_mean"] - 1,
        np.expm1(counts["log_loss"] - learned["log_loss"]),
        hits["hierarchical"] - hits["s3fifo"],
        coded / whole - 1,
        np.expm1(learned["gain_retraining"]),
    ]
    steps = chain(facts_of(chain_run))
    assert [figure(step) for step in steps] == pytest.approx(100 * np.array(expected), abs=0.06)
    assert f"{hits['preference:decayed']:.1%} with counts" in steps[1].finding.sentence
    [over_counts] = re.findall(r"which is (\S+) points", steps[2].finding.sentence)
    assert float(over_counts.replace("\N{MINUS SIGN}", "-")) == pytest.approx(
        100 * (hits["hierarchical"] - hits["hierarchical:decayed"]), abs=0.06
    )


def test_the_signal_that_was_planted_helps(chain_run):
    gains = signal_gains(facts_of(chain_run))
    assert gain_standing(gains["active-users"]) == "better"
    assert gain_standing(gains["genres"]) == "unclear"


def test_a_cell_wants_the_titles_of_its_own_folder(chain_run):
    facts = facts_of(chain_run)
    cell, titles = local_titles(facts, cell_tastes(facts))
    folder = {"c0": "/<b>a", "c1": "/<b>b"}[cell]
    assert len(titles) >= 3
    for each in titles:
        assert each.title.startswith(folder) and each.share_here > each.share_in_all
        assert f"Its genre, {folder}, has 100.0%" in each.reason


def test_contents_and_packets_are_those_of_the_plans(chain_run, monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.report.contents._ROWS_AT_ONCE", 7)
    facts = facts_of(chain_run)
    held = replayed(chain_run, "hierarchical")
    caches = cache_contents(facts, "hierarchical")
    assert {(cache.name, item) for cache in caches for item in cache.leading} == set(held) != set()
    assert sum(cache.own_bytes + cache.duplicate_bytes for cache in caches) == len(held) * 1e9
    table = packet_table(facts, CODED)
    shown = {
        (cache, title): count / 32
        for title, counts in table.rows
        for cache, count in zip(table.caches, counts, strict=True)
        if count
    }
    titles = {title for title, _ in table.rows}
    assert shown == {copy: x for copy, x in replayed(chain_run, CODED).items() if copy[1] in titles}
    assert min(shown.values()) < 1


@pytest.mark.parametrize(
    ("load", "cells", "wording"),
    [
        (80, 2, "20.0% less than with whole items"),
        (100, 2, "Coding gained nothing .* because"),
        (110, 2, "Coding gained nothing .* because"),
        (100, 1, "because a single cell"),
    ],
)
def test_coding_that_gained_nothing_says_so_and_why(load, cells, wording, chain_run):
    facts = facts_of(chain_run)
    del facts.network["caches"][1 + cells :]
    facts.metrics[CODED].update(delivery_cost=load - 10, origin_fill_bytes=10)
    facts.metrics["mds-whole"].update(delivery_cost=100, origin_fill_bytes=0)
    assert re.search(wording, chain(facts)[3].finding.sentence)


@pytest.mark.parametrize(
    ("hits", "wording"),
    [
        ((200, 100), "pay most with 3 users.* 20.0% hits against 10.0%.*do not pay with 300 users"),
        ((150, 200), "pay most with 300 users.* pay least with 3 users"),
        ((90, 101), "pay nowhere"),
    ],
)
def test_where_preferences_pay_and_where_they_do_not(hits, wording, run):
    rows = [
        (people, "1d", "small", 20, forecast, 1000, count, 1000, sent, 0, 1000)
        for people, ours in zip((3, 300), hits, strict=True)
        for forecast, count, sent in (("counts", 100, 900), ("preferences", ours, 3600))
    ]
    preference_gain.save(pd.DataFrame(rows, columns=preference_gain.COLUMNS), run / "details")
    text = " ".join(payoff_sentences(facts_of(run)))
    assert re.search(wording, text) and "4.0 times the origin traffic" in text


def test_the_terminal_has_the_same_five_steps(chain_run):
    out = " ".join(cli("verdict", chain_run).out.split())
    assert out.isascii()
    page = text_of(chain_run)
    for number, step in enumerate(chain(facts_of(chain_run)), 1):
        assert step.finding.sentence in page
        said = f"{number}. {step.title}: {step.finding.figure} {step.finding.unit} "
        assert (said + step.finding.sentence).replace("\N{MINUS SIGN}", "-") in out


def test_after_an_update_the_last_step_is_the_updates(chain_run, tmp_path):
    run = shutil.copytree(chain_run, tmp_path / "run")
    assert "no update yet" in text_of(run)
    shutil.rmtree(run / "plans")  # An update does without them.
    figures = cellcache.update(write_tastes(tmp_path / "later.csv", slice(1080, 1260)), out=run)
    gain = figures["held_back_log_loss_old"] - figures["held_back_log_loss_new"]
    assert figure(chain(facts_of(run))[4]) == pytest.approx(100 * np.expm1(gain), abs=0.06)
    text = text_of(run)
    assert "Over 1 update" in text and "no update yet" not in text
    assert "Where preferences pay" in text and "no longer in plans/" in text
    assert (run / "plots" / "retraining-gains.svg").exists()


def test_without_ratings_the_first_step_has_what_genres_add(chain_run):
    facts = facts_of(chain_run)
    facts.stages["train"].choices["ratings"] = "implicit"
    facts.stages["forecast@learned"].metrics.update(
        gain_genres=np.log(1.2), gain_genres_low=0.1, gain_genres_high=0.3
    )
    finding = chain(facts)[0].finding
    assert (finding.figure, finding.standing) == ("+20.0%", "better")
    assert "no ratings" in finding.sentence and "column called rating" in finding.remedies[0]
