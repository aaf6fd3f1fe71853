"""What the replay needs to know of a scheme that stores whole items."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Concatenate

from cellcache.demand import Demand
from cellcache.placement.contents import Contents
from cellcache.placement.network import Network


@dataclass(frozen=True)
class Scheme:
    plan: Callable[Concatenate[Demand, Contents, Network, ...], Contents]
    """A pure function from demand, what is held and the network to what to hold next.

    It gets its entry in the parameter `options` as keyword arguments.
    """
    forecaster: str
    """The forecaster that the bare name of the scheme stands for."""
    cells_first: bool = False
    """Whether a miss tries the other cells before the macro cache."""
    same_everywhere: bool = False
    """Whether a cache's plan goes only by its size and by the sum of all stations' demand.

    Then thousands of cells that stand alone cost one plan for each size of cache.
    """
