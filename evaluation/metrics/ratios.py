"""The ratios and totals that follow from a table's sums. Reports need no compiled code for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

RATIOS = {
    "hit_ratio": ("hits", "requests"),
    "byte_hit_ratio": ("hit_bytes", "bytes"),
    "edge_hit_ratio": ("edge_hits", "requests"),
    "mean_delay_s": ("delay_s", "requests"),
}
TOTALS = ("origin_fill_bytes", "origin_bytes", "cache_fill_bytes")
ORIGIN_TOTALS = ("origin_bytes", "origin_requests", "revalidations", "refetches")
"""A replay has the last three only where items expire, or a server is named."""


def ratios(sums: Mapping[str, Any]) -> dict[str, Any]:
    """Hit ratios and mean delay of a table's rows, or of their sum; 0 where nothing was asked."""
    return {name: sums[part] / np.maximum(sums[whole], 1) for name, (part, whole) in RATIOS.items()}
