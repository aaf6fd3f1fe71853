"""The rating model against Surprise: error on the same random fifth of the ratings, and CPU time.

    python benchmarks/rating.py [SOURCE...]

The tuned SVD is the best of a grid, picked on the held-out ratings themselves, which favours it.
"""

import argparse
import time
from itertools import product

import numpy as np
import pandas as pd
import surprise

from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.models.forecasting import one_thread
from cellcache.models.rating.fitting import fit
from cellcache.models.rating.model import Ratings
from cellcache.models.settings import RatingSettings

GRID = [
    {"n_factors": 150, "reg_all": penalty, "n_epochs": 50, "lr_all": rate}
    for penalty, rate in product((0.05, 0.1, 0.2), (0.005, 0.01))
]


def peer(algorithm, known, held):
    reader = surprise.Reader(rating_scale=(known.value.min(), known.value.max()))
    data = surprise.Dataset.load_from_df(pd.DataFrame(vars(known)), reader).build_full_trainset()
    began = time.process_time()
    algorithm.fit(data)
    seconds = time.process_time() - began
    answers = algorithm.test(list(zip(held.user, held.item, held.value, strict=True)))
    return surprise.accuracy.rmse(answers, verbose=False), seconds


@one_thread()
def ours(influence, known, held):
    began = time.process_time()
    model, _ = fit(known, RatingSettings(influence=influence), seed=0)
    return model.rmse(held), time.process_time() - began


def compare(source):
    ratings = Ratings.of(ingest(TraceSettings(source=source))[0])
    chosen = np.random.default_rng(0).random(len(ratings)) < 0.2
    split = ratings.select(~chosen), ratings.select(chosen)
    rows = {
        "Surprise, biases only": peer(surprise.BaselineOnly(verbose=False), *split),
        "Surprise SVD": peer(surprise.SVD(random_state=0), *split),
        "Surprise SVD, tuned": min(peer(surprise.SVD(random_state=0, **g), *split) for g in GRID),
        "Surprise SVD++": peer(surprise.SVDpp(random_state=0, cache_ratings=True), *split),
    }
    for influence in ("printed", "normalised", "none"):
        rows[f"cellcache, {influence}"] = ours(influence, *split)
    table = pd.DataFrame(rows, index=["rmse", "seconds"]).T
    return table.assign(time_over_svdpp=table.seconds / table.seconds["Surprise SVD++"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sources", nargs="*", default=["sample"], metavar="SOURCE")
    for source in parser.parse_args().sources:
        print(f"\n{source}\n{compare(source).round(4).to_string()}", flush=True)
