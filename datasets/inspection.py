"""What a log holds, before any cells, slots or phases."""

from typing import Any

import numpy as np

from cellcache.datasets.catalog import item_sizes
from cellcache.datasets.popularity import popularity_figures
from cellcache.datasets.reading import read_usable
from cellcache.datasets.settings import TraceSettings


def inspect_log(settings: TraceSettings) -> dict[str, Any]:
    """Plain values, ready for JSON. `malformed` has the first 20 such lines of each file."""
    found = read_usable(settings)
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
        **popularity_figures(counts, size),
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
            }
            for tally in found.tallies
        ],
        "skipped": found.skipped,
    }


def _plain(seconds: float) -> float:
    return int(seconds) if seconds % 1 == 0 else float(seconds)
