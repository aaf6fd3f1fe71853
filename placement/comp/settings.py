"""The `comp` section of `params.yaml`. Where Lin et al. give a range, the default is its middle."""

from typing import Annotated, Literal

from pydantic import Field

from cellcache.settings import Settings

Positive = Annotated[float, Field(ge=1e-6, le=1e9)]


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
