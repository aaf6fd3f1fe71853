"""The log's last requests, and their items, read without loading the whole trace."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.pipeline.report.facts import Facts

_RECENT_SHARE, _LEAST_RECENT, _MOST_RECENT = 0.1, 1000, 100_000


def recent_count(facts: Facts) -> int:
    """How many of the log's last requests count as recent."""
    requests = facts.manifest.history[-1].requests
    return min(requests, int(np.clip(requests * _RECENT_SHARE, _LEAST_RECENT, _MOST_RECENT)))


def recent_requests(facts: Facts) -> pd.DataFrame:
    """`cache`, `item` and `count`. Reads the last row groups alone, however long the log."""
    wanted, parts = recent_count(facts), []
    with pq.ParquetFile(facts.run.trace / "requests.parquet") as file:
        for group in reversed(range(file.num_row_groups)):
            if wanted > 0:
                rows = file.read_row_group(group, ["cell", "item"])
                parts.append(rows.slice(max(len(rows) - wanted, 0)))
                wanted -= len(rows)
    requests = pa.concat_tables(parts).rename_columns(["cache", "item"]).to_pandas()
    return requests.groupby(["cache", "item"]).size().reset_index(name="count")


def catalog_column(facts: Facts, column: str, items: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    with pq.ParquetFile(facts.run.trace / "catalog.parquet") as file:
        for batch in file.iter_batches(columns=["item", column]):
            wanted = batch.filter(pc.is_in(batch["item"], pa.array(items, batch["item"].type)))
            texts = wanted[column].fill_null("").to_pylist()
            found.update(zip(wanted["item"].to_pylist(), texts, strict=True))
    return found
