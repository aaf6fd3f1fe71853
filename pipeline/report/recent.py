"""The log's last requests, the forecast of the next, and their items, without the whole trace."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.datasets.store import last_requests, request_count
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.wording import shortened

_ITEMS_AT_ONCE = 1 << 20
_LONGEST_TITLE = 120
_RECENT_SHARE, _LEAST_RECENT, _MOST_RECENT = 0.1, 1000, 100_000


def recent_count(facts: Facts) -> int:
    """How many of the log's last requests count as recent."""
    requests = request_count(facts.run.trace)
    return min(requests, int(np.clip(requests * _RECENT_SHARE, _LEAST_RECENT, _MOST_RECENT)))


def recent_requests(facts: Facts) -> pd.DataFrame:
    """`cache`, `item` and `count`. Reads the last partitions alone, however long the log."""
    requests = last_requests(facts.run.trace, recent_count(facts), ["cell", "item"])
    counted = requests.rename_columns(["cache", "item"]).to_pandas().groupby(["cache", "item"])
    return counted.size().reset_index(name="count")


def catalog_column(facts: Facts, column: str, items: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    with pq.ParquetFile(facts.run.trace / "catalog.parquet") as file:
        among = pa.array(items, pa.string())
        for batch in file.iter_batches(_ITEMS_AT_ONCE, columns=["item", column]):
            wanted = batch.filter(pc.is_in(batch["item"], among))
            found.update(zip(wanted["item"].to_pylist(), wanted[column].to_pylist(), strict=True))
    return found


def titles_of(facts: Facts, items: Iterable[str]) -> dict[str, str]:
    """An item without a title goes by its id."""
    wanted = list(dict.fromkeys(items))
    titles = catalog_column(facts, "title", wanted)
    return {item: shortened(titles.get(item) or item, _LONGEST_TITLE) for item in wanted}


def expected_requests(facts: Facts) -> pd.DataFrame:
    """`cache`, `item` and `count`: the forecast for the slot after the log, if there is one."""
    path = facts.run.path / "next" / "forecast.parquet"
    columns = ["cache", "item", "count"]
    if not path.exists():
        return pd.DataFrame(columns=columns).astype({"cache": str, "item": str, "count": float})
    table = pd.read_parquet(path, columns=["cell", "item", "expected_requests"])
    return table.set_axis(columns, axis="columns")
