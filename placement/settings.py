"""The sections of `params.yaml` for the papers' schemes.

The defaults are the papers'. Where Lin et al. give a range, the default is its middle.
"""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from cellcache.settings import Settings
from cellcache.units import Duration, SizeOrShare, parse_seconds

MOST_PACKETS = 65_535

PolicyName = Literal["optimal", "lower-bound", "high-density", "low-density", "popular", "uniform"]
Decibels = Annotated[float, Field(ge=-100, le=100)]

Positive = Annotated[float, Field(ge=1e-6, le=1e9)]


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


class RadioSettings(Settings):
    """Liu and Yang's Poisson network, with the defaults of their Section IV."""

    macro_density: float = Field(
        1, ge=0, le=1e9, description="Macro stations per disc of radius 250 m; only ratios matter."
    )
    small_station_density: float = Field(
        25, ge=1e-12, le=1e9, description="Helpers, the stations that cache, likewise."
    )
    user_density: float = Field(25, ge=0, le=1e18, description="Users, likewise.")
    path_loss_exponent: float = Field(3.7, gt=2, le=10, description="Gain falls with this power.")
    macro_antennas: int = Field(
        4, ge=1, le=1024, description="A macro station serves this many users at once."
    )
    macro_power_dbm: Decibels = Field(46, description="A macro station's power.")
    small_station_power_dbm: Decibels = Field(21, description="A helper's power.")
    macro_bias_db: Decibels = Field(0, description="Added to a macro station's in association.")
    small_station_bias_db: Decibels = Field(10, description="Added to a helper's in association.")
    sinr_threshold_db: Decibels = Field(-10, description="The SINR that a transmission needs.")


class ProbabilisticSettings(RadioSettings):
    policy: PolicyName = Field(
        "optimal",
        description="optimal, lower-bound, high-density, low-density, popular or uniform.",
    )


class GeneticSettings(Settings):
    population: int = Field(100, ge=2, le=10_000, description="Placements in each generation.")
    generations: int = Field(500, ge=1, le=1_000_000, description="Rounds of breeding.")


class CompSettings(Settings):
    solver: Literal["fast", "genetic"] = Field(
        "fast", description="genetic is the paper's; it takes seconds for every slot."
    )
    genetic: GeneticSettings = Field(GeneticSettings(), description="The genetic algorithm.")
    joint_cells: int = Field(
        3, ge=1, le=100, description="Cells that serve an edge user together; 1: none do."
    )
    edge_to_core_ratio: float = Field(
        0.8, ge=0, le=1e6, description="Requests from a cell's edge, per request from its core."
    )
    bandwidth_mhz: Positive = Field(100, description="Channel bandwidth.")
    core_sinr: Positive = Field(9, description="Linear SINR in a cell's core.")
    edge_sinr: tuple[Positive, Positive] = Field(
        (1, 3), description="Each cell's linear SINR at an edge is drawn between these."
    )
    x2_mbps: Positive = Field(35, description="Mbit/s of a fetch from another cache.")
    backhaul_mbps: Positive = Field(7.5, description="Mbit/s of a fetch from the origin.")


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
