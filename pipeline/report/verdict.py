"""The first screen: what planning gains over the best reactive policy, its cost and its doubt."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from cellcache.evaluation.comparison import Difference, compare
from cellcache.pipeline.report.facts import REACTIVE_KINDS, Facts
from cellcache.pipeline.report.wording import counted, percent, points, seconds, signed, size

Standing = Literal["better", "worse", "unclear", "plain"]

_POOLED = "one pooled cache of the whole network's capacity"


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    standing: Standing
    lines: list[str]


@dataclass(frozen=True)
class Verdict:
    standing: Standing
    headline: str
    answer: str
    tiles: list[Tile]
    notes: list[str]


def verdict(facts: Facts) -> Verdict:
    subject, rival = facts.subject, facts.rival
    if subject is None or rival is None:
        return _without_a_contest(facts)
    lead = difference(facts, subject, rival, "hit_ratio")
    standing = _standing(lead, more_is_better=True)
    ours, theirs = (percent(facts.metrics[name]["hit_ratio"]) for name in (subject, rival))
    how = f", which runs as {_POOLED}" if facts.kind(rival) == "pooled" else ""
    answer = (
        f"Under {subject}, caches serve {ours} of requests. The best reactive policy is "
        f"{rival}{how}, and serves {theirs}. {_certainty(lead)} {_cost(facts, subject, rival)}"
    )
    headline = _headline(lead, standing)
    return Verdict(standing, headline, answer, _tiles(facts, subject), _notes(facts, subject))


def difference(facts: Facts, first: str, second: str, figure: str) -> Difference:
    seed = facts.manifest.params["seed"]
    return compare(facts.outcomes[first], facts.outcomes[second], figure, seed=seed)


def interval(found: Difference, show: Callable[[float], str]) -> str:
    if found.low is None or found.high is None:
        return ""
    return f"{signed(show(found.low))} to {signed(show(found.high))}"


def _standing(found: Difference, more_is_better: bool) -> Standing:
    if found.low is None or found.high is None or found.low <= 0 <= found.high:
        return "unclear"
    return "better" if (found.low > 0) == more_is_better else "worse"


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


def _cost(facts: Facts, subject: str, rival: str) -> str:
    ours, theirs = facts.metrics[subject], facts.metrics[rival]
    fills, excess = ours["origin_fill_bytes"], ours["origin_bytes"] - theirs["origin_bytes"]
    share = f" ({percent(abs(excess) / theirs['origin_bytes'])})" if theirs["origin_bytes"] else ""
    amount = f"{size(abs(excess))}{share} {'more' if excess > 0 else 'less'} than"
    return (
        f"It fills {size(fills) if fills else 'nothing'} ahead of demand; counting misses and "
        f"fills, the origin sends {amount if excess else 'as much as'} under {rival}."
    )


def _tiles(facts: Facts, name: str) -> list[Tile]:
    figures = facts.metrics[name]
    asked = facts.table(name, "cells")["bytes"].sum()
    fills = figures["origin_fill_bytes"]
    fill_lines = [
        f"{percent(fills / max(asked, 1))} of the bytes requested",
        f"and {size(figures['cache_fill_bytes'])} copied between caches",
    ]
    return [
        _tile(facts, name, "Hit ratio", "hit_ratio", percent),
        _tile(facts, name, "Mean delay", "mean_delay_s", seconds),
        _tile(facts, name, "From the origin", "origin_bytes", size),
        Tile("Of which fills", size(fills), "plain", fill_lines),
    ]


def _tile(facts: Facts, name: str, label: str, figure: str, show: Callable[[float], str]) -> Tile:
    """Each figure is held against the reactive policy that is best at that figure."""
    value, rival = show(facts.metrics[name][figure]), facts.best(*REACTIVE_KINDS, by=figure)
    if rival is None or name != facts.subject:
        return Tile(label, value, "plain", [])
    found, is_share = difference(facts, name, rival, figure), figure == "hit_ratio"
    show = points if is_share else show
    lines = [f"{signed(show(found.estimate))}{' points' * is_share} against {rival}"]
    lines += [f"95%: {span}"] if (span := interval(found, show)) else []
    return Tile(label, value, _standing(found, more_is_better=is_share), lines)


def _notes(facts: Facts, subject: str) -> list[str]:
    notes, deployed, buildable = [], facts.manifest.deploy, facts.best("reactive")
    if deployed and deployed != subject:
        hits = percent(facts.metrics[deployed]["hit_ratio"])
        notes.append(
            f"The deployed strategy, {deployed}, is itself reactive and serves {hits}. "
            f"This verdict is on {subject}, the best planned strategy of the run."
        )
    if buildable and buildable != facts.rival:
        lead = difference(facts, subject, buildable, "hit_ratio")
        span = f" (95%: {span})" if (span := interval(lead, points)) else ""
        notes.append(
            f"Against {buildable}, the best reactive policy in the same separate caches, "
            f"the difference is {signed(points(lead.estimate))} points{span}."
        )
    best = facts.ranked("planned")[0]
    if facts.metrics[best]["hit_ratio"] > facts.metrics[subject]["hit_ratio"]:
        hits, fills = facts.metrics[best]["hit_ratio"], facts.metrics[best]["origin_fill_bytes"]
        notes.append(
            f"Another planned strategy has more hits: {best}{' (in another network)' * bool(facts.other_network(best))} "
            f"serves {percent(hits)}, and fills {size(fills)}."
        )
    if network := facts.other_network(subject):
        notes.append(f"{subject} has a network of its own. {network}")
    return notes


def _without_a_contest(facts: Facts) -> Verdict:
    name = facts.subject or facts.rival or facts.featured[0]
    figures = facts.metrics[name]
    lacking, example = (
        ("reactive policy", "lru") if facts.subject else ("planned strategy", "proactive")
    )
    answer = (
        f"Under {name}, caches serve {percent(figures['hit_ratio'])} of "
        f"{counted(figures['requests'], 'request')}. To measure a gain, add a {lacking} such as "
        f"{example} to the parameter strategies."
    )
    headline = f"No {lacking} was run, so no gain can be claimed"
    notes = _notes(facts, facts.subject) if facts.subject else []
    return Verdict("unclear", headline, answer, _tiles(facts, name), notes)
