"""The `probabilistic` section of `params.yaml`."""

from typing import Annotated, Literal

from pydantic import Field

from cellcache.settings import Settings

Policy = Literal["optimal", "lower-bound", "high-density", "low-density", "popular", "uniform"]
Decibels = Annotated[float, Field(ge=-100, le=100)]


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
    policy: Policy = Field(
        "optimal",
        description="optimal, lower-bound, high-density, low-density, popular or uniform.",
    )
