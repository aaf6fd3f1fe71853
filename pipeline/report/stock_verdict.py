"""What stock caches gain from the rules: against themselves as they are, and at their best."""

from dataclasses import dataclass

from cellcache.evaluation.metrics.comparison import compare
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.replay.regions import own_choices
from cellcache.intervals import Difference
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.tiles import Tile, Verdict, contest_tile, standing_of
from cellcache.pipeline.report.wording import mbps, percent, points, signed, size, small_percent
from cellcache.records import Record

_SETTINGS = {
    "lru": "plain LRU",
    "lfuda": "Squid's heap LFUDA",
    "gdsf": "Squid's heap GDSF",
}

_SIBLINGS = (
    "In this replay the cells fetch from one another. Of the three servers only Squid can, and "
    "that has not been measured on real caches. If yours do not, set network.cooperate to false."
)


@dataclass(frozen=True)
class _Rival:
    """The same caches without rules. The differences are ours less theirs."""

    policy: str
    origin_bytes: float
    traffic: Difference
    hits: Difference

    @property
    def setting(self) -> str:
        return _SETTINGS.get(
            self.policy, f"nginx's proxy_cache_min_uses {self.policy.split('-')[-1]}"
        )

    @property
    def change(self) -> str:
        """Such as `12.0% less`."""
        excess = self.traffic.estimate
        share = small_percent(abs(excess) / max(self.origin_bytes, 1))
        return f"{share} {'more' if excess > 0 else 'less'}"


def stock_verdict(facts: Facts) -> Verdict | None:
    if (name := facts.steered) is None:
        return None
    table = facts.table(name, "stock")
    traffic = table[table["phase"] == "test"].groupby("policy")["origin_bytes"].sum()

    def rival(policy: str) -> _Rival:
        pair = facts.outcomes[name], Outcome(Record(), {"slots": table[table["policy"] == policy]})
        seed = facts.manifest.params["seed"]
        found = (compare(*pair, metric, seed=seed) for metric in ("origin_bytes", "hit_ratio"))
        return _Rival(policy, float(traffic[policy]), *found)

    now = rival(facts.manifest.params["stock"]["policy"])
    best = rival(str(traffic.idxmin())) if traffic.min() < now.origin_bytes else now
    metrics, choices = facts.metrics[name], facts.outcomes[name].record.choices
    steers = any(
        own_choices(cache["macro"], choices)["steers"] for cache in facts.network["caches"]
    )
    standing = standing_of(now.traffic, more_is_better=False)
    headline = f"Stock caches take {now.change} from the origin with the rules"
    if not steers:
        headline = "Stock caches gain nothing from rules on this log"
    elif standing == "unclear":
        headline = "Stock caches show no clear saving from the rules"
    rate_lines = [
        "of five-minute origin rates",
        f"{mbps(metrics['stock_origin_p95_mbps'])} without rules",
    ]
    if not metrics["stock_origin_p95_mbps"]:
        rate_lines[1] = "The origin is mostly idle"
    best_name = best.policy.removeprefix("lru-")
    tiles = [
        contest_tile("From origin", size(metrics["origin_bytes"]), now.traffic, now.policy, size),
        contest_tile("Against their best", _signed_share(best), best.traffic, best_name, size),
        contest_tile("Hit ratio", percent(metrics["hit_ratio"]), now.hits, now.policy, points),
        Tile("95th percentile", mbps(metrics["origin_p95_mbps"]), "plain", rate_lines),
    ]
    cells = [cache for cache in facts.network["caches"] if cache["tier"] == "small"]
    notes = [_SIBLINGS] * (steers and facts.network["cooperate"] and len(cells) > 1)
    return Verdict(standing, headline, _answer(facts, name, steers, now, best), tiles, notes)


def _signed_share(rival: _Rival) -> str:
    share = rival.traffic.estimate / max(rival.origin_bytes, 1)
    return f"{signed(points(share))}%"


def _answer(facts: Facts, name: str, steers: bool, now: _Rival, best: _Rival) -> str:
    if steers:
        servers = "Squid, nginx or Varnish with LRU" if now.policy == "lru" else now.setting
        deploy = "" if facts.manifest.deploy == name else f"set deploy to {name}, and "
        text = (
            f"This is a replay of {servers}, with all fills counted. To have it, {deploy}run "
            "“cellcache rules” and “cellcache warm” after each update. "
        )
    else:
        text = (
            "The validation phase showed no gain, so the rules admit everything and fill nothing. "
        )
    if best is now:
        return f"{text}No other stock setting takes less from the origin than {now.setting}."
    saved = small_percent(1 - best.origin_bytes / now.origin_bytes)
    text += f"Without rules, {best.setting} is the best stock setting, and saves {saved}."
    if best.traffic.estimate >= 0:
        return f"{text} That line of configuration alone does at least as well."
    return f"{text} The rules take {best.change} than that."
