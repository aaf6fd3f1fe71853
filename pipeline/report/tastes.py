"""What sets each cell's taste apart, and what each signal adds to the forecast."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellcache.datasets.genres import SEPARATOR
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.recent import catalog_column, recent_requests
from cellcache.pipeline.report.tables import MOST_CACHES
from cellcache.pipeline.report.wording import shortened

_MOST_GENRES = 3
_FEWEST_REQUESTS, _LEAST_LIFT, _LEAST_ERRORS = 10, 1.2, 3
_SIGNALS = {
    "own-history": "Each person's own history",
    "genres": "Genres",
    "ratings": "Ratings and the SVD",
    "sequence": "What usually follows",
    "active-users": "Knowing who is active, in all",
    "retraining": "Retraining",
}


@dataclass(frozen=True)
class Favourite:
    genre: str
    share_here: float
    share_elsewhere: float


@dataclass(frozen=True)
class Gain:
    signal: str
    nats: float
    low: float
    high: float


def cell_tastes(facts: Facts) -> dict[str, list[Favourite]]:
    """The genres that each cell has lately asked for far more than the others, if any."""
    requests = recent_requests(facts)
    totals = requests.groupby("cache")["count"].sum()
    if len(totals) < 2:
        return {}
    genres = _genres(catalog_column(facts, "genres", requests["item"].unique().tolist()))
    if genres.empty:
        return {}
    table = (
        requests.merge(genres, on="item").groupby(["cache", "genre"], as_index=False)["count"].sum()
    )
    asked, everywhere = table["cache"].map(totals), table.groupby("genre")["count"].transform("sum")
    table["here"] = table["count"] / asked
    table["elsewhere"] = (everywhere - table["count"]) / (totals.sum() - asked)
    expected = everywhere * asked / totals.sum()
    table["errors"] = (table["count"] - expected) / np.sqrt(expected)
    table["surprise"] = table["count"] * np.log(table["count"] / expected)
    stands_out = (table["count"] >= _FEWEST_REQUESTS) & (table["errors"] >= _LEAST_ERRORS)
    table = table[stands_out & (table["here"] >= _LEAST_LIFT * table["elsewhere"])]
    leading = table.sort_values("surprise", ascending=False, kind="stable").groupby("cache")
    names = [cache["name"] for cache in facts.network["caches"] if cache["name"] in totals.index]
    tastes: dict[str, list[Favourite]] = {name: [] for name in names[:MOST_CACHES]}
    for row in leading.head(_MOST_GENRES).itertuples():
        tastes.get(row.cache, []).append(
            Favourite(shortened(row.genre, 60), row.here, row.elsewhere)
        )
    return tastes


def _genres(listed: dict[str, str]) -> pd.DataFrame:
    """`item` and `genre`. Sites that share a numbered genre, and bare paths, go by their folder."""
    pairs = []
    for item, text in listed.items():
        names = [name for name in text.split(SEPARATOR) if name and not name.startswith("sites:")]
        is_placed = any(not name.startswith("type:") for name in names)
        folder = "" if is_placed else item.rpartition("/")[0]
        pairs += [(item, name) for name in (*names, folder) if name]
    return pd.DataFrame(pairs, columns=["item", "genre"], dtype=str)


def signal_gains(facts: Facts) -> tuple[str, list[Gain]]:
    """Of the deployed forecaster, or else of the first that measures them."""
    for stage in (f"forecast@{facts.manifest.forecaster}", *facts.stages):
        metrics = facts.stages[stage].metrics if stage in facts.stages else {}
        gains = [
            Gain(label, *(metrics[f"gain_{signal}{end}"] for end in ("", "_low", "_high")))
            for signal, label in _SIGNALS.items()
            if f"gain_{signal}" in metrics
        ]
        if gains:
            return stage.removeprefix("forecast@"), gains
    return "", []
