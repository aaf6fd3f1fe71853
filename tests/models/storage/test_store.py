import json

import numpy as np
import pytest
from traces import make_trace

from cellcache.errors import InputError
from cellcache.models.forecasting import forecast, load_forecaster
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.manifest import FORMAT
from cellcache.models.storage.store import ForecastStore

FEW = ModelSettings(forecast={"candidates": 1})


@pytest.fixture
def trace(tmp_path):
    trace = make_trace(1500, items=400, web=True)
    forecast("global-counts", trace, None, FEW, tmp_path)
    return trace


@pytest.mark.parametrize("share", [0.02, 0.5, 1])
def test_the_tail_is_what_a_longer_list_would_have_held(trace, tmp_path, share):
    forecast("global-counts", trace, None, ModelSettings(), tmp_path / "all")
    cover = int(trace.catalog.size.sum() * share)
    short, whole = (
        ForecastStore.open(tmp_path, trace, cover),
        ForecastStore.open(tmp_path / "all", trace),
    )
    assert len(ForecastStore.open(tmp_path, trace).demand(0).items) == 20
    for k in (0, 1, len(short) - 1, 1):
        got, expected = short.demand(k), whole.demand(k)
        np.testing.assert_allclose(got.requests, expected.requests[:, got.items], rtol=1e-3)
        size = trace.catalog.size[expected.items]
        for score in (expected.requests[1], expected.requests[1] / size):
            order = np.argsort(-score)
            assert set(order[np.cumsum(size[order]) <= cover]) <= set(got.items)


def opening(part, folder, trace):
    return (
        ForecastStore.open(folder, trace)
        if part == "demand"
        else load_forecaster(folder / part, trace)
    )


@pytest.mark.parametrize("part", ["demand", "model"])
def test_another_log_or_a_newer_format_is_refused(trace, tmp_path, part):
    with pytest.raises(InputError, match="another log"):
        opening(part, tmp_path, make_trace(1500, seed=1))
    manifest = tmp_path / part / "manifest.json"
    manifest.write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(InputError, match="upgrade cellcache"):
        opening(part, tmp_path, trace)


def test_every_cut_or_missing_file_is_named(trace, tmp_path):
    for path in sorted(tmp_path.glob("*/*")):
        content = path.read_bytes()
        for damage in (content[: len(content) // 2], b"", None):
            path.unlink() if damage is None else path.write_bytes(damage)
            with pytest.raises(InputError, match="missing or damaged"):
                opening(path.parent.name, tmp_path, trace)
        path.write_bytes(content)
