"""The warnings at the top of the report and of the terminal's summary."""

import re

from cellcache.pipeline.report.facts import REACTIVE_KINDS, Facts
from cellcache.pipeline.report.wording import percent, small_percent
from cellcache.pipeline.runs.check import describe_check
from cellcache.pipeline.runs.delivered import falls_short

_WEAK_POLICIES = {"lru", "fifo", "random", "lfu"}


def warnings(facts: Facts) -> list[str]:
    """What keeps the verdict from being a promise."""
    checks = (_replay_is_off, _synthetic, _quick_look, _shortfall, _weak_opponents)
    return [warning for check in checks if (warning := check(facts))]


def confirmation(facts: Facts) -> str | None:
    """That the replay of the user's own cache has the hits that it logged."""
    return describe_check(facts.check) if facts.check and facts.check.choices["agrees"] else None


def _replay_is_off(facts: Facts) -> str | None:
    if facts.check and not facts.check.choices["agrees"]:
        return describe_check(facts.check)
    return None


def _synthetic(facts: Facts) -> str | None:
    if facts.log.choices["synthetic"] or facts.stages["ingest"].choices["synthetic"]:
        return "This log is synthetic. Its figures say nothing of real demand."
    return None


def _quick_look(facts: Facts) -> str | None:
    if facts.manifest.item_share == 1:
        return None
    return (
        f"This is an estimate from a quick look at {small_percent(facts.manifest.item_share)} of "
        "the items, in caches that are scaled to match. Counts and bytes are those of the sample. "
        "The intervals do not cover its error, and there is no plan to deploy."
    )


def _shortfall(facts: Facts) -> str | None:
    checked = [
        record.metrics
        for record in facts.updates.values()
        if {"promised_hit_ratio", "logged_requests"} <= record.metrics.keys()
    ]
    if not checked or not falls_short(checked[-1]):
        return None
    return (
        "The real caches fall short of this replay. In the latest update they logged "
        f"{percent(checked[-1]['logged_hit_ratio'])} hits, where the plan promised "
        f"{percent(checked[-1]['promised_hit_ratio'])}."
    )


def _weak_opponents(facts: Facts) -> str | None:
    policies = {re.sub("-(lcd|pooled)$", "", name) for name in facts.ranked(*REACTIVE_KINDS)}
    if not (facts.subject and policies and policies <= _WEAK_POLICIES):
        return None
    return (
        f"No strong opponent ran, so any gain of {facts.subject} is overstated. Add s3fifo and "
        "gdsf, and their -pooled forms, to strategies."
    )
