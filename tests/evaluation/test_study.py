"""The study frame, and the study of the coded schemes."""

import numpy as np
import pandas as pd
import pytest

from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.errors import InputError
from cellcache.evaluation import study
from cellcache.evaluation.plots import Plot, Point, draw
from cellcache.evaluation.studies import coded
from cellcache.evaluation.studies.coded_settings import Excerpt
from cellcache.evaluation.study import Headline, Study, Trial, sweep


def doubling(trial):
    points = sweep([1, 2], lambda x: {"Twice (x)": 2 * x + trial.seed})
    for kind in ("line", "bar", "map"):
        yield Plot(kind, "Title", "x (m)", "y (s)", points, kind)
    yield Headline("The seed", trial.seed)


@pytest.fixture
def one_file_study(register):
    register("study", "doubling", Study(doubling, 3))


def test_figures_come_with_their_data_and_intervals(tmp_path, one_file_study):
    record = study.run_study("doubling", tmp_path / "a", seed=1)
    assert record.metrics == {"the_seed": 2}
    assert record.curves["line/twice_x"] == [(0, 4), (1, 6)]
    first = pd.read_csv(tmp_path / "a/line.csv").iloc[0]
    margin = 4.3027 / 3**0.5  # Student's t with two degrees of freedom; the deviation is 1
    assert [first.low, first.high] == pytest.approx([4 - margin, 4 + margin], abs=1e-4)
    study.run_study("doubling", tmp_path / "b", seed=1)
    files = sorted((tmp_path / "a").iterdir())
    assert len(files) == 10
    assert all(file.read_bytes() == (tmp_path / "b" / file.name).read_bytes() for file in files)


def test_one_seed_has_no_interval():
    assert study.mean_over_seeds([Point("a", 1, 2.0)])[["low", "high"]].isna().all(axis=None)


@pytest.mark.parametrize(("values", "noted"), [((1, 2), True), ((0.1, 0.1, 0.1), False)])
def test_a_plot_speaks_of_intervals_only_if_seeds_differ(tmp_path, values, noted):
    points = [Point("a", 1, value) for value in values]
    draw(Plot("plot", "Title", "x", "y", points), study.mean_over_seeds(points), tmp_path)
    assert ("95% intervals" in (tmp_path / "plot.svg").read_text()) == noted


def test_bad_requests_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for name, out, options, message in (
        ("codde", tmp_path, {}, "Did you mean 'coded'"),
        ("coded", tmp_path, {"seeds": 0}, "at least one seed"),
        ("comp", tmp_path, {"source": "sample"}, "leave out the source"),
        ("coded", tmp_path / "file", {}, "Cannot write"),
    ):
        with pytest.raises(InputError, match=message):
            study.run_study(name, out, **options)


def test_the_coded_study_keeps_what_is_provable():
    results = {result.name: result for result in coded.STUDY.run(Trial(0, quick=True))}
    figures = [name[3:5] for name, result in results.items() if isinstance(result, Plot)]
    assert " ".join(figures) == "2a 2b 2c 3a 3a 3b 3c 3d 3e 3f 4a 4b 4c 4d"
    assert len(results["fig4a-clusters"].points) == 1 + 28
    loads = {point.series: point.y for point in results["fig2a-cache-share"].points}
    assert loads["Multicast (19)"] == pytest.approx(min(loads.values()))
    relaxed, whole = (
        results[f"Fig. 2, 5 cells: {name} over Multicast (19)"].value
        for name in ("relaxed uncoded bound", "uncoded whole files")
    )
    assert relaxed == pytest.approx(1)
    assert whole > 1.001
    assert results["Fig. 4: storage of (39) as printed over the budget"].value > 1
    uncoded = results["Fig. 3: uncoded (55) over coded (28) at (29), uniform"]
    assert uncoded.value > 1


def test_the_coded_study_takes_its_cells_from_a_log(tmp_path):
    """Five cells ask for the same item at the same time, so multicast sends a fifth."""
    rows = [f"{n},u{n % 5},item{n // 5 % 20},cell{n % 5}" for n in range(1000)]
    (tmp_path / "log.csv").write_text("\n".join(["time,user,item,cell", *rows]))
    excerpt = Excerpt.of(ingest(TraceSettings(source=[str(tmp_path / "log.csv")]))[0], 0, 100)
    assert excerpt.asks.mean(axis=0).tolist() == [[0.25] * 20] * 5
    assert excerpt.multicast_load(np.full((5, 20), 0.5)) == pytest.approx(5 * 500)
    record = study.run_study(
        "coded", tmp_path, seeds=1, source=str(tmp_path / "log.csv"), quick=True
    )
    counted = record.metrics["fig_2_the_counted_load_of_multicast_19_over_its_formula"]
    assert counted == pytest.approx(0.25 / (1 - 0.75**5))
