"""The `d2d` section of `params.yaml`. The defaults are Lin et al.'s, where they give one."""

from typing import Literal

from pydantic import Field

from cellcache.settings import Settings
from cellcache.units import Duration, SizeOrShare


class D2DSettings(Settings):
    scheme: Literal["clustered", "unclustered", "lwcc"] = Field(
        "clustered", description="For `d2d`: the paper's virtual clusters, or one of its baselines."
    )
    device_cache: SizeOrShare = Field(
        "1GB", description="Storage on each device, or a share of the catalogue's bytes."
    )
    cell_radius_m: float = Field(
        200, ge=1, le=1e5, description="Devices lie within this distance of their station."
    )
    cluster_m: float = Field(
        10, ge=1e-3, le=1e6, description="A device joins a cluster under this mean distance."
    )
    range_m: float | None = Field(
        None, gt=0, le=1e6, description="The baselines' longest link; null: the whole cell."
    )
    lwcc_groups: int = Field(4, ge=1, le=1000, description="LWCC's groups of devices and items.")
    sinr: float = Field(15, ge=1e-6, le=1e9, description="Linear SINR between two devices.")
    leave_after: Duration | None = Field(
        None, description="A device leaves after this long without a request; null: never."
    )
