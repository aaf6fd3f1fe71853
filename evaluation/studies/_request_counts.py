"""A log as Li et al. use it: who asked for what, without the order."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.datasets.cells import macro_share
from cellcache.datasets.settings import CellSettings
from cellcache.datasets.trace import Trace
from cellcache.placement.hierarchical.problem import Problem
from cellcache.placement.network import MACRO

PAPER_SKEW, PAPER_PLATEAU = 1.76, 1.56
_CONTENTS, _USERS, _REQUESTS, _SECONDS = 50_000, 4_298, 516_135, 7 * 86_400
_MEDIAN_BYTES, _SIZE_SIGMA = 10_000, 1.5
_MACRO_LINK, _CELL_LINK = 1e9 / 8, 0.1e9 / 8


def mandelbrot_zipf(contents: int, skew: float, plateau: float) -> Floats:
    """P_f of (2), by rank."""
    weight = (np.arange(1, contents + 1) + plateau) ** -skew
    return weight / weight.sum()


@dataclass(frozen=True)
class RequestCounts:
    user: Ints
    item: Ints
    size: Floats
    seconds: float

    @classmethod
    def of(cls, trace: Trace) -> Self:
        """The requests for a log's 50,000 most popular items."""
        counts = np.bincount(trace.item)
        top = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _CONTENTS)]
        rank = np.full(len(counts), -1)
        rank[top] = np.arange(len(top))
        kept = rank[trace.item] >= 0
        size, seconds = trace.catalog.size[top].astype(float), max(float(np.ptp(trace.time)), 1.0)
        return cls(trace.user[kept], rank[trace.item[kept]], size, seconds)

    @classmethod
    def like_the_papers(cls, random: np.random.Generator, shrink: int = 1) -> Self:
        """A stand-in for the IRCache week, with its counts. Sizes are log-normal, as on the web.

        The paper's law would leave most of its contents without a request, so each gets one
        and the other requests follow the law.
        """
        contents, requests = _CONTENTS // shrink, _REQUESTS // shrink
        law = mandelbrot_zipf(contents, PAPER_SKEW, PAPER_PLATEAU)
        item = np.repeat(np.arange(contents), 1 + random.multinomial(requests - contents, law))
        size = np.ceil(random.lognormal(np.log(_MEDIAN_BYTES), _SIZE_SIGMA, contents))
        return cls(random.integers(_USERS, size=requests), item, size, _SECONDS)

    def by_station(self, cells: int, random: np.random.Generator) -> Floats:
        """`[station, content]`, with users joining the tiers at random in the shares of (1)."""
        to_macro = macro_share(CellSettings(cells=cells))
        shares = [to_macro, *[(1 - to_macro) / cells] * cells]
        station = random.choice(cells + 1, self.user.max() + 1, p=shares)[self.user]
        pairs = station * len(self.size) + self.item
        return (
            np.bincount(pairs, minlength=(cells + 1) * len(self.size)).reshape(cells + 1, -1) * 1.0
        )

    def problem(self, requests: Floats, cell_share: float, macro_ratio: float) -> Problem:
        """The paper's fully connected network. The unit of time is the length of the log."""
        capacity = np.full(len(requests), np.floor(cell_share * self.size.sum()))
        capacity[MACRO] *= macro_ratio
        link = np.full((len(requests), len(requests)), _CELL_LINK)
        link[MACRO], link[:, MACRO] = _MACRO_LINK, 0
        np.fill_diagonal(link, 0)
        return Problem(self.size, requests, capacity, link * self.seconds)
