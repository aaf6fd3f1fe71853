"""The `coded` section of `params.yaml`."""

from typing import Literal

from pydantic import Field

from cellcache.settings import Settings
from cellcache.units import Duration

MOST_PACKETS = 65_535


class CodedSettings(Settings):
    window: Duration = Field(
        "1min", description="Requests for one item inside this window share one multicast."
    )
    storage: Literal["fixed", "shared"] = Field(
        "fixed",
        description="fixed: each cell keeps its capacity. shared: the scheme divides their sum.",
    )
    packets: int = Field(
        32,
        ge=1,
        le=MOST_PACKETS,
        description="Packets that rebuild an item; plans hold whole ones.",
    )
    cluster_size: int = Field(3, ge=1, le=10, description="The most cells in one cluster.")
