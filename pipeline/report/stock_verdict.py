"""What stock caches gain from the rules, against their own best setting without them."""

from dataclasses import dataclass

from cellcache.evaluation.metrics.comparison import compare
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.replay.regions import own_choices
from cellcache.intervals import Difference
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.tiles import (
    WHOLE_LOG,
    Standing,
    Tile,
    Verdict,
    contest_tile,
    standing_of,
)
from cellcache.pipeline.report.wording import more_or_less, percent, points, size
from cellcache.records import Record

_SQUID_SETTINGS = {
    "lru": "plain LRU",
    "lfuda": "Squid's heap LFUDA",
    "gdsf": "Squid's heap GDSF",
}

_SIBLINGS = (
    "In this replay the cells fetch from one another. Of the three servers only Squid can, and "
    "that has not been measured on real caches. If yours do not, set network.cooperate to false."
)


@dataclass(frozen=True)
class StockSetting:
    """The same caches without rules. The differences are ours less theirs."""

    policy: str
    origin_bytes: float
    hit_ratio: float
    traffic: Difference
    hits: Difference

    @property
    def name(self) -> str:
        uses = self.policy.split("-")[-1]
        return _SQUID_SETTINGS.get(self.policy, f"nginx's proxy_cache_min_uses {uses}")


def stock_settings(facts: Facts) -> list[StockSetting]:
    """Those that the log's server may have, with the least origin traffic first."""
    assert facts.steered
    steered = facts.outcomes[facts.steered]
    seed = facts.manifest.params["seed"]
    settings = []
    for policy, slots in steered.tables["stock"].groupby("policy", sort=False):
        if not _is_on_offer(facts, policy):
            continue
        alone = Outcome(Record(), {"slots": slots})
        test = slots[slots["phase"] == "test"]
        settings.append(
            StockSetting(
                policy,
                float(test["origin_bytes"].sum()),
                float(test["hits"].sum() / max(test["requests"].sum(), 1)),
                compare(steered, alone, "origin_bytes", seed=seed),
                compare(steered, alone, "hit_ratio", seed=seed),
            )
        )
    present = facts.manifest.params["stock"]["policy"]
    return sorted(settings, key=lambda each: (each.origin_bytes, each.policy != present))


def _is_on_offer(facts: Facts, policy: str) -> bool:
    """Squid and nginx each have settings of their own. Most formats do not tell which it is."""
    params = facts.manifest.params
    if software := params["stock"].get("software"):
        is_own = {"squid": policy in _SQUID_SETTINGS, "nginx": policy.startswith("lru")}
        return policy == params["stock"]["policy"] or is_own.get(software, False)
    if params["stock"]["policy"] != "lru" or facts.stages["ingest"].choices["format"] == "squid":
        return policy in _SQUID_SETTINGS
    if "$" in (params["reading"].get("logformat") or ""):
        return policy.startswith("lru")
    return True


def stock_verdict(facts: Facts) -> Verdict:
    assert facts.steered
    metrics = facts.metrics[facts.steered]
    choices = facts.outcomes[facts.steered].record.choices
    macros = {cache["macro"] for cache in facts.network["caches"]}
    steers = any(own_choices(macro, choices)["steers"] for macro in macros)
    settings = stock_settings(facts)
    best = settings[0]
    standing = standing_of(best.traffic, more_is_better=False)
    traffic = more_or_less(metrics["origin_bytes"], best.origin_bytes)
    headline = f"With admission rules, stock caches take {traffic} from the origin than {best.name}"
    if standing == "unclear" or not steers:
        headline = f"Admission rules show no clear saving over {best.name}"
    answer = (
        "The rules tell Squid, nginx or Varnish which items to store. This is a replay of "
        f"them, as the strategy {facts.steered}, with all fills counted. Without rules, no stock "
        f"setting takes less from the origin than {best.name}."
    )
    if not steers:
        answer += " The validation phase showed no gain, so the rules admit everything."
    fills = size(metrics["origin_fill_bytes"])
    tiles = [
        contest_tile("From origin", size(metrics["origin_bytes"]), best.traffic, best.name, size),
        contest_tile("Hit ratio", percent(metrics["hit_ratio"]), best.hits, best.name, points),
        Tile("Fetched ahead", fills, "plain", ["from the origin, in the test phase"]),
    ]
    notes = []
    if steers and facts.network["cooperate"] and len(facts.cells) > 1:
        notes.append(_SIBLINGS)
    return Verdict(standing, headline, answer, _next_step(facts, settings, standing), tiles, notes)


def _next_step(facts: Facts, settings: list[StockSetting], standing: Standing) -> str:
    if facts.manifest.item_share < 1:
        return WHOLE_LOG
    if standing == "better" and facts.manifest.deploy != facts.steered:
        return (
            f"Run again with deploy set to {facts.steered}. The present plan is that of "
            f"{facts.manifest.deploy}, and was not made for stock caches."
        )
    if standing == "better":
        return "Load the rules with “cellcache rules”, and run “cellcache warm” after each update."
    best = settings[0]
    policy = facts.manifest.params["stock"]["policy"]
    if best.policy == policy:
        return f"Stay with {best.name}."
    present = next(each for each in settings if each.policy == policy)
    saving = more_or_less(best.origin_bytes, present.origin_bytes)
    return f"Try {best.name} alone. It takes {saving} from the origin than {present.name}."
