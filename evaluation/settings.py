"""The parameters of the simulate stage."""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from cellcache.datasets.settings import CellSettings
from cellcache.errors import InputError
from cellcache.placement.settings import (
    CodedSettings,
    CompSettings,
    D2DSettings,
    ProbabilisticSettings,
)
from cellcache.settings import Settings
from cellcache.units import Duration, Fraction, Size, SizeOrShare, parse_bytes

Mbps = Annotated[float, Field(ge=1e-6, le=1e12)]


class LinkSettings(Settings):
    """Li et al.'s link capacities, which hold on average over a slot."""

    macro_mbps: float | None = Field(
        None, ge=0, le=1e12, description="Mbit/s from the macro cache to a cell; null: no limit."
    )
    cell_mbps: float | None = Field(
        None, ge=0, le=1e12, description="Mbit/s from one cell to another; null: no limit."
    )


class DelaySettings(Settings):
    """Wu et al.'s delay model. The defaults are their Table I, where it gives one."""

    origin: Duration = Field("20s", description="What a request to the origin takes on top.")
    access_mbps: Mbps | None = Field(
        None, description="Measured Mbit/s from a station to a user; null: by the radio model."
    )
    hop_mbps: Mbps | None = Field(
        None,
        description="Measured Mbit/s between macro station and cell; null: by the radio model.",
    )
    bandwidth_mhz: float = Field(10_000, ge=1e-3, le=1e6, description="Channel bandwidth.")
    macro_power_dbm: float = Field(43, ge=-50, le=100, description="The macro station's power.")
    cell_power_dbm: float = Field(23, ge=-50, le=100, description="A small cell's power.")
    noise_dbm: float = Field(-114, ge=-200, le=0, description="Noise power.")
    macro_radius_m: float = Field(1000, ge=1, le=1e5, description="The macro station's coverage.")
    cell_radius_m: float = Field(150, ge=1, le=1e5, description="A small cell's coverage.")
    path_loss_exponent: float = Field(3.7, ge=2, le=6, description="Gain falls with this power.")
    shadowing_db: float = Field(8, ge=0, le=20, description="Standard deviation of slow fading.")


class NetworkSettings(CellSettings):
    cell_cache: SizeOrShare | list[SizeOrShare] | dict[str, SizeOrShare] = Field(
        "1%",
        description="A share of the catalogue's bytes, or 30GB; or a list or map, one per cell.",
    )
    macro_cache: SizeOrShare = Field("2%", description="The macro station's cache, likewise.")
    cooperate: bool = Field(True, description="Whether a cell may fetch from another cell.")
    links: LinkSettings = Field(LinkSettings(), description="Limits on traffic between caches.")
    delay: DelaySettings = Field(DelaySettings(), description="How long each hop takes.")


class FillSettings(Settings):
    price: float = Field(
        1,
        ge=0,
        le=1e6,
        description="Filling an item from the origin, against missing it once: 0 is free.",
    )
    cache_price: float = Field(
        0.01,
        ge=0,
        le=1e6,
        description="Filling an item from another cache, against serving it from there once.",
    )
    budget: SizeOrShare | None = Field(
        None,
        description="The most that `proactive` fills from the origin per slot; null: no limit.",
    )


class StockSettings(Settings):
    policy: Literal["lru", "lfuda", "gdsf"] = Field(
        "lru", description="How your caches evict: lru, or Squid's lfuda or gdsf."
    )
    purge: bool = Field(True, description="Whether they let `warm` purge items.")
    software: Literal["nginx", "squid", "varnish"] | None = Field(
        None, description="nginx, squid or varnish; null: the one whose results the log has."
    )
    revalidate: bool | None = Field(
        None,
        description="Whether they ask if a stale copy is still good; null: as the server or its "
        "log does.",
    )
    slice: Size | None = Field(None, description="nginx's `slice`, such as 1MiB; null: none.")

    @model_validator(mode="after")
    def _slices_are_nginxs(self) -> Self:
        if self.slice is not None and self.software not in (None, "nginx"):
            raise InputError(f"slice is a setting of nginx, and not of {self.software}")
        if self.slice is not None and not parse_bytes(self.slice):
            raise InputError("slice must be a size such as 1MiB, or null")
        return self


class PrefetchSettings(Settings):
    lead: Duration | None = Field(
        None, description="How long a prefetch takes to arrive; null: as long as a miss."
    )
    overhead: Fraction = Field("4%", description="The most origin bytes that prefetching may add.")


class SimulationSettings(Settings):
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds every random choice.")
    network: NetworkSettings = Field(NetworkSettings(), description="Cells, caches and links.")
    objective: Literal["delay", "bytes"] = Field(
        "delay", description="What the plans minimise: delay, or bytes from the origin."
    )
    fill: FillSettings = Field(FillSettings(), description="What storing ahead of demand costs.")
    stock: StockSettings = Field(StockSettings(), description="The real caches.")
    prefetch: PrefetchSettings = Field(PrefetchSettings(), description="For `prefetching`.")
    audit: bool = Field(False, description="Write plans/ for reactive strategies too.")
    coded: CodedSettings = Field(CodedSettings(), description="The `mds-*` strategies.")
    probabilistic: ProbabilisticSettings = Field(
        ProbabilisticSettings(), description="The Poisson network of the `probabilistic` strategy."
    )
    comp: CompSettings = Field(
        CompSettings(), description="Lin et al.'s stations: `comp`, `d2d` and `cross-tier`."
    )
    d2d: D2DSettings = Field(D2DSettings(), description="Their devices: `d2d` and `cross-tier`.")
    options: dict[str, dict[str, JsonValue]] = Field(
        {},
        description="Keyword arguments of your own schemes and strategies: {NAME: {KEY: VALUE}}.",
    )
