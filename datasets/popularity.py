"""How concentrated a log's requests are, and so what any cache could gain."""

import numpy as np
from scipy.optimize import minimize

from cellcache.arrays import Floats, Ints

_RANK_BINS = 2000


def popularity_figures(counts: Ints, size: Ints) -> dict[str, float]:
    """Figures from each item's number of requests and bytes."""
    size, counts = size[counts > 0].astype(float), counts[counts > 0]
    skew, plateau = fit_mandelbrot_zipf(counts)
    return {
        "zipf_skew": round(skew, 4),
        "zipf_plateau": round(plateau, 3),
        "one_time_share": float(np.mean(counts == 1)),
        "infinite_cache_hit_ratio": float(1 - len(counts) / counts.sum()),
        "infinite_cache_byte_hit_ratio": float(1 - size.sum() / (size * counts).sum()),
    }


def fit_mandelbrot_zipf(counts: Ints) -> tuple[float, float]:
    """The likeliest skew (beta) and plateau (tau) in Li et al.'s (2): (rank + tau)^-beta."""
    ranked = np.sort(counts)[::-1]
    if ranked[0] == ranked[-1]:
        return 0.0, 0.0
    # Neighbouring ranks of the tail are pooled, so that the cost is the same for any catalogue.
    edges = np.unique(np.geomspace(1, len(ranked) + 1, _RANK_BINS).round().astype(np.int64))
    share = np.add.reduceat(ranked, edges[:-1] - 1) / ranked.sum()
    rank, width = (edges[:-1] + edges[1:] - 1) / 2, np.diff(edges)

    def loss(point: Floats) -> tuple[float, Floats]:
        skew, shifted = point[0], rank + np.expm1(point[1])
        distance = np.log(shifted / shifted[0])
        weight = width * np.exp(-skew * distance)
        excess = share - weight / weight.sum()
        gradient = np.array([excess @ distance, skew * shifted[0] * (excess @ (1 / shifted))])
        return skew * (share @ distance) + np.log(weight.sum()), gradient

    bounds = [(0, 20), (0, np.log1p(len(ranked)))]
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(loss, [1.0, 0.5], jac=True, bounds=bounds, options=options).x
    return float(best[0]), float(np.expm1(best[1]))
