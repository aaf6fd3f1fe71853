"""Puts a live strategy's admission rules in force, away from the loop that follows the logs."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from cellcache.pipeline.deploy.account import Step
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.rules.record import has_rules
from cellcache.pipeline.deploy.rules.reloading import put_in_force
from cellcache.pipeline.deploy.rules.writing import RuleFile, rule_files
from cellcache.pipeline.deploy.urls import AllowedUrls, UnfitItem
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.progress import log
from cellcache.text import printable


@dataclass
class Lists:
    terms: RuleTerms
    steps: list[Step]
    made_at: float = field(default_factory=time.time)
    is_dated: bool = True


def steer(lists: Lists, allowed: AllowedUrls, servers: Mapping[str, CacheServer]) -> dict[str, str]:
    """Returns, by cache, why its rules are not in force. They lapse if no later plan follows."""
    for step in lists.steps:
        try:
            step.url = allowed.url_of(step.item)
        except UnfitItem as fault:
            step.reason = str(fault)
    ruled = {name: server for name, server in servers.items() if server.rules}
    return put_in_force(rule_files(lists, lists.steps, allowed, ruled, None).values())


def prepare(servers: Mapping[str, CacheServer], is_steered: bool) -> dict[str, str]:
    """A strategy that decides at each request needs caches that store anything, and take purges."""
    for name, server in servers.items():
        if is_steered and not server.rules:
            lack = "Its entry has no `rules` and `reload`, so the strategy cannot steer it."
        elif not is_steered and not server.rules and has_rules(server):
            lack = "It has admission rules, which will bar prefetches. Give its entry `rules`."
        elif not is_steered and not server.takes_purges:
            lack = "Its entry lacks `purge: true`, so it evicts by its own policy and hits less."
        else:
            continue
        log.warning("%s: %s", printable(name), lack)
    ruled = (
        [] if is_steered else [(name, x) for name, x in servers.items() if x.rules and has_rules(x)]
    )
    return put_in_force(RuleFile(name, server, None) for name, server in ruled)
