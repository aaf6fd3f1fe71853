"""What to tell the user of the check of the replay against the log."""

from cellcache.records import Record
from cellcache.units import format_bytes

_POLICY_LINES = {
    "lru": "plain LRU",
    "lfuda": "Squid's heap LFUDA",
    "gdsf": "Squid's heap GDSF",
}
_NOTABLE_SHARE = 0.01


def describe_check(check: Record) -> str:
    """The two hit ratios, and the warning and likely causes if they differ."""
    logged, replayed = (check.metrics[f"{name}_hit_ratio"] for name in ("logged", "replayed"))
    size, policy = format_bytes(check.metrics["capacity_bytes"]), check.choices["policy"]
    text = (
        f"Your cache logged {logged:.1%} hits in the test phase, and its replay ({policy}, {size}) "
        f"has {replayed:.1%}."
    )
    if check.choices["agrees"]:
        return text
    return (
        f"{text} They differ by {100 * abs(replayed - logged):.1f} points, so no figure here is a "
        f"promise for that cache. Likely causes: {'; '.join(_causes(check))}."
    )


def larger_cache_note(check: Record) -> str:
    """For whoever reads off a larger size than the logged cache has."""
    if check.choices["lifetimes"] == "stated":
        return ""
    return (
        "Results show only the lifetimes that end before your cache evicts a copy, so a larger "
        "cache may hit less than it does here. Log Cache-Control, or give expiry.rules."
    )


def _causes(check: Record) -> list[str]:
    metrics, choices, causes = check.metrics, check.choices, []
    is_too_high = metrics["replayed_hit_ratio"] > metrics["logged_hit_ratio"]
    if not choices["has_own_layout"]:
        causes.append(
            "the replay spreads its users over several caches, so for one cache set "
            "network.cells=1 and network.macro_cache=0"
        )
    if "fitting_bytes" in metrics:
        size = format_bytes(metrics["fitting_bytes"])
        causes.append(f"network.cell_cache is not its size, as about {size} would fit the log")
    if policy := choices.get("fitting_policy"):
        line = _POLICY_LINES.get(policy, f"nginx's proxy_cache_min_uses {policy[-1]}")
        causes.append(f"it admits or evicts otherwise, as {line} would fit the log")
    if metrics["unlogged_share"] > _NOTABLE_SHARE:
        causes.append(f"{metrics['unlogged_share']:.0%} of the requests have no result")
    if is_too_high and metrics["bypassed_share"] > _NOTABLE_SHARE:
        causes.append(
            f"{metrics['bypassed_share']:.0%} of the requests passed it by, as with cookies"
        )
    if is_too_high and choices["lifetimes"] != "stated":
        causes.append(
            "items expire sooner than results show, so log Cache-Control or give expiry.rules"
        )
    if is_too_high:
        causes.append(
            "it was restarted, drops idle items, or keeps variants that the log does not show"
        )
    elif not causes:
        causes.append("it was already full when the log began, or keeps items longer than stated")
    return causes
