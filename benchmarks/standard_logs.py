"""The nine logs of the manual, and the settings in which each is measured.

Run by itself, it lists them. All but `sample` are read from the folder CELLCACHE_TEST_DATA.
"""

import os
from pathlib import Path

from cellcache.pipeline.params import load_params

ALONE = {"network.macro_cache": 0, "network.cooperate": False}
ONE_CACHE = {"network.cells": 1, "network.cell_cache": "5%", "network.macro_cache": 0}
FREE_FILLS = {"fill.price": 0}
SMALL_CELLS = (
    ALONE
    | FREE_FILLS
    | {"network.users_per_cell": 100, "network.cell_cache": "20GB", "update.every": "10min"}
)
LOGS = {
    "sample": ("sample", None, {}),
    "ml-latest-small": ("ml-latest-small", None, {}),
    "movielens-2023": ("movielens-2023/ratings.csv.gz", None, {}),
    "movietweetings-100k": ("movietweetings-100k", None, {}),
    "squid-epa": ("squid-epa/native.log.gz", None, {}),
    "globo": (
        "globo/requests.csv.gz",
        "globo/catalog.csv",
        ALONE | FREE_FILLS | {"network.cell_cache": "20GB", "update.every": "10min"},
    ),
    "lastfm": (
        "lastfm/requests.csv.gz",
        "lastfm/catalog.csv.gz",
        ALONE | FREE_FILLS | {"network.cells": 16},
    ),
    "bu-web": (
        "bu-web/requests.csv.gz",
        None,
        ALONE | {"network.cell_cache": "0.1%", "prefetch.lead": "0.2s"},
    ),
    "macports": (
        "macports/requests.csv.gz",
        None,
        ONE_CACHE | {"objective": "bytes", "prefetch.lead": "0.5s"},
    ),
    "ml-latest-small/small-cells": ("ml-latest-small", None, SMALL_CELLS),
    "movielens-2023/small-cells": ("movielens-2023/ratings.csv.gz", None, SMALL_CELLS),
}


def arguments(name):
    """The source and the overrides for one of `LOGS`. Any other name is a source, by default."""
    if name == "sample" or name not in LOGS:
        return name, {}
    (source, catalog, settings), folder = LOGS[name], Path(os.environ["CELLCACHE_TEST_DATA"])
    return str(folder / source), settings | (
        {"catalog.file": str(folder / catalog)} if catalog else {}
    )


def params_of(name, **more):
    source, overrides = arguments(name)
    return load_params(None, overrides | more, source)


if __name__ == "__main__":
    for name, (_, _, settings) in LOGS.items():
        print(name, settings)
