"""What a log holds, how it was read, and what was assumed."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from cellcache.arrays import Ints
from cellcache.datasets.catalog import item_sizes
from cellcache.datasets.cells import or_macro, parents_of, place, refuse_idle_mapping, resolve_cells
from cellcache.datasets.expiry.inspection import describe_expiry
from cellcache.datasets.genres import SEPARATOR, web_genres
from cellcache.datasets.labels import Labels, positions, whole
from cellcache.datasets.readers.reading import Log, read_usable
from cellcache.datasets.readers.results import logged_metrics
from cellcache.datasets.readers.rows import NO_SIZE, Rows
from cellcache.datasets.readers.side_tables import read_mapping
from cellcache.datasets.readers.sources import side_file
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import iso
from cellcache.datasets.summary import popularity_metrics

_ROWS_SHOWN, _NAMES_SHOWN, _ITEMS_SAMPLED = 3, 8, 100_000


def inspect_log(settings: TraceSettings) -> dict[str, Any]:
    """Plain values, ready for JSON. `malformed` has the first 20 such lines of each file."""
    found = read_usable(settings)
    expiry = describe_expiry(found, settings.expiry)
    found = replace(found, rows=found.rows.unconditional())
    rows, counts = found.rows, found.rows.item.counts()
    size = item_sizes(rows, found.listing, settings)
    rated = np.empty(0) if rows.rating is None else rows.rating[~np.isnan(rows.rating)]
    return {
        "format": found.format,
        "synthetic": found.is_synthetic,
        "requests": len(rows),
        "users": len(rows.user.used_names()),
        "items": int(np.count_nonzero(counts)),
        "first": _plain(rows.time[0]),
        "last": _plain(rows.time[-1]),
        "catalog_bytes": sum(size[counts > 0].tolist()),
        "ratings": len(rated),
        "mean_rating": round(float(rated.mean()), 6) if len(rated) else None,
        **popularity_metrics(counts, size),
        **logged_metrics(rows.hit),
        **expiry,
        "dropped": dict(sorted(found.dropped.items())),
        "malformed": [
            {"file": tally.file, "line": line, "fault": fault}
            for tally in found.tallies + found.listing_tallies
            for line, fault in tally.malformed
        ],
        "files": [
            {
                "file": tally.file,
                "format": tally.format,
                "lines": tally.lines,
                "columns": tally.columns,
                "layout": tally.layout and tally.layout.name,
                "wrappers": list(tally.wrappers),
            }
            for tally in found.tallies
        ],
        "skipped": found.skipped,
        "first_rows": _first_rows(rows, size, hides_users=settings.reading.client_key is not None),
        "cells": _cells(rows, settings),
        "genres": _genres(found, counts),
        "assumed": _assumed(found, counts, settings),
    }


def _plain(seconds: float) -> float:
    return int(seconds) if seconds % 1 == 0 else float(seconds)


def _first_rows(rows: Rows, size: Ints, hides_users: bool) -> list[dict[str, Any]]:
    first = rows[np.arange(min(len(rows), _ROWS_SHOWN))]
    columns = {
        "time": [iso(time) for time in first.time],
        "user": ["(hashed)"] * len(first) if hides_users else first.user.tolist(),
        "item": first.item.tolist(),
        "size": size[first.item.codes].tolist(),
    }
    if first.rating is not None:
        columns["rating"] = [None if np.isnan(x) else x for x in first.rating.tolist()]
    if first.cell is not None:
        columns["cell"] = first.cell.tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _cells(rows: Rows, settings: TraceSettings) -> dict[str, Any]:
    """How many there are, and the requests of the busiest. Raises where a run would."""
    mapping = None
    if name := settings.network.mapping:
        mapping = read_mapping(side_file(name, "network.mapping"), settings.reading)
    stations, setup = resolve_cells(rows, settings.network, mapping, None, settings.seed)
    parents_of(stations, settings.network)
    placed = place(rows, stations, setup, None)
    refuse_idle_mapping(placed, settings.network)
    counts = np.bincount(or_macro(placed), minlength=len(stations))
    busiest = np.argsort(-counts, kind="stable")[:_NAMES_SHOWN]
    return {
        "assign": setup.assign,
        "count": len(stations) - setup.macros,
        "busiest": {stations[at]: int(counts[at]) for at in busiest if counts[at]},
    }


def _genres(found: Log, counts: Ints) -> dict[str, Any]:
    """Where they come from, how many there are, and those of the most items."""
    rows, used, source = found.rows, np.flatnonzero(counts), None
    lists = Labels.constant("", 0)
    if found.listing is not None and found.listing["genres"].null_count < len(found.listing):
        at = positions(rows.item.names.take(used), whole(found.listing["item"]))
        source, lists = "the catalogue", Labels.encode(found.listing["genres"].take(at[at >= 0]))
    elif rows.content_type is not None:
        used = used[:: len(used) // _ITEMS_SAMPLED + 1]
        types = rows.content_type[rows.item.first_rows()[used]]
        source, lists = "URLs and content types", web_genres(rows.item.names.take(used), types, ())
    items = Counter[str]()
    for names, count in zip(lists.names.to_pylist(), lists.counts().tolist(), strict=True):
        items.update(dict.fromkeys(filter(None, names.split(SEPARATOR) * bool(count)), count))
    leading = [name for name, _ in items.most_common(_NAMES_SHOWN)]
    return {"from": source, "count": len(items), "commonest": leading}


def _assumed(found: Log, counts: Ints, settings: TraceSettings) -> list[str]:
    rows, assumed = found.rows, [text for tally in found.tallies for text in tally.assumed]
    has_size = np.zeros(len(counts), bool)
    if rows.size is not None:
        has_size[rows.item.codes[rows.size != NO_SIZE]] = True
    if found.listing is not None:
        sized: pa.Table = found.listing.filter(found.listing["size"].is_valid())
        has_size |= positions(rows.item.names, whole(sized["item"])) >= 0
    if lacking := int(np.count_nonzero(~has_size & (counts > 0))):
        assumed.append(
            f"No size is known for {lacking:,} items, so each counts as {settings.catalog.size} "
            "(catalog.size)."
        )
    if rows.part is not None and (ranges := int(np.count_nonzero(rows.part >= 0))):
        assumed.append(
            f"{ranges:,} range requests count for the bytes that they got. Their items are as "
            "large as the log shows them to be, which may be less than they are."
        )
    return list(dict.fromkeys(assumed))
