"""Runs that released versions stored. Every later version must open and go on with them."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import assert_forecasts_agree, cli, contents

import cellcache
from cellcache.datasets.store import load_trace
from cellcache.models.forecasting import load_forecaster
from cellcache.models.storage.saved import SavedModel
from cellcache.pipeline.runs.folder import FORMAT_VERSION
from cellcache.pipeline.runs.next_plan import forecast_table

STORED = Path(__file__).parents[1] / "stored"
RUN = Path("run")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), autouse=True)
def stored_run(request, in_an_empty_folder):
    """A run with one update behind it, and `later.log`, which follows that."""
    with zipfile.ZipFile(STORED / f"format-{request.param}.zip") as archive:
        archive.extractall()
    return request.param


def test_its_model_forecasts_what_it_did(stored_run):
    """Before format 3 it had other networks, which are fitted anew and so only come close."""
    trace = load_trace(RUN / "trace")
    again = forecast_table(trace, load_forecaster(RUN / "model", trace).predict())
    stored = pd.read_parquet(RUN / "next/forecast.parquet")
    first, second = (t.set_index(["cell", "item"]).sort_index() for t in (again, stored))
    if stored_run >= 3:
        pd.testing.assert_frame_equal(first, second, rtol=1e-3)
    assert_forecasts_agree(first["expected_requests"], second["expected_requests"])


def test_its_ratings_genre_weights_and_counts_carry_over(monkeypatch):
    trace = load_trace(RUN / "trace")
    stored = SavedModel.load(RUN / "model", trace).weights
    loaded = load_forecaster(RUN / "model", trace)
    kept = [name for name in stored if name.startswith(("rating.", "genres.", "counts."))]
    assert len(kept) >= 15
    np.testing.assert_equal(*({x: each[x] for x in kept} for each in (loaded.weights(), stored)))
    assert loaded.request_heads()
    monkeypatch.setattr(type(loaded), "learn", None)  # It is fitted once in a process.
    np.testing.assert_equal(load_forecaster(RUN / "model", trace).weights(), loaded.weights())


def test_it_serves():
    Path("some.log").write_text("".join(Path("later.log").read_text().splitlines(True)[:40]))
    counts = cellcache.serve(RUN, follow="some.log", dry_run=True, once=True, metrics="none")
    assert (counts["requests"], counts["errors"]) == (40, 0)
    assert counts["promised_hits"] > 0


def test_it_updates_and_rolls_back_with_nothing_lost():
    before, requests = contents(RUN), pd.read_parquet(RUN / "trace/requests.parquet")
    standing = pd.read_csv(RUN / "next/plan.csv").query("fraction > 0")
    assert cellcache.update("later.log", out=RUN)["added"] == 200
    grown, plan = (
        pd.read_parquet(RUN / "trace/requests.parquet"),
        pd.read_csv(RUN / "next/plan.csv"),
    )
    pd.testing.assert_frame_equal(grown.head(len(requests)), requests)
    went_on = plan[plan.action != "fill"]
    assert went_on[["cache", "item"]].values.tolist() == standing[["cache", "item"]].values.tolist()
    assert cellcache.rollback(out=RUN, to=1)["champion"] == 1
    after = contents(RUN)
    assert json.loads(after["metrics.json"]) == json.loads(before["metrics.json"])
    assert after["plans/proactive.parquet"] == before["plans/proactive.parquet"]


def test_its_plan_and_requests_can_be_exported():
    assert cli("export", RUN, "--out", "log.bin").status == 0
    assert cli("warm", RUN, "--allow-host", "*.example", "--export", "lists").status == 0
    listed = sum(
        len(path.read_text().split()) for path in Path("lists").rglob("*") if path.is_file()
    )
    assert listed >= len(pd.read_csv(RUN / "next/plan.csv").query("fraction > 0")) > 0
