"""The synthetic demand of Lin et al.'s evaluation."""

import numpy as np

from cellcache.placement.comp.problem import Problem
from cellcache.placement.comp.radio import draw_radio
from cellcache.placement.comp.settings import CompSettings

_ZIPF = 0.7
_SIZES = (100_000_000, 200_000_000)
_STATION_BYTES = 5e9


def paper_problem(
    seed: int,
    *,
    stations: int = 5,
    contents: int = 1000,
    cached_share: float | None = None,
    x2_share: float = np.inf,
    settings: CompSettings | None = None,
) -> Problem:
    """Stations with the same popularity, all linked to each other.

    Together they store `cached_share` of the catalogue's bytes, by default 5 GB each. One X2 link
    carries `x2_share` of a station's load.
    """
    size = np.random.default_rng(seed).integers(*_SIZES, contents).astype(np.float64)
    popularity = np.arange(1, contents + 1) ** -_ZIPF
    popularity /= popularity.sum()
    capacity = _STATION_BYTES if cached_share is None else cached_share * size.sum() / stations
    return Problem(
        size,
        np.tile(popularity, (stations, 1)),
        np.full(stations, capacity),
        np.full((stations, stations), x2_share * (popularity @ size)),
        draw_radio(stations, settings or CompSettings(), seed),
    )
