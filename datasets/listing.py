"""The columns of the user's catalogue."""

import pyarrow as pa

from cellcache.datasets.labels import TEXT

LISTING = pa.schema(
    {"item": TEXT, "size": pa.int64(), "title": TEXT, "genres": TEXT}
    | dict.fromkeys(("release", "lifetime", "change_rate"), pa.float64())
)
"""The user's catalogue. All but `item` may be null."""


def as_listing(table: pa.Table) -> pa.Table:
    """With nulls in the columns that it lacks."""
    columns = [
        table[name].cast(kind) if name in table.column_names else pa.nulls(len(table), kind)
        for name, kind in zip(LISTING.names, LISTING.types, strict=True)
    ]
    return pa.table(columns, schema=LISTING)
