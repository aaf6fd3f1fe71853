"""What sets each cell's taste apart, in genres and in titles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellcache.datasets.genres import SEPARATOR
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.recent import (
    catalog_column,
    expected_requests,
    recent_requests,
    titles_of,
)
from cellcache.pipeline.report.tables import MOST_CACHES
from cellcache.pipeline.report.wording import counted, percent, shortened, small_percent

_MOST_GENRES = 3
_FEWEST_REQUESTS, _LEAST_LIFT, _LEAST_ERRORS = 10, 1.2, 3
_MOST_TITLES = 5
_LEAST_TITLE_LIFT = 1.05
"""A busy cell is much of the network itself, so even a small lead is shown."""


@dataclass(frozen=True)
class Favourite:
    genre: str
    share_here: float
    share_elsewhere: float


@dataclass(frozen=True)
class LocalTitle:
    title: str
    share_here: float
    """Of the requests that the cell is expected to make."""
    share_in_all: float
    reason: str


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
        names = [
            name for name in (text or "").split(SEPARATOR) if name and not name.startswith("sites:")
        ]
        is_placed = any(not name.startswith("type:") for name in names)
        folder = "" if is_placed else item.rpartition("/")[0]
        pairs += [(item, name) for name in (*names, folder) if name]
    return pd.DataFrame(pairs, columns=["item", "genre"], dtype=str)


def local_titles(facts: Facts, tastes: dict[str, list[Favourite]]) -> tuple[str, list[LocalTitle]]:
    """The cell with the most expected requests, and what it wants more than the network does."""
    expected = expected_requests(facts)
    totals = expected.groupby("cache")["count"].sum()
    cells = totals[totals.index.isin([cell["name"] for cell in facts.cells]) & (totals > 0)]
    if len(cells) < 2:
        return "", []
    cell = str(cells.idxmax())
    here = expected[expected["cache"] == cell].set_index("item")["count"] / totals[cell]
    same_items = expected[expected["item"].isin(here.index)]
    in_all = same_items.groupby("item")["count"].sum().reindex(here.index) / totals.sum()
    excess = (here - in_all)[here >= _LEAST_TITLE_LIFT * in_all]
    items = excess[excess > 0].nlargest(_MOST_TITLES).index.tolist()
    titles = titles_of(facts, items)
    genres = _genres(catalog_column(facts, "genres", items))
    recent = recent_requests(facts)
    found = []
    for item in items:
        own_genres = set(genres.loc[genres["item"] == item, "genre"])
        liked = [each for each in tastes.get(cell, []) if each.genre in own_genres]
        reason = _reason(recent, cell, item, liked)
        found.append(LocalTitle(titles[item], here[item], in_all[item], reason))
    return cell, found


def _reason(recent: pd.DataFrame, cell: str, item: str, liked: list[Favourite]) -> str:
    """The evidence in the recent requests. The model's own score is a sum over people."""
    is_here = recent["cache"] == cell
    is_item = recent["item"] == item
    cell_share = recent.loc[is_here, "count"].sum() / recent["count"].sum()
    asked_here = recent.loc[is_here & is_item, "count"].sum()
    asked = recent.loc[is_item, "count"].sum()
    sentences = []
    if asked_here > asked * cell_share:
        sentences.append(
            f"This cell made {asked_here:,} of the title's {counted(asked, 'recent request')}, "
            f"though only {small_percent(cell_share)} of all requests."
        )
    elif asked:
        sentences.append(
            f"It had {counted(asked, 'recent request')}, and "
            f"{f'only {asked_here:,}' if asked_here else 'none yet'} from this cell."
        )
    if liked:
        sentences.append(
            f"Its genre, {liked[0].genre}, has {percent(liked[0].share_here)} of the cell's "
            f"recent requests, and {small_percent(liked[0].share_elsewhere)} of the others'."
        )
    elif asked_here <= asked * cell_share:
        sentences.append("The forecast rests on the cell's people and their earlier requests.")
    return " ".join(sentences)
