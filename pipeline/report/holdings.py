"""Each cache's next plan in short: its totals, its leading items and the evidence for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.recent import expected_requests, recent_requests, titles_of
from cellcache.pipeline.report.tables import MOST_CACHES
from cellcache.pipeline.report.wording import counted, number, percent
from cellcache.pipeline.runs.next_plan import ACTIONS

_LEADING_ITEMS = 4


@dataclass(frozen=True)
class Item:
    title: str
    action: str
    size: float
    reason: str


@dataclass(frozen=True)
class Holding:
    name: str
    capacity: int
    used_bytes: float
    fill_bytes: float
    actions: dict[str, int]
    leading: list[Item]


def next_plan(facts: Facts) -> pd.DataFrame:
    plan = pd.read_parquet(facts.run.path / "next" / "plan.parquet")
    return plan.assign(bytes=plan["size"] * plan["fraction"])


def next_fills(facts: Facts, plan: pd.DataFrame) -> tuple[float, float]:
    """The bytes that the plan fills in all, and those of whole items that other caches hold."""
    macro_of = {cache["name"]: cache["macro"] for cache in facts.network["caches"]}
    plan = plan.assign(macro=plan["cache"].map(macro_of))
    plan["was_held"] = plan["action"].isin(["keep", "evict"])
    has_source = plan.groupby(["macro", "item"])["was_held"].transform("any")
    is_fill = plan["action"] == "fill"
    is_copy = is_fill & has_source & (plan["fraction"] == 1)
    return plan.loc[is_fill, "bytes"].sum(), plan.loc[is_copy, "bytes"].sum()


def holdings(facts: Facts, plan: pd.DataFrame) -> list[Holding]:
    caches = [cache for cache in facts.network["caches"] if cache["capacity"]][:MOST_CACHES]
    shown = plan[plan["cache"].isin([cache["name"] for cache in caches])]
    totals = shown.groupby(["cache", "action"])["bytes"].agg(["size", "sum"])
    counts, sums = totals["size"].to_dict(), totals["sum"].to_dict()
    leading = _leading_items(facts, plan[plan["fraction"] > 0], [c["name"] for c in caches])
    found = []
    for cache in caches:
        name = cache["name"]
        used, filled = sum(sums.get((name, a), 0) for a in ACTIONS), sums.get((name, "fill"), 0)
        actions = {action: counts.get((name, action), 0) for action in ACTIONS}
        items = leading.get(name, [])
        found.append(Holding(name, cache["capacity"], used, filled, actions, items))
    return found


def _leading_items(facts: Facts, held: pd.DataFrame, shown: list[str]) -> dict[str, list[Item]]:
    if held.empty:
        return {}
    # Only the shown caches' items matter, with their copies in other caches.
    held = _of_items(held, held.loc[held["cache"].isin(shown), "item"])
    demands = {"expected": expected_requests(facts), "recent": recent_requests(facts)}
    # Of a plan of millions of items, few have any evidence. The first rows stand in if none has.
    told = pd.concat(
        [table["item"] for table in (*demands.values(), held.groupby("cache").head(_LEADING_ITEMS))]
    )
    held = _of_items(held, told)
    demands = {name: _of_items(table, held["item"]) for name, table in demands.items()}
    held = _with_evidence(facts, held, demands)
    held = held[held["cache"].isin(shown)]
    evidence = ["expected_served", "recent_served", "expected_in_all", "recent_in_all"]
    held = (
        held.sort_values(evidence, ascending=False, kind="stable")
        .groupby("cache")
        .head(_LEADING_ITEMS)
    )
    titles = titles_of(facts, held["item"])
    leading: dict[str, list[Item]] = {}
    for row in held.itertuples():
        item = Item(titles[row.item], row.action, row.bytes, _reason(row))
        leading.setdefault(row.cache, []).append(item)
    return leading


def _of_items(table: pd.DataFrame, items: pd.Series) -> pd.DataFrame:
    """As `isin`, which is slow where the `items` are many."""
    text = pa.large_string()
    return table[np.asarray(pc.is_in(pa.array(table["item"], text), pa.array(items, text)))]


def _with_evidence(
    facts: Facts, held: pd.DataFrame, demands: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """Adds the demand, forecast and recent, at the cache's own cell and at cells with no copy.

    Only the cells of the same macro station count.
    """
    macro_of = {cache["name"]: cache["macro"] for cache in facts.network["caches"]}
    held, copy = held.assign(macro=held["cache"].map(macro_of)), ["macro", "item"]
    held["is_macro"] = held["cache"] == held["macro"]
    held["copies"] = held.groupby(copy)["cache"].transform("size")
    held["serves_others"] = held["is_macro"] | (facts.network["cooperate"] & (held["copies"] == 1))
    for name, demand in demands.items():
        here = held[["cache", "item"]].merge(demand, "left", on=["cache", "item"])["count"]
        held[f"{name}_here"] = here.fillna(0).to_numpy(float)
        totals = demand.groupby([demand["cache"].map(macro_of), "item"])["count"].sum()
        in_all = totals.reindex(pd.MultiIndex.from_frame(held[copy])).fillna(0).to_numpy(float)
        uncovered = in_all - held.groupby(copy)[f"{name}_here"].transform("sum")
        is_real = held["serves_others"] & (uncovered > 1e-9 * in_all)
        held[f"{name}_in_all"], held[f"{name}_elsewhere"] = in_all, uncovered.where(is_real, 0)
        held[f"{name}_served"] = held[f"{name}_here"] + held[f"{name}_elsewhere"]
    return held


def _reason(row: Any) -> str:
    places = [(row.expected_here, "here"), (row.expected_elsewhere, "from cells with no copy")]
    expected = " and ".join(f"{_rate(rate)} {place}" for rate, place in places if rate > 0)
    if not expected and row.expected_in_all > 0:
        where = "cells with a copy of their own" if row.serves_others else "other cells"
        expected = f"{_rate(row.expected_in_all)}, all in {where}"
    sentences = [f"Requests expected: {expected}."] if expected else []
    if row.recent_in_all:
        here = f", {row.recent_here:,.0f} of them here" * bool(row.recent_here or not row.is_macro)
        sentences.append(f"{counted(row.recent_in_all, 'recent request')}{here}.")
    else:
        sentences.append("No recent request.")
    if row.fraction < 1:
        sentences.append(f"Holds {percent(row.fraction)} of it as coded packets.")
    elif row.copies > 1:
        sentences.append(f"One of {row.copies:,} copies.")
    else:
        sentences.append("The only copy.")
    return " ".join(sentences)


def _rate(requests: float) -> str:
    if requests < 0.001:
        return "under 0.001"
    return number(requests) if requests >= 10 else f"{requests:.2g}"
