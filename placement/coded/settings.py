"""The `coded` section of `params.yaml`."""

from typing import Literal

from pydantic import Field, field_validator

from cellcache.settings import Settings
from cellcache.units import Duration, parse_seconds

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
    cluster_size: int = Field(3, ge=1, le=1000, description="The most cells in one cluster.")

    @field_validator("window")
    @classmethod
    def _lasts(cls, window: str) -> str:
        if parse_seconds(window) < 0.001:
            raise ValueError("the window must last at least 0.001s")
        return window
