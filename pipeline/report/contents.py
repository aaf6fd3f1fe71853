"""What a few caches held under a strategy when the test phase ended, from its stored plan."""

from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.recent import catalog_column, recent_requests, titles_of

_MOST_CELLS = 3
"""With their macro cache, they fit side by side on a phone."""
_ROWS_AT_ONCE = 1 << 20
_LEADING_ITEMS = 4
_PACKET_ROWS = 8


@dataclass(frozen=True)
class CacheContents:
    name: str
    capacity: int
    count: int
    own_bytes: float
    """Of items that none of the other shown caches holds."""
    duplicate_bytes: float
    leading: list[str]


@dataclass(frozen=True)
class PacketTable:
    caches: list[str]
    rows: list[tuple[str, list[int]]]
    """A title, and its packets in each cache."""
    packets: int
    """So many rebuild an item."""


def shown_caches(facts: Facts, strategy: str) -> dict[str, int]:
    """The capacities of the busiest cell's macro cache, and of the busiest cells under it."""
    requests = facts.table(strategy, "cells").set_index("cell")["requests"].to_dict()
    cells = sorted(facts.cells, key=lambda cell: -requests.get(cell["name"], 0))
    macro = cells[0]["macro"]
    names = [cell["name"] for cell in cells if cell["macro"] == macro][:_MOST_CELLS]
    return {
        cache["name"]: cache["capacity"]
        for cache in facts.network["caches"]
        if cache["name"] in (macro, *names) and cache["capacity"]
    }


def last_held(facts: Facts, strategy: str) -> pd.DataFrame | None:
    """`cache`, `item` and `fraction` in the shown caches. None if the plan has been removed."""
    path = facts.run.plans / f"{strategy}.parquet"
    if not path.exists():
        return None
    caches = pa.array(list(shown_caches(facts, strategy)), pa.string())
    columns = ["cache", "item", "fraction"]
    with pq.ParquetFile(path) as file:
        held = file.schema_arrow.empty_table().select(columns).to_pandas()
        for batch in file.iter_batches(_ROWS_AT_ONCE, columns=columns):
            changes = batch.filter(pc.is_in(batch["cache"], caches)).to_pandas()
            held = pd.concat([held, changes]).drop_duplicates(["cache", "item"], keep="last")
            held = held[held["fraction"] > 0]
    return held.reset_index(drop=True)


def cache_contents(facts: Facts, strategy: str | None) -> list[CacheContents]:
    if strategy is None or (held := last_held(facts, strategy)) is None:
        return []
    sizes = catalog_column(facts, "size", held["item"].unique().tolist())
    # An update may have expired an item, and its size with it.
    held["bytes"] = held["item"].map(sizes).astype(float).fillna(0) * held["fraction"]
    held["is_duplicate"] = held.duplicated("item", keep=False)
    held = _by_popularity(facts, held)
    titles = titles_of(facts, held.groupby("cache").head(_LEADING_ITEMS)["item"])
    found = []
    for name, capacity in shown_caches(facts, strategy).items():
        own = held[held["cache"] == name]
        duplicate_bytes = own.loc[own["is_duplicate"], "bytes"].sum()
        own_bytes = own.loc[~own["is_duplicate"], "bytes"].sum()
        leading = [titles[item] for item in own["item"].head(_LEADING_ITEMS)]
        found.append(CacheContents(name, capacity, len(own), own_bytes, duplicate_bytes, leading))
    return found


def packet_table(facts: Facts, strategy: str | None) -> PacketTable | None:
    """The most requested items that are held whole, and the most requested that are split."""
    if strategy is None or (held := last_held(facts, strategy)) is None or held.empty:
        return None
    held = _by_popularity(facts, held)
    is_split = held.groupby("item")["fraction"].transform("min") < 1
    split = held.loc[is_split, "item"].unique().tolist()
    whole = held.loc[~is_split, "item"].unique().tolist()
    whole = whole[: max(_PACKET_ROWS // 2, _PACKET_ROWS - len(split))]
    items = [*whole, *split][:_PACKET_ROWS]
    packets = 1 if strategy.startswith("mds-whole") else facts.manifest.params["coded"]["packets"]
    caches = list(shown_caches(facts, strategy))
    fractions = held[held["item"].isin(items)].set_index(["item", "cache"])["fraction"].to_dict()
    titles = titles_of(facts, items)
    rows = [
        (titles[item], [round(fractions.get((item, cache), 0) * packets) for cache in caches])
        for item in items
    ]
    return PacketTable(caches, rows, packets)


def _by_popularity(facts: Facts, held: pd.DataFrame) -> pd.DataFrame:
    counts = recent_requests(facts).groupby("item")["count"].sum()
    held = held.assign(requests=held["item"].map(counts).fillna(0))
    return held.sort_values(["requests", "item"], ascending=[False, True], kind="stable")
