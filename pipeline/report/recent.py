"""The log's last requests, and their items, read without loading the whole trace."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.datasets.store import last_requests, request_count
from cellcache.pipeline.report.facts import Facts

_ITEMS_AT_ONCE = 1 << 20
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


def catalog_column(facts: Facts, column: str, items: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    with pq.ParquetFile(facts.run.trace / "catalog.parquet") as file:
        among = pa.array(items, pa.string())
        for batch in file.iter_batches(_ITEMS_AT_ONCE, columns=["item", column]):
            wanted = batch.filter(pc.is_in(batch["item"], among))
            texts = wanted[column].fill_null("").to_pylist()
            found.update(zip(wanted["item"].to_pylist(), texts, strict=True))
    return found
