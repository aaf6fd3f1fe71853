import numpy as np
import pytest

from cellcache.datasets.ingest import ingest
from cellcache.datasets.inspection import inspect_log
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.synth import synthesize
from cellcache.errors import InputError


@pytest.mark.parametrize(("format", "name"), [("movielens", "films"), ("squid", "access.log.gz")])
def test_a_synthetic_log_has_the_asked_counts_and_its_label(format, name, tmp_path):
    settings = TraceSettings(source=synthesize(tmp_path / name, format, 5000, 300, 900))
    found, (trace, record) = inspect_log(settings), ingest(settings)
    assert [found[key] for key in ("requests", "users", "items", "dropped")] == [5000, 300, 900, {}]
    assert found["synthetic"] and record.choices["synthetic"] and trace.setup.synthetic


def test_the_seed_decides_the_bytes(tmp_path):
    first, again, other = (
        synthesize(tmp_path / "log.gz", "squid", 500, seed=seed).read_bytes() for seed in (0, 0, 1)
    )
    assert first == again != other


def test_demand_has_the_stated_shape(tmp_path):
    trace, record = ingest(
        TraceSettings(source=synthesize(tmp_path, "movielens", 60_000, 20_000, 1000, days=30))
    )
    by_hour = np.bincount((trace.time // 3600 % 24).astype(int))
    assert by_hour[20] > 3 * by_hour[8]
    age = (trace.time - trace.catalog.release[trace.item]) / 86400
    assert np.nanmin(age) >= 0 and np.sum(age < 3) > 2 * np.sum((age > 6) & (age < 9))
    tastes = np.array(
        [trace.catalog.genres[trace.item[trace.station == s]].mean(0) for s in (1, 2)]
    )
    assert np.abs(tastes[0] - tastes[1]).sum() > 0.3
    assert record.metrics["zipf_skew"] == pytest.approx(0.9, abs=0.2)
    assert trace.catalog.size.max() > 10 * np.median(trace.catalog.size)
    assert len(set(zip(trace.user, trace.item, strict=True))) > 0.999 * len(trace)


@pytest.mark.parametrize("format", ["movielens", "squid"])
def test_real_files_are_never_overwritten(format, write, tmp_path):
    real = [write("real", name) for name in ("ratings.csv", "access.log")]
    with pytest.raises(InputError, match="not synthetic"):
        synthesize(tmp_path, format, 100)
    assert [file.read_text() for file in real] == ["real"] * 2


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 50, 50), (500, 2, 2)])
def test_extreme_shapes(shape, tmp_path):
    assert (
        inspect_log(TraceSettings(source=synthesize(tmp_path, "movielens", *shape)))["requests"]
        == shape[0]
    )
