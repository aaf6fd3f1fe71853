"""The first screen, for hits that are set by hand."""

from dataclasses import replace

import numpy as np
import pytest
from reports import facts_of

from cellcache.evaluation.metrics.comparison import compare
from cellcache.pipeline.report.verdict import verdict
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
