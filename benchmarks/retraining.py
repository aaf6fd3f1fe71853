"""Taking in 5% more requests against retraining from nothing: CPU time, and the forecasts after.

    python benchmarks/retraining.py [SOURCE...] [--every LENGTH]

A model made on the first 80% of the log takes in the next 4%, and another is made on all 84%.
Both, and the model that was left alone, then forecast the following 6% with their weights fixed.
"""

import argparse
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.trace import Phase
from cellcache.evaluation.backtest import top_item_hits
from cellcache.models.forecasting import forecast, load_forecaster
from cellcache.models.metrics import Scorecard
from cellcache.models.retraining import refresh
from cellcache.models.settings import ModelSettings
from cellcache.models.training import train

SETTINGS = ModelSettings()
CACHE_SHARE = 0.05


def slot_start(trace, share):
    return int(trace.slot_bounds[np.searchsorted(trace.slot_bounds, share * len(trace))])


def from_nothing(trace, folder):
    """The train and forecast stages, with the default split of this much of the log."""
    starts = [slot_start(trace, share) for share in (0.55, 0.7)]
    phase = np.searchsorted(starts, np.arange(len(trace)), side="right").astype(trace.phase.dtype)
    trace = replace(trace, phase=phase)
    train(trace, SETTINGS, folder / "train")
    forecast("learned", trace, folder / "train", SETTINGS, folder)


def cpu_seconds(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def later_quality(model, trace, first):
    phase = np.where(np.arange(len(trace)) < first, Phase.TRAIN, Phase.TEST)
    trace = replace(trace, phase=phase.astype(trace.phase.dtype))
    forecaster, card = load_forecaster(model, trace.head(first)), Scorecard()

    def outlooks():
        for row, end in pairwise([*trace.plan_rows.tolist(), len(trace)]):
            forecaster.observe(trace.head(row))
            outlook = forecaster.predict()
            if end > row:
                card.add(outlook, trace, row, end)
            yield outlook

    hits = top_item_hits(outlooks(), trace, int(CACHE_SHARE * trace.catalog.size.sum()))
    figures = card.metrics() | hits
    return {name: figures[name] for name in ("deviance", "log_loss", "hit_ratio")}


def compare(trace, folder):
    old, new, end = (slot_start(trace, share) for share in (0.8, 0.84, 0.9))
    from_nothing(trace.head(old), folder / "left alone")
    standing = folder / "left alone/model"
    seconds = {
        "left alone": 0.0,
        "refreshed": cpu_seconds(
            refresh, trace.head(new), standing, SETTINGS, folder / "refreshed"
        ),
        "retrained": cpu_seconds(from_nothing, trace.head(new), folder / "retrained"),
    }
    rows = {
        name: {"seconds": spent, "time_over_retraining": spent / seconds["retrained"]}
        | later_quality(folder / name / "model", trace.head(end), new)
        for name, spent in seconds.items()
    }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sources", nargs="*", default=["sample"], metavar="SOURCE")
    parser.add_argument("--every", default="auto", help="the length of a slot")
    arguments = parser.parse_args()
    for source in arguments.sources:
        log, _ = ingest(TraceSettings(source=source, update={"every": arguments.every}))
        with TemporaryDirectory() as scratch:
            print(f"\n{source}\n{compare(log, Path(scratch)).round(4).to_string()}", flush=True)
