"""The first screen's verdict, and that on planning with full control of the caches."""

from cellcache.intervals import Difference
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.stock_verdict import stock_verdict
from cellcache.pipeline.report.tiles import (
    WHOLE_LOG,
    Standing,
    Tile,
    Verdict,
    contest_tile,
    interval,
    standing_of,
)
from cellcache.pipeline.report.wording import (
    counted,
    more_or_less,
    origin_traffic,
    percent,
    points,
    seconds,
    signed,
    size,
)

_NOTABLE_SHARE = 0.01


def leading_verdict(facts: Facts) -> Verdict:
    return stock_verdict(facts) if stock_leads(facts) else verdict(facts)


def stock_leads(facts: Facts) -> bool:
    """Advice on stock servers comes first only where the reader is likely to run one."""
    if facts.steered is None:
        return False
    return facts.is_web_log or facts.manifest.deploy == facts.steered or facts.subject is None


def verdict(facts: Facts) -> Verdict:
    subject = facts.subject
    opponent = facts.opponent
    if subject is None or opponent is None:
        return _without_a_contest(facts)
    lead = facts.difference(subject, opponent, facts.goal)
    standing = standing_of(lead, more_is_better=facts.goal == "hit_ratio")
    ours = percent(facts.metrics[subject]["hit_ratio"])
    theirs = percent(facts.metrics[opponent]["hit_ratio"])
    answer = (
        f"In a replay, the caches serve {ours} of requests when {subject} plans them. "
        f"{_introduced(facts, opponent)}, and serves {theirs}. {_certainty(facts, lead)}"
    )
    return Verdict(
        standing,
        _headline(facts, subject, opponent, standing),
        answer,
        _next_step(facts, opponent, standing),
        _tiles(facts, subject, opponent),
        _notes(facts, subject),
    )


def _introduced(facts: Facts, opponent: str) -> str:
    if facts.kind(opponent) == "planned":
        return f"The best baseline is {opponent}, which stores the most requested items"
    text = f"The best reactive policy of this run is {opponent}"
    if facts.kind(opponent) == "pooled":
        return f"{text}, which runs as one pooled cache of the same room"
    return text


def _headline(facts: Facts, subject: str, opponent: str, standing: Standing) -> str:
    ours = facts.metrics[subject]
    theirs = facts.metrics[opponent]
    traffic = more_or_less(ours["origin_bytes"], theirs["origin_bytes"])
    if standing == "unclear":
        return f"Proactive caching shows no clear gain over {opponent}"
    if facts.goal == "origin_bytes":
        return f"Proactive caching takes {traffic} from the origin than {opponent}"
    amount = f"{points(abs(ours['hit_ratio'] - theirs['hit_ratio']))} points of hit ratio"
    if standing == "worse":
        return f"Proactive caching loses {amount} to {opponent}"
    headline = f"Proactive caching gains {amount} over {opponent}"
    if ours["origin_bytes"] > theirs["origin_bytes"] * (1 + _NOTABLE_SHARE):
        return f"{headline}, for {origin_traffic(ours['origin_bytes'], theirs['origin_bytes'])}"
    return headline


def _certainty(facts: Facts, lead: Difference) -> str:
    if lead.low is None or lead.high is None:
        return "The test phase has too few slots to say how sure the difference is."
    span = f"{interval(lead, points)} points"
    if facts.goal == "origin_bytes":
        span = f"{interval(lead, size)} from the origin"
    chance = ", so it may be chance" if lead.low <= 0 <= lead.high else ""
    return f"With 95% confidence the difference is {span}{chance}."


def _next_step(facts: Facts, opponent: str, standing: Standing) -> str:
    if facts.manifest.item_share < 1:
        return WHOLE_LOG
    if facts.is_web_log and not facts.steered:
        return (
            f"Stock Squid, nginx and Varnish cannot run {facts.subject}. To see what they would "
            "gain, add steered to strategies."
        )
    if facts.manifest.params["source"] in ("sample", ["sample"]):
        return "Try your own log, with “cellcache run LOG --out FOLDER”."
    if standing == "better":
        return "Add newer requests with “cellcache update”, which retrains and plans again."
    return f"Stay with {opponent}, unless “cellcache sweep” finds a gain at other cache sizes."


def _tiles(facts: Facts, name: str, opponent: str | None) -> list[Tile]:
    metrics = facts.metrics[name]
    shown = [("Hit ratio", "hit_ratio", percent), ("From origin", "origin_bytes", size)]
    if facts.has_own_delays:
        shown.append(("Mean delay", "mean_delay_s", seconds))
    tiles = []
    for label, metric, show in shown:
        value = show(metrics[metric])
        if opponent is None:
            tiles.append(Tile(label, value, "plain", []))
            continue
        found = facts.difference(name, opponent, metric)
        show_difference = points if metric == "hit_ratio" else show
        tiles.append(contest_tile(label, value, found, opponent, show_difference))
    lines = ["from the origin, in the test phase"]
    if not facts.is_one_cache:
        lines.append(f"{size(metrics['cache_fill_bytes'])} copied between caches")
    return [*tiles, Tile("Fetched ahead", size(metrics["origin_fill_bytes"]), "plain", lines)]


def _notes(facts: Facts, subject: str) -> list[str]:
    notes = []
    deployed = facts.manifest.deploy
    if deployed and facts.kind(deployed) != "planned":
        hits = percent(facts.metrics[deployed]["hit_ratio"])
        notes.append(
            f"The deployed strategy, {deployed}, is itself reactive and serves {hits}. "
            f"The verdict is on {subject}, the best planned strategy of the run."
        )
    if like_for_like := _in_the_same_caches(facts, subject):
        notes.append(like_for_like)
    return notes


def _in_the_same_caches(facts: Facts, subject: str) -> str:
    if (opponent := facts.best("reactive")) is None:
        return ""
    sentences = []
    if opponent != facts.opponent:
        lead = facts.difference(subject, opponent, "hit_ratio")
        span = f" (95%: {span})" if (span := interval(lead, points)) else ""
        sentences.append(
            f"Against {opponent}, the reactive policy with most hits in the same caches, the "
            f"difference of {subject} is {signed(points(lead.estimate))} points{span}."
        )
    ours = facts.metrics[subject]["edge_hit_ratio"]
    theirs = facts.metrics[opponent]["edge_hit_ratio"]
    if ours < theirs - _NOTABLE_SHARE:
        sentences.append(
            f"Fewer requests are served in the user's own cell: {percent(ours)} under {subject}, "
            f"against {percent(theirs)} under {opponent}."
        )
    return " ".join(sentences)


def _without_a_contest(facts: Facts) -> Verdict:
    name = facts.subject or facts.opponent or facts.featured[0]
    metrics = facts.metrics[name]
    lacking = "reactive policy" if facts.subject else "planned strategy"
    example = "s3fifo" if facts.subject else "proactive"
    answer = (
        f"With the strategy {name}, caches serve {percent(metrics['hit_ratio'])} of "
        f"{counted(metrics['requests'], 'request')}."
    )
    return Verdict(
        "unclear",
        f"No {lacking} was run, so no gain can be claimed",
        answer,
        f"To measure a gain, add a {lacking} such as {example} to strategies.",
        _tiles(facts, name, None),
        _notes(facts, facts.subject) if facts.subject else [],
    )
