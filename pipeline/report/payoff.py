"""Where preferences pay: their hits and origin bytes against those of counts, by cell size."""

import pandas as pd

from cellcache.models import preference_gain
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.wording import counted, origin_traffic, percent

PLANS = {"1d": "daily plans", "10min": "plans every 10 minutes"}
_LEAST_GAIN = 0.05
"""A sample of slots has no interval, so a smaller relative gain in hits counts as none."""
_FEWEST_HITS = 30
"""In the sample. With fewer, chance alone moves the ratio of hits by a quarter."""


def payoff_table(facts: Facts) -> pd.DataFrame | None:
    return preference_gain.load(facts.run.path / "details")


def payoff_sentences(facts: Facts) -> list[str]:
    """Where they add most, where least, and what they can cost."""
    table = payoff_table(facts)
    if table is None:
        return []
    keys = ["people_per_cell", "plan_every", "cache", "cache_items"]
    counts = table[table["forecast"] == "counts"]
    pairs = table[table["forecast"] == "preferences"].merge(
        counts, on=keys, suffixes=("", "_counts")
    )
    hit_ratio = pairs[["hits", "hits_counts"]].max(axis=1) / pairs["requests"]
    pairs = pairs[hit_ratio * pairs["sampled_requests"] >= _FEWEST_HITS].copy()
    if pairs.empty:
        return ["The sample has too few hits to say where preferences pay."]
    pairs["gain"] = (pairs["hits"] + 1) / (pairs["hits_counts"] + 1) - 1
    most = pairs.loc[pairs["gain"].idxmax()]
    least = pairs.loc[pairs["gain"].idxmin()]
    if most["gain"] < _LEAST_GAIN:
        return [f"Preferences pay nowhere on this log. They do best {_described(most)}."]
    sentences = [f"Preferences pay most {_described(most)}."]
    if least["gain"] < _LEAST_GAIN:
        sentences.append(f"They do not pay {_described(least)}.")
    elif least.name != most.name:
        sentences.append(f"They pay least {_described(least)}.")
    costs = pairs["origin_bytes"] / pairs["origin_bytes_counts"].clip(lower=1)
    if costs.max() >= 2 and costs.idxmax() not in (most.name, least.name):
        sentences.append(f"They cost most {_described(pairs.loc[costs.idxmax()])}.")
    return sentences


def _described(row: pd.Series) -> str:
    return (
        f"with {counted(row['people_per_cell'], 'user')} a cell, caches of "
        f"{counted(row['cache_items'], 'item')} and {PLANS[row['plan_every']]}: "
        f"{percent(row['hits'] / row['requests'])} hits against "
        f"{percent(row['hits_counts'] / row['requests'])} with counts, for "
        f"{origin_traffic(row['origin_bytes'], row['origin_bytes_counts'])}"
    )
