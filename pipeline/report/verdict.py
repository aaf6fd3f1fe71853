"""Planning with full control: its gain over the best reactive policy, and its cost."""

import re
from collections.abc import Callable

from cellcache.intervals import Difference
from cellcache.pipeline.report.facts import REACTIVE_KINDS, Facts
from cellcache.pipeline.report.tiles import (
    Standing,
    Tile,
    Verdict,
    contest_tile,
    interval,
    standing_of,
)
from cellcache.pipeline.report.wording import (
    counted,
    percent,
    points,
    seconds,
    signed,
    size,
    small_percent,
)

_NOTABLE_SHARE = 0.01
_WEAK_POLICIES = {"lru", "fifo", "random", "lfu"}
_POOLED = "one pooled cache of the whole network's capacity"


def verdict(facts: Facts) -> Verdict:
    subject, opponent = facts.subject, facts.opponent
    if subject is None or opponent is None:
        return _without_a_contest(facts)
    lead = facts.difference(subject, opponent, "hit_ratio")
    standing = standing_of(lead, more_is_better=True)
    ours, theirs = (percent(facts.metrics[name]["hit_ratio"]) for name in (subject, opponent))
    how = f", which runs as {_POOLED}" if facts.kind(opponent) == "pooled" else ""
    answer = (
        f"With the strategy {subject}, caches serve {ours} of requests. "
        f"The best reactive policy is {opponent}{how}, and serves {theirs}. "
        f"{_certainty(lead)} {_cost(facts, subject, opponent)}"
    )
    headline = _headline(lead, standing)
    return Verdict(standing, headline, answer, _tiles(facts, subject), _notes(facts, subject))


def _headline(lead: Difference, standing: Standing) -> str:
    amount = f"{points(abs(lead.estimate))} points of hit ratio"
    if standing == "better":
        return f"Proactive caching gains {amount} on this log"
    if standing == "worse":
        return f"Proactive caching gains nothing on this log: it loses {amount}"
    if lead.estimate > 0:
        return "Proactive caching shows no clear gain on this log"
    return "Proactive caching gains nothing on this log"


def _certainty(lead: Difference) -> str:
    if lead.low is None or lead.high is None:
        return "The test phase has too few slots to say how sure the difference is."
    chance = ", so it may be chance" if lead.low <= 0 <= lead.high else ""
    return f"With 95% confidence the difference is {interval(lead, points)} points{chance}."


def _cost(facts: Facts, subject: str, opponent: str) -> str:
    ours, theirs = (facts.metrics[name]["origin_bytes"] for name in (subject, opponent))
    fills, excess = facts.metrics[subject]["origin_fill_bytes"], ours - theirs
    share = f" ({small_percent(abs(excess) / theirs)})" if theirs else ""
    amount = f"{size(abs(excess))}{share} {'more' if excess > 0 else 'less'} than"
    return (
        f"The plans fetch {size(fills) if fills else 'nothing'} ahead of demand. "
        "Counting misses and fills together, "
        f"the origin sends {amount if excess else 'as much as'} under {opponent}."
    )


def _tiles(facts: Facts, name: str) -> list[Tile]:
    metrics = facts.metrics[name]
    asked = facts.table(name, "cells")["bytes"].sum()
    fills = metrics["origin_fill_bytes"]
    fill_lines = [
        f"{small_percent(fills / max(asked, 1))} of bytes requested",
        f"{size(metrics['cache_fill_bytes'])} copied between caches",
    ]
    delay = [_tile(facts, name, "Mean delay", "mean_delay_s", seconds)]
    return [
        _tile(facts, name, "Hit ratio", "hit_ratio", percent),
        *(delay if facts.has_own_delays else []),
        _tile(facts, name, "From origin", "origin_bytes", size),
        Tile("Of which fills", size(fills), "plain", fill_lines),
    ]


def _tile(facts: Facts, name: str, label: str, metric: str, show: Callable[[float], str]) -> Tile:
    """Each metric is held against the reactive policy that is best at that metric."""
    value, opponent = show(facts.metrics[name][metric]), facts.best(*REACTIVE_KINDS, by=metric)
    if opponent is None or name != facts.subject:
        return Tile(label, value, "plain", [])
    found = facts.difference(name, opponent, metric)
    return contest_tile(label, value, found, opponent, points if metric == "hit_ratio" else show)


def _notes(facts: Facts, subject: str) -> list[str]:
    notes, deployed, best = [], facts.manifest.deploy, facts.ranked("planned")[0]
    if deployed and facts.kind(deployed) != "planned":
        hits = percent(facts.metrics[deployed]["hit_ratio"])
        notes.append(
            f"The deployed strategy, {deployed}, is itself reactive and serves {hits}. "
            f"This verdict is on {subject}, the best planned strategy of the run."
        )
    if network := facts.other_network(subject):
        notes.append(f"{subject} has a network of its own. {network}")
    if like_for_like := _in_the_same_caches(facts, subject):
        notes.append(like_for_like)
    if (
        best != facts.steered
        and facts.metrics[best]["hit_ratio"] > facts.metrics[subject]["hit_ratio"]
    ):
        hits = percent(facts.metrics[best]["hit_ratio"])
        fills = size(facts.metrics[best]["origin_fill_bytes"])
        mark = " (see † below)" if facts.other_network(best) else ""
        notes.append(f"Another planned strategy, {best}{mark}, serves {hits} and fills {fills}.")
    return notes


def warnings(facts: Facts) -> list[str]:
    """What keeps the first screen from being a promise to an operator."""
    found = []
    if (share := facts.manifest.item_share) < 1:
        found.append(
            f"This is an estimate from a quick look at {small_percent(share)} of the items, in "
            "caches that are scaled to match. Counts and bytes are those of the sample. The "
            "intervals do not cover its error, and there is no plan to deploy."
        )
    if facts.subject and not facts.steered:
        found.append(
            f"Stock Squid, nginx and Varnish cannot run {facts.subject}, and warming them with its "
            "plan can raise origin traffic. To see what they would gain, add steered to strategies."
        )
    policies = {re.sub("-(lcd|pooled)$", "", name) for name in facts.ranked(*REACTIVE_KINDS)}
    if facts.subject and policies and policies <= _WEAK_POLICIES:
        found.append(
            f"No strong opponent ran, so any gain of {facts.subject} is overstated. Add s3fifo and "
            "gdsf, and their -pooled forms, to strategies."
        )
    return found


def _in_the_same_caches(facts: Facts, subject: str) -> str:
    if (opponent := facts.best("reactive")) is None:
        return ""
    sentences = []
    if opponent != facts.opponent:
        lead = facts.difference(subject, opponent, "hit_ratio")
        span = f" (95%: {span})" if (span := interval(lead, points)) else ""
        sentences.append(
            f"Against {opponent}, the best reactive policy in the same separate caches, "
            f"the difference is {signed(points(lead.estimate))} points{span}."
        )
    ours, theirs = (facts.metrics[name]["edge_hit_ratio"] for name in (subject, opponent))
    if ours < theirs - _NOTABLE_SHARE:
        sentences.append(
            f"Fewer requests are served in the user's own cell: {percent(ours)}, "
            f"against {percent(theirs)} under {opponent}."
        )
    return " ".join(sentences)


def _without_a_contest(facts: Facts) -> Verdict:
    name = facts.subject or facts.opponent or facts.featured[0]
    metrics = facts.metrics[name]
    lacking, example = (
        ("reactive policy", "lru") if facts.subject else ("planned strategy", "proactive")
    )
    answer = (
        f"With the strategy {name}, caches serve {percent(metrics['hit_ratio'])} of "
        f"{counted(metrics['requests'], 'request')}. To measure a gain, add a {lacking} such as "
        f"{example} to the parameter strategies."
    )
    headline = f"No {lacking} was run, so no gain can be claimed"
    notes = _notes(facts, facts.subject) if facts.subject else []
    return Verdict("unclear", headline, answer, _tiles(facts, name), notes)
